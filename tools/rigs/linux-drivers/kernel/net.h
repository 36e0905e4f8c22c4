/* The network stack, for one device. Every buffer is linear, and all queues are one. */
#pragma once

#include <net/ethernet.h>
#include <netinet/icmp6.h>
#include <netinet/ip.h>
#include <netinet/ip_icmp.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>

#include <linux/ethtool.h>
#include <linux/ipv6.h>
#include <linux/netdevice.h>

#include "core.h"

#define CONFIG_IPV6 1
#define VLAN_HLEN 4
/* Linux's definitions of the ICMPv6 header clash with the C library's. */
#define _LINUX_ICMPV6_H

/* Buffers */

enum { CHECKSUM_NONE, CHECKSUM_PARTIAL };
typedef struct {} skb_frag_t;
struct skb_shared_info { int nr_frags, gso_size, gso_segs, gso_type; skb_frag_t frags[1]; };

struct sk_buff {
    struct sk_buff *next;
    struct net_device *dev;
    u8 *head, *data, *end, *mac_header, *network_header, *transport_header;
    unsigned len, queue_mapping, ip_summed, csum_level, csum_start, csum_offset;
    __be16 protocol;
    __wsum csum;
    struct skb_shared_info shared;
};

struct sk_buff *netdev_alloc_skb(struct net_device *device, unsigned size);
void kfree_skb(struct sk_buff *skb);
__be16 eth_type_trans(struct sk_buff *skb, struct net_device *device);
#define dev_kfree_skb kfree_skb
#define dev_kfree_skb_any kfree_skb
#define skb_shinfo(skb) (&(skb)->shared)
#define skb_is_gso(skb) ((skb)->shared.gso_size)
#define skb_get_queue_mapping(skb) ((skb)->queue_mapping)
#define skb_headlen(skb) ((skb)->len)
#define skb_headroom(skb) ((skb)->data - (skb)->head)
#define skb_tailroom(skb) ((skb)->end - (skb)->data - (skb)->len)
#define skb_reserve(skb, size) ((skb)->data += (size))
#define skb_put(skb, size) ((skb)->len += (size), BUG_ON(skb_tailroom(skb) < 0))
#define skb_pull(skb, size) ((skb)->data += (size), (skb)->len -= (size))
#define skb_push(skb, size) skb_pull(skb, -(size))
#define skb_trim(skb, size) ((skb)->len = (size))
#define skb_copy_bits(skb, offset, to, size) (memcpy(to, (skb)->data + (offset), size), 0)

#define skb_mac_header(skb) ((skb)->mac_header)
#define skb_network_header(skb) ((skb)->network_header)
#define skb_transport_header(skb) ((skb)->transport_header)
#define skb_network_offset(skb) ((skb)->network_header - (skb)->data)
#define skb_transport_offset(skb) ((skb)->transport_header - (skb)->data)
#define skb_set_mac_header(skb, offset) ((skb)->mac_header = (skb)->data + (offset))
#define skb_set_network_header(skb, offset) ((skb)->network_header = (skb)->data + (offset))
#define skb_set_transport_header(skb, offset) ((skb)->transport_header = (skb)->data + (offset))
#define skb_reset_mac_header(skb) skb_set_mac_header(skb, 0)
#define skb_reset_network_header(skb) skb_set_network_header(skb, 0)
#define eth_hdr(skb) ((struct ethhdr *)(skb)->mac_header)
#define ip_hdr(skb) ((struct iphdr *)(skb)->network_header)
#define ipv6_hdr(skb) ((struct ipv6hdr *)(skb)->network_header)
#define tcp_hdr(skb) ((struct tcphdr *)(skb)->transport_header)
#define udp_hdr(skb) ((struct udphdr *)(skb)->transport_header)

/* Fragments, and large frames that the peer will not take whole, never occur. */
#define skb_frag_page MISSING
#define skb_frag_off MISSING
#define skb_frag_size MISSING
#define kmap_local_page(page) (MISSING_VOID(page), NULL)
#define kunmap_local MISSING_VOID
#define skb_unclone MISSING
#define skb_gso_segment(...) (MISSING_VOID(__VA_ARGS__), NULL)
#define skb_list_walk_safe(first, skb, following) \
    for (skb = first; skb && (following = skb->next, true); skb = following)
#define skb_mark_not_on_list(skb) ((skb)->next = NULL)
#define icmp_ndo_send MISSING_VOID
#define icmpv6_ndo_send(skb, type, ...) MISSING_VOID(__VA_ARGS__)

/* Internet checksums */

__wsum csum_partial(const void *bytes, unsigned size, __wsum sum);
__sum16 csum_fold(__wsum sum);
__sum16 csum_tcpudp_magic(__be32 from, __be32 to, unsigned size, u8 protocol, __wsum sum);
__sum16 csum_ipv6_magic(const struct in6_addr *from, const struct in6_addr *to, unsigned size,
                        u8 protocol, __wsum sum);
