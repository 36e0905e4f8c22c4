// SPDX-License-Identifier: GPL-2.0
/*
 * For tests only: a platform for the ldcdev module that needs no SPARC. It plays Sun's hypervisor,
 * interrupts included, for ports that are joined in pairs. It stops at nothing that the module
 * should have refused: a call that only a faulty module makes is a kernel warning.
 */
#include <linux/interrupt.h>
#include <linux/irq.h>
#include <linux/irq_work.h>
#include <linux/mm.h>
#include <linux/module.h>

#include "ldcdev.h"

#define FIRST_CHANNEL	10
#define PULL_LIMIT	128
/* Later firmware may refuse a call for the moment, so every so many are refused here. */
#define BLOCK_PERIOD	97

static const char *const names[] = {
	"vds-port-0-0", "vdc-port-0-0",
	"vds-port-0-1", "vdc-port-1-0",
	"vsw-port-0-0", "vnet-port-0-0",
	"vsw-port-0-1", "vnet-port-1-0",
	"test-a", "test-b",
	"unused-a", "unused-b",
	"removed-a", "removed-b",
};

struct queue {
	void *slots;
	u64 size, head, tail;
};

static struct endpoint {
	struct ldcdev_port *port;
	struct queue tx, rx;
	bool rx_changed;
	struct ldc_map_entry *map;
	u64 map_entries;
	int irq;
	bool irq_valid, irq_delivered;
	struct irq_work delivery;
} endpoints[ARRAY_SIZE(names)];

static DEFINE_RAW_SPINLOCK(lock);

static struct endpoint *peer_of(struct endpoint *self)
{
	return &endpoints[(self - endpoints) ^ 1];
}

static u64 used(const struct queue *queue, u64 from, u64 to)
{
	return (to - from) & (queue->size - 1);
}

/* The memory at a real address, which must be allocated. */
static void *real(u64 address)
{
	WARN_ON_ONCE(!pfn_valid(PHYS_PFN(address)) || !page_count(pfn_to_page(PHYS_PFN(address))));
	return __va(address);
}

static void interrupt(struct endpoint *self)
{
	if (!self->irq_valid || self->irq_delivered)
		return;
	self->irq_delivered = true;
	irq_work_queue(&self->delivery);
}

static void deliver(struct irq_work *work)
{
	generic_handle_irq(container_of(work, struct endpoint, delivery)->irq);
}

/* As on the hypervisor, waiting packets raise the interrupt anew, and a change of state does not. */
static void set_idle(struct endpoint *self)
{
	struct queue *incoming = &peer_of(self)->tx;

	self->irq_delivered = false;
	if (self->rx.size && (self->rx.head != self->rx.tail || incoming->head != incoming->tail))
		interrupt(self);
}

static void chip_enable(struct irq_data *data)
{
	struct endpoint *self = irq_data_get_irq_chip_data(data);

	guard(raw_spinlock_irqsave)(&lock);
	self->irq_valid = true;
	set_idle(self);
}

static void chip_disable(struct irq_data *data)
{
	struct endpoint *self = irq_data_get_irq_chip_data(data);

	guard(raw_spinlock_irqsave)(&lock);
	self->irq_valid = false;
}

static void chip_eoi(struct irq_data *data)
{
	guard(raw_spinlock_irqsave)(&lock);
	set_idle(irq_data_get_irq_chip_data(data));
}

static const struct irq_chip chip = {
	.name = "loopback",
	.irq_enable = chip_enable,
	.irq_disable = chip_disable,
	.irq_eoi = chip_eoi,
};

static u64 configure(struct queue *queue, u64 address, u64 entries)
{
	queue->size = entries * LDC_PACKET_SIZE;
	if (entries) {
		WARN_ON_ONCE(!IS_ALIGNED(address, queue->size));
		queue->slots = real(address);
		if (queue->tail >= queue->size)
			queue->tail = 0;
	}
	queue->head = queue->tail;
	return LDC_EOK;
}

static u64 configure_rx(struct endpoint *self, u64 address, u64 entries)
{
	self->rx_changed |= self->rx.size != 0;
	if (entries || self->rx.size)
		interrupt(peer_of(self));
	return configure(&self->rx, address, entries);
}

static void pull(struct queue *to, struct queue *from)
{
	int budget = PULL_LIMIT;

	while (to->size && from->head != from->tail && budget-- &&
	       used(to, to->head, to->tail) + LDC_PACKET_SIZE < to->size) {
		memcpy(real(__pa(to->slots + to->tail)), real(__pa(from->slots + from->head)),
		       LDC_PACKET_SIZE);
		to->tail = (to->tail + LDC_PACKET_SIZE) % to->size;
		from->head = (from->head + LDC_PACKET_SIZE) % from->size;
	}
}

static u64 get_state(struct queue *queue, struct endpoint *peer, u64 results[5])
{
	if (!queue->size)
		return LDC_EINVAL;
	results[0] = queue->head;
	results[1] = queue->tail;
	results[2] = !peer->rx.size ? LDC_DOWN : peer->rx_changed ? LDC_RESET : LDC_UP;
	peer->rx_changed = false;
	return LDC_EOK;
}

static u64 set_tail(struct queue *tx, struct endpoint *peer, u64 tail)
{
	if (!IS_ALIGNED(tail, LDC_PACKET_SIZE))
		return LDC_EBADALIGN;
	if (tail >= tx->size || used(tx, tx->head, tail) <= used(tx, tx->head, tx->tail))
		return LDC_EINVAL;
	tx->tail = tail;
	if (peer->rx.size && peer->rx.head == peer->rx.tail)
		interrupt(peer);
	return LDC_EOK;
}

