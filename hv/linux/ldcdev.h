/* SPDX-License-Identifier: GPL-2.0 */
#ifndef LDCDEV_H
#define LDCDEV_H

#include <linux/kref.h>
#include <linux/miscdevice.h>
#include <linux/mutex.h>
#include <linux/spinlock.h>
#include <linux/wait.h>

#include "uapi.h"

#define LDC_PACKET_SIZE		64
#define LDC_PAGE_SIZE		8192
#define LDC_MEMORY_BASE		0x80000000ULL

enum ldc_function {
	LDC_TX_QCONF = 0xe0,
	LDC_TX_QINFO,
	LDC_TX_GET_STATE,
	LDC_TX_SET_QTAIL,
	LDC_RX_QCONF,
	LDC_RX_QINFO,
	LDC_RX_GET_STATE,
	LDC_RX_SET_QHEAD,
	LDC_SET_MAP_TABLE = 0xea,
	LDC_GET_MAP_TABLE,
	LDC_COPY,
	LDC_MAPIN,
	LDC_UNMAP,
	LDC_REVOKE,
};

enum ldc_status {
	LDC_EOK = 0,
	LDC_ENORADDR = 2,
	LDC_EBADPGSZ = 4,
	LDC_EINVAL = 6,
	LDC_EBADTRAP = 7,
	LDC_EBADALIGN = 8,
	LDC_EWOULDBLOCK = 9,
	LDC_ENOACCESS = 10,
	LDC_ENOTSUPPORTED = 13,
	LDC_ENOMAP = 14,
	LDC_ETOOMANY = 15,
	LDC_ECHANNEL = 16,
};

enum ldc_state { LDC_DOWN, LDC_UP, LDC_RESET };

#define LDC_MAP_PAGE		0x00ffffffffffe000ULL
#define LDC_MAP_COPY_READ	0x200
#define LDC_MAP_COPY_WRITE	0x400

struct ldc_map_entry {
	__be64 grant;
	__be64 revocation;
};

/* A queue or map table, at the address by which the process knows it. */
struct ldcdev_table {
	u64 base;
	u64 entries;
};

/* All that lasts from LDCDEV_SETUP until close. */
struct ldcdev_session {
	struct ldcdev_memory *memory;
	struct ldcdev_table tx, rx, map;
	/* The table that the hypervisor reads: a checked copy of the process's. */
	struct ldc_map_entry *shadow;
	/* The state that the process last saw, and whether it is owed a reset. */
	enum ldc_state reported;
	bool reset_owed;
};

struct ldcdev_port {
	struct miscdevice misc;
	struct kref references;
	char node[64];
	u64 channel;
	unsigned int irq;

	struct mutex lock; /* for the next three */
	bool open;
	bool gone;
	struct ldcdev_session session;

	spinlock_t irq_lock; /* for the next two */
	bool armed;
	bool woken;
	wait_queue_head_t sleepers;
};

/* The platform: sun4v.c. The results replace the first registers. */
u64 ldcdev_hypercall(u64 function, u64 registers[5]);

/* port.c */
struct ldcdev_port *ldcdev_add_port(struct device *parent, const char *name, u64 channel,
				    unsigned int irq);
void ldcdev_remove_port(struct ldcdev_port *port);

/* calls.c */
u64 ldcdev_call(struct ldcdev_port *port, u64 function, u64 registers[5]);
u64 ldcdev_configure(struct ldcdev_port *port, u64 function, u64 real_address, u64 entries);
bool ldcdev_quiesce(struct ldcdev_port *port);
bool ldcdev_has_news(struct ldcdev_port *port, bool *packets);

/* exports.c */
u64 ldcdev_set_map_table(struct ldcdev_port *port, u64 base, u64 entries);
int ldcdev_export(struct ldcdev_session *session, u64 first, u64 count);
void ldcdev_retire_shadow(struct ldcdev_session *session);

/* memory.c */
struct ldcdev_memory *ldcdev_memory_new(u64 size);
void ldcdev_memory_put(struct ldcdev_memory *memory);
int ldcdev_memory_descriptor(struct ldcdev_memory *memory);
void *ldcdev_memory_at(const struct ldcdev_memory *memory, u64 address, u64 length);

#endif
