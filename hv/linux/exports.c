// SPDX-License-Identifier: GPL-2.0
/*
 * Exporting pages. The process keeps a map table in its memory, which the hypervisor never sees.
 * It reads a shadow that only this file writes.
 */
#include <linux/delay.h>
#include <linux/gfp.h>
#include <linux/log2.h>
#include <linux/mm.h>

#include "ldcdev.h"

#define SHADOW_FLAGS	(GFP_KERNEL_ACCOUNT | __GFP_ZERO | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)
#define ENTRY_SIZE	sizeof(struct ldc_map_entry)

/*
 * Only the rights to copy are passed on. Sun's hypervisor cannot revoke a mapping, so a page that
 * the peer had mapped could never be given back to the kernel.
 */
#define SAFE_RIGHTS	(LDC_MAP_COPY_READ | LDC_MAP_COPY_WRITE)

/* Far longer than the hypervisor takes over one page, or one batch of packets. */
#define GRACE_MS	10

static bool export_one(struct ldcdev_session *session, u64 index)
{
	u64 address = session->map.base + index * ENTRY_SIZE;
	struct ldc_map_entry *entry = ldcdev_memory_at(session->memory, address, ENTRY_SIZE);
	u64 wanted = be64_to_cpu(READ_ONCE(entry->grant));
	u64 rights = wanted & SAFE_RIGHTS;
	void *page = ldcdev_memory_at(session->memory, wanted & LDC_MAP_PAGE, LDC_PAGE_SIZE);

	WRITE_ONCE(session->shadow[index].grant, cpu_to_be64(page && rights ? __pa(page) | rights : 0));
	return page || !rights;
}

int ldcdev_export(struct ldcdev_session *session, u64 first, u64 count)
{
	bool all_valid = true;

	if (first > session->map.entries || count > session->map.entries - first)
		return -EINVAL;
	while (count--)
		all_valid &= export_one(session, first++);
	return all_valid ? 0 : -ERANGE;
}

/*
 * Waits out any hypercall that the peer began before our table or queues were unbound, and frees
 * the shadow, if there is one.
 */
void ldcdev_retire_shadow(struct ldcdev_session *session)
{
	msleep(GRACE_MS);
	if (session->shadow)
		free_pages_exact(session->shadow, session->map.entries * ENTRY_SIZE);
	session->shadow = NULL;
}

u64 ldcdev_set_map_table(struct ldcdev_port *port, u64 base, u64 entries)
{
	struct ldcdev_session *session = &port->session;
	struct ldc_map_entry *shadow = NULL;
	u64 status;

	if (!IS_ALIGNED(base, 64))
		return LDC_EBADALIGN;
	if (entries) {
		if (entries < 2 || entries > LDCDEV_MAX_MAP_TABLE || !is_power_of_2(entries))
			return LDC_EINVAL;
		if (!ldcdev_memory_at(session->memory, base, entries * ENTRY_SIZE))
			return LDC_ENORADDR;
		shadow = alloc_pages_exact(entries * ENTRY_SIZE, SHADOW_FLAGS);
		if (!shadow)
			return LDC_ETOOMANY;
	}
	status = ldcdev_configure(port, LDC_SET_MAP_TABLE, shadow ? __pa(shadow) : 0, entries);
	if (status != LDC_EOK) {
		if (shadow)
			free_pages_exact(shadow, entries * ENTRY_SIZE);
		return status;
	}
	if (session->shadow)
		ldcdev_retire_shadow(session);
	session->shadow = shadow;
	session->map = (struct ldcdev_table){ entries ? base : 0, entries };
	/* The hypervisor, too, binds a table whatever it holds. */
	ldcdev_export(session, 0, entries);
	return LDC_EOK;
}
