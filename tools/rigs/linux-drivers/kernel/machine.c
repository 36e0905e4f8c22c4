/* A domain with one VIO port: its hypercalls, interrupt, machine description and bus. */
#include <asm/ldc.h>
#include <asm/vio.h>
#include <ldoms_channel.h>

typedef unsigned long word;

/* Sun's hypervisor never raises the transmit interrupt between guests. */
enum { TX_IRQ = 1, RX_IRQ };

static ldoms_channel *channel;
static struct mdesc_handle *description;
static struct vio_dev port = { .tx_irq = TX_IRQ, .rx_irq = RX_IRQ, .rx_ino = RX_IRQ };
static struct {
    irqreturn_t (*handler)(int, void *);
    void *argument;
    bool enabled;
} rx_interrupt;

int sun4v_hvapi_register(word group, word major, word *minor)
{
    return ldoms_set_version(channel, group, major, *minor, minor);
}

#define UNPACK(...) __VA_ARGS__
#define HYPERCALL(name, parameters, ...) \
    word sun4v_ldc_##name(word id, UNPACK parameters) { return ldoms_##name(channel, __VA_ARGS__); }

HYPERCALL(tx_qconf, (word base, word entries), base, entries)
HYPERCALL(tx_qinfo, (word *base, word *entries), base, entries)
HYPERCALL(tx_get_state, (word *head, word *tail, word *state), head, tail, state)
HYPERCALL(tx_set_qtail, (word tail), tail)
HYPERCALL(rx_qconf, (word base, word entries), base, entries)
HYPERCALL(rx_get_state, (word *head, word *tail, word *state), head, tail, state)
HYPERCALL(rx_set_qhead, (word head), head)
HYPERCALL(set_map_table, (word base, word entries), base, entries)
HYPERCALL(copy, (word direction, word cookie, word local, word length, word *copied), direction,
          cookie, local, length, copied)
HYPERCALL(revoke, (word cookie, word revocation), cookie, revocation)

int request_irq(unsigned irq, irqreturn_t (*handler)(int, void *), int flags, const char *name,
                void *argument)
{
    if (irq == RX_IRQ) {
        rx_interrupt.handler = handler;
        rx_interrupt.argument = argument;
    }
    return 0;
}

int vio_set_intr(word irq, int state)
{
    if (irq == RX_IRQ)
        rx_interrupt.enabled = state == HV_INTR_ENABLED;
    return 0;
}

void enable_irq(unsigned irq)
{
    vio_set_intr(irq, HV_INTR_ENABLED);
}

void free_irq(unsigned irq, void *argument)
{
    vio_set_intr(irq, HV_INTR_DISABLED);
}

/*
 * On hardware, a driver's own hypercall may see the peer go down before the interrupt is taken.
 * With LATE_INTERRUPTS in the environment, that is what always happens.
 */
static bool is_interrupt_late(void)
{
    return ldoms_channel_why_down(channel) && getenv("LATE_INTERRUPTS");
}

bool deliver_interrupt(void)
{
    if (!ldoms_channel_poll(channel) || !rx_interrupt.enabled || is_interrupt_late())
        return false;
    rx_interrupt.handler(RX_IRQ, rx_interrupt.argument);
    return true;
}

int interrupt_fd(void)
{
    return ldoms_channel_fd(channel);
}

struct mdesc_handle *mdesc_grab(void)
{
    return description;
}

const void *mdesc_get_property(struct mdesc_handle *md, u64 node, const char *name, int *length)
{
    static const u64 yes = 1;
    if (!strcmp(name, "domaining-enabled"))
        return &yes;
    while (md->name && strcmp(md->name, name))
        md++;
    return md->value;
}

int __vio_register_driver(struct vio_driver *driver, struct module *owner, const char *name)
{
    return driver->probe(&port, driver->id_table);
}

void vio_unregister_driver(struct vio_driver *driver)
{
    driver->remove(&port);
}

struct vio_driver_state *boot(const char *path, enum channel_end end,
                              struct mdesc_handle *properties)
{
    struct ldoms_memory ram = make_ram();
    channel = end == GUEST_END ? ldoms_channel_connect(path, &ram)
                               : ldoms_channel_listen(path, 0600, &ram);
    if (!channel)
        errx(1, "%s", ldoms_open_error());
    description = properties;
    setvbuf(stdout, NULL, _IOLBF, 0);
    int error = start_core() ?: start_module();
    if (error)
        errx(1, "the driver did not attach: %s", strerror(-error));
    /* Each driver's private data starts with this state. */
    return dev_get_drvdata(&port.dev);
}
