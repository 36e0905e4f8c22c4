// SPDX-License-Identifier: GPL-2.0
/*
 * The hypercalls that a process may make. Each is for its own channel, has its addresses checked
 * and translated, and returns only the registers that it defines. All run under the port's lock.
 */
#include <linux/delay.h>
#include <linux/log2.h>
#include <linux/minmax.h>
#include <linux/mm.h>

#include "ldcdev.h"

/* Solaris and Linux try a hypercall that would block as often, and as far apart. */
#define ATTEMPTS	1000
#define ATTEMPT_GAP_US	1

static u64 call_patiently(u64 function, u64 registers[5])
{
	u64 scratch[5], status;
	int attempts = ATTEMPTS;

	for (;;) {
		memcpy(scratch, registers, sizeof(scratch));
		status = ldcdev_hypercall(function, scratch);
		if (status != LDC_EWOULDBLOCK || !--attempts)
			break;
		udelay(ATTEMPT_GAP_US);
	}
	memcpy(registers, scratch, sizeof(scratch));
	return status;
}

/* Places a queue or the map table; 0 entries remove it. */
u64 ldcdev_configure(struct ldcdev_port *port, u64 function, u64 real_address, u64 entries)
{
	u64 registers[5] = { port->channel, real_address, entries };

	return call_patiently(function, registers);
}

/* Removes the map table and both queues, and says whether the hypervisor has let go of all. */
bool ldcdev_quiesce(struct ldcdev_port *port)
{
	static const u64 functions[] = { LDC_SET_MAP_TABLE, LDC_TX_QCONF, LDC_RX_QCONF };
	bool done = true;
	int i;

	for (i = 0; i < ARRAY_SIZE(functions); i++) {
		u64 status = ldcdev_configure(port, functions[i], 0, 0);

		done &= status == LDC_EOK || status == LDC_ECHANNEL;
	}
	return done;
}

static u64 configure_queue(struct ldcdev_port *port, u64 function, struct ldcdev_table *queue,
			   u64 base, u64 entries)
{
	void *slots = NULL;
	u64 status;

	if (entries) {
		if (entries > LDCDEV_MAX_QUEUE || !is_power_of_2(entries))
			return LDC_EINVAL;
		if (!IS_ALIGNED(base, entries * LDC_PACKET_SIZE))
			return LDC_EBADALIGN;
		slots = ldcdev_memory_at(port->session.memory, base, entries * LDC_PACKET_SIZE);
		if (!slots)
			return LDC_ENORADDR;
	}
	status = ldcdev_configure(port, function, slots ? __pa(slots) : 0, entries);
	if (status == LDC_EOK)
		*queue = (struct ldcdev_table){ entries ? base : queue->base, entries };
	return status;
}

static u64 describe(const struct ldcdev_table *table, u64 results[5])
{
	results[0] = table->base;
	results[1] = table->entries;
	return LDC_EOK;
}

/*
 * Whether the state has changed since the process asked, and whether packets wait. Looking uses up
 * the hypervisor's one report of a reset, so the reset is kept for the process.
 */
bool ldcdev_has_news(struct ldcdev_port *port, bool *packets)
{
	struct ldcdev_session *session = &port->session;
	u64 registers[5] = { port->channel };
	bool was_up = session->reported != LDC_DOWN;
	u64 state;

	*packets = false;
	if (!session->rx.entries)
		return false;
	/* The process's own call will tell it what is wrong. */
	if (call_patiently(LDC_RX_GET_STATE, registers) != LDC_EOK)
		return true;
	*packets = registers[0] != registers[1];
	state = registers[2];
	if (state == LDC_RESET || (state == LDC_DOWN && was_up))
		session->reset_owed = true;
	return session->reset_owed || was_up != (state != LDC_DOWN);
}

static u64 get_state(struct ldcdev_port *port, u64 function, u64 results[5])
{
	struct ldcdev_session *session = &port->session;
	u64 registers[5] = { port->channel };
	u64 status = call_patiently(function, registers);

	if (status != LDC_EOK)
		return status;
	session->reported = registers[2] == LDC_UP && session->reset_owed ? LDC_RESET : registers[2];
	session->reset_owed = false;
	results[0] = registers[0];
	results[1] = registers[1];
	results[2] = session->reported;
	return LDC_EOK;
}

static u64 move_queue_end(struct ldcdev_port *port, u64 function, u64 offset)
{
	u64 registers[5] = { port->channel, offset };

	return call_patiently(function, registers);
}

static u64 copy(struct ldcdev_port *port, const u64 arguments[5], u64 results[5])
{
	u64 address = arguments[3], length = arguments[4], status;
	void *local = ldcdev_memory_at(port->session.memory, address, length);
	u64 registers[5] = { port->channel, arguments[1], arguments[2] };

	if (!IS_ALIGNED(address | length, 8))
		return LDC_EBADALIGN;
	if (!local)
		return LDC_ENORADDR;
	registers[3] = __pa(local);
	/* The next real page may be anybody's. */
	registers[4] = min_t(u64, length, LDC_PAGE_SIZE - address % LDC_PAGE_SIZE);
	status = call_patiently(LDC_COPY, registers);
	if (status == LDC_EOK)
		results[0] = registers[0];
	return status;
}

u64 ldcdev_call(struct ldcdev_port *port, u64 function, u64 registers[5])
{
	struct ldcdev_session *session = &port->session;
	u64 arguments[5];

	memcpy(arguments, registers, sizeof(arguments));
	memset(registers, 0, sizeof(arguments));
	if (function == LDC_MAPIN || function == LDC_UNMAP || function == LDC_REVOKE)
		return LDC_ENOTSUPPORTED;
	if (arguments[0] != port->channel)
		return LDC_ECHANNEL;

	switch (function) {
	case LDC_TX_QCONF:
		return configure_queue(port, function, &session->tx, arguments[1], arguments[2]);
	case LDC_RX_QCONF:
		return configure_queue(port, function, &session->rx, arguments[1], arguments[2]);
	case LDC_TX_QINFO:
		return describe(&session->tx, registers);
	case LDC_RX_QINFO:
		return describe(&session->rx, registers);
	case LDC_TX_GET_STATE:
	case LDC_RX_GET_STATE:
		return get_state(port, function, registers);
	case LDC_TX_SET_QTAIL:
	case LDC_RX_SET_QHEAD:
		return move_queue_end(port, function, arguments[1]);
	case LDC_SET_MAP_TABLE:
		return ldcdev_set_map_table(port, arguments[1], arguments[2]);
	case LDC_GET_MAP_TABLE:
		return describe(&session->map, registers);
	case LDC_COPY:
		return copy(port, arguments, registers);
	default:
		return LDC_EBADTRAP;
	}
}
