// SPDX-License-Identifier: GPL-2.0
/* The character device of one port: its life, its requests and its interrupt. */
#include <linux/fs.h>
#include <linux/interrupt.h>
#include <linux/module.h>
#include <linux/poll.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "ldcdev.h"

#define NODE_FOLDER "ldc/"

/* The hypervisor interrupts again and again while packets wait, so each sleep gets one. */
static void disarm(struct ldcdev_port *port)
{
	guard(spinlock_irqsave)(&port->irq_lock);
	if (port->armed)
		disable_irq_nosync(port->irq);
	port->armed = false;
	port->woken = true;
}

static irqreturn_t on_interrupt(int irq, void *context)
{
	struct ldcdev_port *port = context;

	disarm(port);
	wake_up_interruptible_poll(&port->sleepers, EPOLLIN);
	return IRQ_HANDLED;
}

static long arm(struct ldcdev_port *port, unsigned long wants_packets)
{
	bool packets, changed;

	if (wants_packets > 1)
		return -EINVAL;
	changed = ldcdev_has_news(port, &packets);
	if (changed || packets)
		return changed || wants_packets;
	scoped_guard(spinlock_irqsave, &port->irq_lock) {
		if (!port->armed)
			enable_irq(port->irq);
		port->armed = true;
	}
	/* A change of state while the interrupt was off raises none later. */
	changed = ldcdev_has_news(port, &packets);
	return changed || (packets && wants_packets);
}

static long acknowledge(struct ldcdev_port *port)
{
	guard(spinlock_irqsave)(&port->irq_lock);
	port->woken = false;
	return 0;
}

static long start_session(struct ldcdev_port *port, void __user *argument)
{
	struct ldcdev_memory *memory;
	struct ldcdev_setup setup;
	int descriptor;

	if (copy_from_user(&setup, argument, sizeof(setup)))
		return -EFAULT;
	if (setup.version != LDCDEV_VERSION)
		return -EPROTO;
	if (port->session.memory)
		return -EBUSY;
	setup.base = LDC_MEMORY_BASE;
	setup.channel = port->channel;
	if (copy_to_user(argument, &setup, sizeof(setup)))
		return -EFAULT;
	/* The firmware may have left queues behind, in memory that is now the kernel's. */
	if (!ldcdev_quiesce(port))
		return -EIO;
	memory = ldcdev_memory_new(setup.size);
	if (IS_ERR(memory))
		return PTR_ERR(memory);
	descriptor = ldcdev_memory_descriptor(memory);
	if (descriptor < 0) {
		ldcdev_memory_put(memory);
		return descriptor;
	}
	port->session.memory = memory;
	acknowledge(port);
	return descriptor;
}

/* Withdraws every export and takes the channel down, before any page goes back to the kernel. */
static void end_session(struct ldcdev_port *port)
{
	struct ldcdev_session *session = &port->session;

	if (!session->memory)
		return;
	disarm(port);
	if (ldcdev_quiesce(port)) {
		ldcdev_retire_shadow(session);
		ldcdev_memory_put(session->memory);
	} else {
		pr_err("%s: the hypervisor still holds the channel's memory, which stays allocated\n",
		       port->node);
	}
	memset(session, 0, sizeof(*session));
}

static long call(struct ldcdev_port *port, void __user *argument)
{
	struct ldcdev_call call;

	if (copy_from_user(&call, argument, sizeof(call)))
		return -EFAULT;
	call.function = ldcdev_call(port, call.function, call.registers);
	return copy_to_user(argument, &call, sizeof(call)) ? -EFAULT : 0;
}

static long export(struct ldcdev_port *port, void __user *argument)
{
	struct ldcdev_range range;

	if (copy_from_user(&range, argument, sizeof(range)))
		return -EFAULT;
	return ldcdev_export(&port->session, range.first, range.count);
}

static long port_ioctl(struct file *file, unsigned int request, unsigned long argument)
{
	struct ldcdev_port *port = file->private_data;

	guard(mutex)(&port->lock);
	if (port->gone)
		return -ENODEV;
	if (request == LDCDEV_SETUP)
		return start_session(port, (void __user *)argument);
	if (!port->session.memory)
		return -ENOTTY;

	switch (request) {
	case LDCDEV_CALL:
		return call(port, (void __user *)argument);
	case LDCDEV_EXPORT:
		return export(port, (void __user *)argument);
	case LDCDEV_ARM:
		return arm(port, argument);
	case LDCDEV_ACK:
		return acknowledge(port);
	default:
		return -ENOTTY;
	}
}

static __poll_t port_poll(struct file *file, poll_table *table)
{
	struct ldcdev_port *port = file->private_data;

	poll_wait(file, &port->sleepers, table);
	if (READ_ONCE(port->gone))
		return EPOLLIN | EPOLLHUP;
	return READ_ONCE(port->woken) ? EPOLLIN : 0;
}

static void free_port(struct kref *references)
{
	kfree(container_of(references, struct ldcdev_port, references));
}

/* The misc driver's lock keeps the port from being removed while this runs. */
static int port_open(struct inode *inode, struct file *file)
{
	struct ldcdev_port *port = container_of(file->private_data, struct ldcdev_port, misc);

	guard(mutex)(&port->lock);
	if (port->open)
		return -EBUSY;
	port->open = true;
	kref_get(&port->references);
	file->private_data = port;
	return nonseekable_open(inode, file);
}

static int port_release(struct inode *inode, struct file *file)
{
	struct ldcdev_port *port = file->private_data;

	scoped_guard(mutex, &port->lock) {
		end_session(port);
		port->open = false;
	}
	kref_put(&port->references, free_port);
	return 0;
}

static const struct file_operations port_operations = {
	.owner = THIS_MODULE,
	.open = port_open,
	.release = port_release,
	.poll = port_poll,
	.unlocked_ioctl = port_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

struct ldcdev_port *ldcdev_add_port(struct device *parent, const char *name, u64 channel,
				    unsigned int irq)
{
	struct ldcdev_port *port = kzalloc(sizeof(*port), GFP_KERNEL);
	int error;

	if (!port)
		return ERR_PTR(-ENOMEM);
	kref_init(&port->references);
	mutex_init(&port->lock);
	spin_lock_init(&port->irq_lock);
	init_waitqueue_head(&port->sleepers);
	snprintf(port->node, sizeof(port->node), NODE_FOLDER "%s", name);
	port->channel = channel;
	port->irq = irq;
	port->misc.minor = MISC_DYNAMIC_MINOR;
	port->misc.name = port->node + strlen(NODE_FOLDER);
	port->misc.nodename = port->node;
	port->misc.mode = 0600;
	port->misc.parent = parent;
	port->misc.fops = &port_operations;

	error = request_irq(irq, on_interrupt, IRQF_NO_AUTOEN, port->misc.name, port);
	if (!error) {
		error = misc_register(&port->misc);
		if (!error)
			return port;
		free_irq(irq, port);
	}
	kfree(port);
	return ERR_PTR(error);
}

/* A process that has the port open is woken, and keeps its mapping. */
void ldcdev_remove_port(struct ldcdev_port *port)
{
	misc_deregister(&port->misc);
	scoped_guard(mutex, &port->lock) {
		end_session(port);
		WRITE_ONCE(port->gone, true);
	}
	free_irq(port->irq, port);
	wake_up_interruptible_all(&port->sleepers);
	kref_put(&port->references, free_port);
}

MODULE_DESCRIPTION("Character devices for the virtual I/O ports of a sun4v logical domain");
MODULE_LICENSE("GPL");