#define ip_send_check(ip) ((ip)->check = csum_fold(csum_partial(ip, (ip)->ihl * 4, 0)))
#define skb_checksum(skb, offset, size, sum) csum_partial((skb)->data + (offset), size, sum)
#define skb_checksum_start_offset(skb) ((skb)->csum_start - skb_headroom(skb))
#define skb_copy_and_csum_bits(skb, offset, to, size) \
    csum_partial(memcpy(to, (skb)->data + (offset), size), size, 0)

/* Devices */

typedef enum { NETDEV_TX_OK, NETDEV_TX_BUSY = 0x10, NETDEV_TX_MASK = 0xf0 } netdev_tx_t;
enum { NETIF_F_SG = 1, NETIF_F_HW_CSUM = 2, NETIF_F_GSO = 4, NETIF_F_TSO = 8, NETIF_F_ALL_TSO = 24 };
struct netdev_queue { bool stopped; };
struct netdev_hw_addr { u8 addr[ETH_ALEN]; };

struct net_device {
    char name[IFNAMSIZ];
    u8 dev_addr[ETH_ALEN], perm_addr[ETH_ALEN];
    unsigned mtu, min_mtu, max_mtu, needed_headroom, needed_tailroom, watchdog_timeo;
    unsigned features, hw_features;
    const struct net_device_ops *netdev_ops;
    const struct ethtool_ops *ethtool_ops;
    struct netdev_queue queue;
    struct groups { int count; struct netdev_hw_addr list[64]; } groups;
    struct {
        unsigned long rx_packets, rx_bytes, rx_errors, rx_dropped, multicast, rx_length_errors,
            rx_frame_errors, rx_missed_errors, tx_packets, tx_bytes, tx_errors, tx_dropped,
            tx_carrier_errors;
    } stats;
    u64 private[];
};

struct net_device_ops {
    int (*ndo_open)(struct net_device *);
    void (*ndo_set_rx_mode)(struct net_device *);
    netdev_tx_t (*ndo_start_xmit)(struct sk_buff *, struct net_device *);
    void *ndo_stop, *ndo_set_mac_address, *ndo_validate_addr, *ndo_tx_timeout, *ndo_select_queue;
};

struct ethtool_ops {
    void *get_drvinfo, *get_msglevel, *set_msglevel, *get_link, *get_sset_count, *get_strings,
        *get_ethtool_stats;
};

/* The device, once the driver has registered it. */
extern struct net_device *registered_device;
/* The program defines this, and frees the buffer. */
void netif_receive_skb(struct sk_buff *skb);

#define alloc_etherdev_mqs(size, ...) kzalloc(sizeof(struct net_device) + (size), GFP_KERNEL)
#define free_netdev kfree
#define register_netdev(device) (registered_device = device, 0)
#define unregister_netdev MISSING_VOID
#define netdev_priv(device) ((void *)(device)->private)
#define netdev_err(device, ...) pr_err(__VA_ARGS__)
#define netdev_info(device, ...) pr_info(__VA_ARGS__)
#define netdev_for_each_mc_addr(group, device) \
    for (group = device->groups.list; group < device->groups.list + device->groups.count; group++)
#define SET_NETDEV_DEV IGNORED
#define eth_validate_addr NULL
#define ethtool_op_get_link NULL
#define ethtool_sprintf MISSING_VOID
#define ether_addr_copy(to, from) memcpy(to, from, ETH_ALEN)
#define ether_addr_equal(a, b) (!memcmp(a, b, ETH_ALEN))
#define eth_hw_addr_set(device, address) ether_addr_copy((device)->dev_addr, address)
#define is_multicast_ether_addr(address) ((address)[0] & 1)

#define netif_running(device) true
#define netif_carrier_on IGNORED
#define netif_carrier_off IGNORED
#define netif_tx_lock IGNORED
#define netif_tx_unlock IGNORED
#define __netif_tx_lock IGNORED
#define __netif_tx_unlock IGNORED
#define netdev_get_tx_queue(device, index) (&(device)->queue)
#define netif_tx_queue_stopped(queue) ((queue)->stopped)
#define netif_tx_stop_queue(queue) ((queue)->stopped = true)
#define netif_tx_wake_queue(queue) ((queue)->stopped = false)
#define netif_tx_stop_all_queues(device) netif_tx_stop_queue(&(device)->queue)
#define netif_tx_start_all_queues(device) netif_tx_wake_queue(&(device)->queue)

/* Polling for received frames is deferred work. */

struct napi_struct { struct work_struct work; int (*poll)(struct napi_struct *, int budget); };
void netif_napi_add(struct net_device *device, struct napi_struct *napi,
                    int (*poll)(struct napi_struct *, int));
#define napi_schedule(napi) schedule_work(&(napi)->work)
#define napi_gro_receive(napi, skb) netif_receive_skb(skb)
#define napi_enable IGNORED
#define napi_complete_done IGNORED
#define napi_disable MISSING_VOID
#define netif_napi_del MISSING_VOID
