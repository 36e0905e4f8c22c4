/*
 * sunvnet or ldmvsw as a process: PROGRAM CHANNEL TAP
 *
 * The host's network stack plays the part of the domain's, through the interface TAP: its frames,
 * address and multicast groups go to the driver, and what the driver receives goes to it. The
 * program prints each change of the link, and its counters after SIGTERM.
 */
#include <endian.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include <asm/ldc.h>
#include <asm/vio.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>

#include "sunvnet_common.h"

#define TRANSMIT_BURST 256

static const char *tap_name;
static int tap;
static struct vnet_port *port;
static bool link_up;
static unsigned long large_sent, longest_received;

static void control_tap(unsigned long request, const void *argument)
{
    if (ioctl(tap, request, argument))
        err(1, "%s: ioctl %#lx", tap_name, request);
}

/* Gives the interface's address, in the form that a machine description has. */
static u64 open_tap(void)
{
    struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR };
    strscpy(request.ifr_name, tap_name, IFNAMSIZ);
    tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (tap < 0)
        err(1, "/dev/net/tun");
    control_tap(TUNSETIFF, &request);
    control_tap(TUNSETVNETLE, &(int){ true });
    control_tap(SIOCGIFHWADDR, &request);
    u64 address = 0;
    for (int i = 0; i < ETH_ALEN; i++)
        address = address << 8 | (u8)request.ifr_hwaddr.sa_data[i];
    return address;
}

void netif_receive_skb(struct sk_buff *skb)
{
    /* An empty header makes the host verify every checksum. */
    struct virtio_net_hdr header = {};
    struct iovec parts[] = { { &header, sizeof(header) }, { eth_hdr(skb), ETH_HLEN + skb->len } };
    if (writev(tap, parts, ARRAY_SIZE(parts)) < 0)
        err(1, "%s", tap_name);
    if (parts[1].iov_len > longest_received)
        longest_received = parts[1].iov_len;
    kfree_skb(skb);
}

/*
 * Frames start all over a page, so some cross into the next. Half are aligned as the driver wants
 * and are exported in place; it copies the others.
 */
static struct sk_buff *make_skb(const u8 *frame, unsigned size)
{
    static unsigned count;
    count++;
    unsigned headroom = 8 + count * 328 % PAGE_SIZE + (count % 2 ? VNET_PACKET_SKIP : 2);
    struct sk_buff *skb = netdev_alloc_skb(registered_device, headroom + size + 2 * ETH_ZLEN);
    skb_reserve(skb, headroom);
    skb_put(skb, size);
    memcpy(skb->data, frame, size);
    skb_reset_mac_header(skb);
    skb_set_network_header(skb, ETH_HLEN);
    skb_set_transport_header(skb, ETH_HLEN);
    skb->protocol = eth_hdr(skb)->h_proto;
    return skb;
}

static bool transmit_one(void)
{
    static u8 frame[VNET_MAXPACKET];
    struct virtio_net_hdr header;
    struct iovec parts[] = { { &header, sizeof(header) }, { frame, sizeof(frame) } };
    ssize_t size = readv(tap, parts, ARRAY_SIZE(parts));
    if (size < 0)
        return false;
    struct sk_buff *skb = make_skb(frame, size - sizeof(header));
    if (header.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) {
        skb->ip_summed = CHECKSUM_PARTIAL;
        skb_set_transport_header(skb, le16toh(header.csum_start));
        skb->csum_start = skb_transport_header(skb) - skb->head;
        skb->csum_offset = le16toh(header.csum_offset);
    }
    skb_shinfo(skb)->gso_size = le16toh(header.gso_size);
    large_sent += header.gso_size != 0;
    if (registered_device->netdev_ops->ndo_start_xmit(skb, registered_device) != NETDEV_TX_OK)
        errx(1, "the driver refused a frame while its queue was running");
    return true;
}

static bool can_transmit(void)
{
    return link_up && !netif_tx_queue_stopped(&registered_device->queue);
}

static void follow_link(void)
{
    /* Both directions are open, not only the one that the driver waits for. */
    bool up = (port->vio.hs_state & VIO_HS_COMPLETE) == VIO_HS_COMPLETE;
    if (up == link_up)
        return;
    link_up = up;
    if (!up) {
        puts("down");
        return;
    }
    unsigned long offloads = TUN_F_CSUM | (port->tso ? TUN_F_TSO4 | TUN_F_TSO6 : 0);
    control_tap(TUNSETOFFLOAD, (void *)offloads);
    printf("up protocol=%d.%d mtu=%llu large_send=%u\n", port->vio.ver.major, port->vio.ver.minor,
           port->rmtu, port->tsolen);
}

static void follow_ring(void)
{
    static bool has_been_full;
    if (has_been_full || !link_up || can_transmit())
        return;
    has_been_full = true;
    puts("the ring has filled");
}

static struct groups read_groups(void)
{
    struct groups groups = {};
    FILE *table = fopen("/proc/net/dev_mcast", "r");
    if (!table)
        err(1, "/proc/net/dev_mcast");
    char name[IFNAMSIZ];
    u64 address;
    while (fscanf(table, "%*d %15s %*d %*d %llx", name, &address) == 2) {
        if (strcmp(name, tap_name))
            continue;
        BUG_ON(groups.count == ARRAY_SIZE(groups.list));
        address = htobe64(address << 16);
        ether_addr_copy(groups.list[groups.count++].addr, &address);
    }
    fclose(table);
    return groups;
}

static void follow_groups(struct timer_list *timer)
{
    struct groups groups = read_groups();
    if (link_up && memcmp(&groups, &registered_device->groups, sizeof(groups))) {
        registered_device->groups = groups;
        registered_device->netdev_ops->ndo_set_rx_mode(registered_device);
    }
    mod_timer(timer, jiffies + HZ / 20);
}

static void carry_frames(void)
{
    static struct timer_list group_timer = { .function = follow_groups };
    mod_timer(&group_timer, jiffies);
    while (!asked_to_stop()) {
        bool busy = run_pending();
        follow_link();
        for (int i = 0; i < TRANSMIT_BURST && can_transmit() && transmit_one(); i++)
            busy = true;
        follow_ring();
        if (!busy)
            idle(can_transmit() ? tap : -1);
    }
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: %s CHANNEL TAP", argv[0]);
    tap_name = argv[2];
    u64 address = open_tap(), zero = 0;
    struct mdesc_handle properties[] = {
        { "name", IS_SWITCH ? "virtual-network-switch" : "network" },
        { "local-mac-address", &address },
        { "remote-mac-address", &zero },
        { "switch-port", &zero },
        { "cfg-handle", &zero },
        { "id", &zero },
        {},
    };
    port = to_vnet_port(boot(argv[1], IS_SWITCH ? SERVICE_END : GUEST_END, properties));
    port->vio.debug = VIO_DEBUG_HS;
    registered_device->netdev_ops->ndo_open(registered_device);
    carry_frames();

    typeof(registered_device->stats) *stats = &registered_device->stats;
    printf("sent=%lu received=%lu large_sent=%lu longest_received=%lu dropped=%lu resets=%u\n",
           stats->tx_packets, stats->rx_packets, large_sent, longest_received,
           stats->tx_dropped + stats->rx_dropped, port->stats.event_reset);
    return 0;
}