static u64 set_head(struct queue *rx, u64 head)
{
	u64 waiting = used(rx, rx->head, rx->tail);

	if (!IS_ALIGNED(head, LDC_PACKET_SIZE))
		return LDC_EBADALIGN;
	if (head >= rx->size || (waiting && used(rx, head, rx->tail) >= waiting))
		return LDC_EINVAL;
	rx->head = head;
	return LDC_EOK;
}

static u64 copy(struct endpoint *peer, u64 registers[5])
{
	u64 out = registers[1], cookie = registers[2], local = registers[3], length = registers[4];
	u64 index = (cookie & GENMASK_ULL(55, 0)) / LDC_PAGE_SIZE, grant, remote;

	if (!IS_ALIGNED(cookie | local | length, 8))
		return LDC_EBADALIGN;
	if (out > 1 || !length)
		return LDC_EINVAL;
	WARN_ON_ONCE(local % LDC_PAGE_SIZE + length > LDC_PAGE_SIZE);
	if (!peer->map_entries)
		return LDC_ENOMAP;
	if (cookie >> 60)
		return LDC_EBADPGSZ;
	if (index >= peer->map_entries)
		return LDC_ENOMAP;
	grant = be64_to_cpup(real(__pa(&peer->map[index].grant)));
	WARN_ON_ONCE(grant & ~(LDC_MAP_PAGE | LDC_MAP_COPY_READ | LDC_MAP_COPY_WRITE));
	if (!(grant & (out ? LDC_MAP_COPY_WRITE : LDC_MAP_COPY_READ)))
		return LDC_ENOACCESS;
	remote = (grant & LDC_MAP_PAGE) + cookie % LDC_PAGE_SIZE;
	registers[0] = min(length, LDC_PAGE_SIZE - cookie % LDC_PAGE_SIZE);
	memmove(real(out ? remote : local), real(out ? local : remote), registers[0]);
	return LDC_EOK;
}

u64 ldcdev_hypercall(u64 function, u64 registers[5])
{
	static unsigned int calls;
	struct endpoint *self;

	guard(raw_spinlock_irqsave)(&lock);
	if (WARN_ON_ONCE(registers[0] - FIRST_CHANNEL >= ARRAY_SIZE(endpoints)))
		return LDC_ECHANNEL;
	self = &endpoints[registers[0] - FIRST_CHANNEL];
	if (++calls % BLOCK_PERIOD == 0) {
		memset(registers, 0xff, 5 * sizeof(u64));
		return LDC_EWOULDBLOCK;
	}

	switch (function) {
	case LDC_TX_QCONF:
		return configure(&self->tx, registers[1], registers[2]);
	case LDC_RX_QCONF:
		return configure_rx(self, registers[1], registers[2]);
	case LDC_TX_GET_STATE:
		return get_state(&self->tx, peer_of(self), registers);
	case LDC_RX_GET_STATE:
		pull(&self->rx, &peer_of(self)->tx);
		return get_state(&self->rx, peer_of(self), registers);
	case LDC_TX_SET_QTAIL:
		return set_tail(&self->tx, peer_of(self), registers[1]);
	case LDC_RX_SET_QHEAD:
		return set_head(&self->rx, registers[1]);
	case LDC_SET_MAP_TABLE:
		self->map_entries = registers[2];
		self->map = self->map_entries ? real(registers[1]) : NULL;
		return LDC_EOK;
	case LDC_COPY:
		return copy(peer_of(self), registers);
	default:
		WARN_ONCE(1, "hypercall %#llx was let through\n", function);
		return LDC_EBADTRAP;
	}
}

static int add_endpoint(int index)
{
	struct endpoint *self = &endpoints[index];
	struct ldcdev_port *port;

	/* With this module as its owner, the interrupt would keep it from being unloaded. */
	self->irq = __irq_alloc_descs(-1, 1, 1, NUMA_NO_NODE, NULL, NULL);
	if (self->irq < 0)
		return self->irq;
	self->delivery = IRQ_WORK_INIT_HARD(deliver);
	irq_set_chip_and_handler(self->irq, &chip, handle_fasteoi_irq);
	irq_set_chip_data(self->irq, self);
	/* The kernel makes a channel's interrupt with this flag. */
	irq_modify_status(self->irq, IRQ_NOREQUEST, IRQ_NOAUTOEN);
	port = ldcdev_add_port(NULL, names[index], FIRST_CHANNEL + index, self->irq);
	if (IS_ERR(port)) {
		irq_free_desc(self->irq);
		return PTR_ERR(port);
	}
	self->port = port;
	return 0;
}

static void remove_endpoint(struct endpoint *self)
{
	if (!self->port)
		return;
	ldcdev_remove_port(self->port);
	self->port = NULL;
	WARN_ON(self->tx.size || self->rx.size || self->map_entries);
	irq_work_sync(&self->delivery);
	irq_free_desc(self->irq);
}

/* Writing a port's name to this parameter stands for an update of the machine description. */
static int remove_by_name(const char *name, const struct kernel_param *parameter)
{
	int index = sysfs_match_string(names, name);

	if (index < 0)
		return index;
	remove_endpoint(&endpoints[index]);
	return 0;
}
module_param_call(remove, remove_by_name, NULL, NULL, 0200);

static void loopback_exit(void)
{
	for (int index = 0; index < ARRAY_SIZE(endpoints); index++)
		remove_endpoint(&endpoints[index]);
}
module_exit(loopback_exit);

static int __init loopback_init(void)
{
	int error = 0;

	for (int index = 0; index < ARRAY_SIZE(endpoints) && !error; index++)
		error = add_endpoint(index);
	if (error)
		loopback_exit();
	return error;
}
module_init(loopback_init);
