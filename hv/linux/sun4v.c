// SPDX-License-Identifier: GPL-2.0
/* The platform: the hypervisor's trap, and the ports that the kernel's vio bus finds. */
#include <linux/module.h>
#include <linux/string.h>

#include <asm/vio.h>

#include "ldcdev.h"

/* The kernel has drivers for the other kinds, and its root disk may be behind one of them. */
static char *ports[32] = { "vds-port" };
static int port_count = 1;
module_param_array(ports, charp, &port_count, 0444);
MODULE_PARM_DESC(ports, "The ports to take, by kind (vsw-port) or name (vdc-port-1-0); default vds-port");

/* The kernel negotiates the LDC group at boot, but exports none of its own stubs. */
u64 ldcdev_hypercall(u64 function, u64 registers[5])
{
	register u64 o0 asm("o0") = registers[0];
	register u64 o1 asm("o1") = registers[1];
	register u64 o2 asm("o2") = registers[2];
	register u64 o3 asm("o3") = registers[3];
	register u64 o4 asm("o4") = registers[4];
	register u64 o5 asm("o5") = function;

	asm volatile("ta 0x80"
		     : "+r"(o0), "+r"(o1), "+r"(o2), "+r"(o3), "+r"(o4), "+r"(o5)
		     :
		     : "cc", "memory");
	registers[0] = o1;
	registers[1] = o2;
	registers[2] = o3;
	return o0;
}

static bool is_wanted(struct vio_dev *device)
{
	return match_string((const char *const *)ports, port_count, device->type) >= 0 ||
	       match_string((const char *const *)ports, port_count, dev_name(&device->dev)) >= 0;
}

static int sun4v_probe(struct vio_dev *device, const struct vio_device_id *id)
{
	struct ldcdev_port *port;

	if (!is_wanted(device) || device->channel_id == ~0UL || !device->rx_irq)
		return -ENODEV;
	port = ldcdev_add_port(&device->dev, dev_name(&device->dev), device->channel_id,
			       device->rx_irq);
	if (IS_ERR(port))
		return PTR_ERR(port);
	dev_set_drvdata(&device->dev, port);
	return 0;
}

static void sun4v_remove(struct vio_dev *device)
{
	ldcdev_remove_port(dev_get_drvdata(&device->dev));
}

static const struct vio_device_id port_kinds[] = {
	{ .type = "vds-port" },
	{ .type = "vdc-port" },
	{ .type = "vsw-port" },
	{ .type = "vnet-port" },
	{},
};

static struct vio_driver sun4v_driver = {
	.name = KBUILD_MODNAME,
	.id_table = port_kinds,
	.probe = sun4v_probe,
	.remove = sun4v_remove,
};

module_driver(sun4v_driver, vio_register_driver, vio_unregister_driver);
MODULE_ALIAS("vio:Tvds-portS*");
