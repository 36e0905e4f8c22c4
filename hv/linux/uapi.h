/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The interface of /dev/ldc/PORT: one Logical Domain Channel, for one process at a time.
 *
 * The process makes the LDC hypercalls through LDCDEV_CALL. Its "real addresses" name bytes of
 * the memory that LDCDEV_SETUP gave it; it never learns or supplies a true one.
 */
#ifndef LDCDEV_UAPI_H
#define LDCDEV_UAPI_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define LDCDEV_VERSION		1
#define LDCDEV_MAX_MEMORY	(512UL << 20)
#define LDCDEV_MAX_QUEUE	1024
#define LDCDEV_MAX_MAP_TABLE	65536

struct ldcdev_setup {
	__u64 version;	/* in: LDCDEV_VERSION */
	__u64 size;	/* in: bytes of memory, a multiple of 8 KiB */
	__u64 base;	/* out: the address of its first byte */
	__u64 channel;	/* out: the id for hypercalls */
};

struct ldcdev_call {
	__u64 function;		/* in: the number of the fast trap; out: the status */
	__u64 registers[5];	/* in: the arguments; out: the results */
};

struct ldcdev_range {
	__u64 first;
	__u64 count;
};

/* Allowed once. Returns a descriptor to mmap the memory from. */
#define LDCDEV_SETUP	_IOWR(0xdc, 0, struct ldcdev_setup)

/* Makes a hypercall. The hypervisor's verdict is in the status, not in errno. */
#define LDCDEV_CALL	_IOWR(0xdc, 1, struct ldcdev_call)

/*
 * Puts these entries of the process's map table into effect. An entry for a page outside the
 * memory grants nothing, and gives ERANGE once the others are done.
 */
#define LDCDEV_EXPORT	_IOW(0xdc, 2, struct ldcdev_range)

/*
 * Asks for the descriptor to become readable at the next change of state and, if the argument is
 * 1, the next packet. Returns 1 if that has happened already, otherwise 0. While packets wait, the
 * hypervisor can signal nothing else: a process that leaves them unread needs a timer.
 */
#define LDCDEV_ARM	_IO(0xdc, 3)

/* Makes the descriptor unreadable again. Like every request, gives ENODEV once the port is gone. */
#define LDCDEV_ACK	_IO(0xdc, 4)

#endif
