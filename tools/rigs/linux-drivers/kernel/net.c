/* Frame buffers, checksums and polling. */
#include "net.h"

#define NAPI_BUDGET 64

struct net_device *registered_device;

struct sk_buff *netdev_alloc_skb(struct net_device *device, unsigned size)
{
    struct sk_buff *skb = kzalloc(sizeof(*skb), GFP_ATOMIC);
    skb->dev = device;
    skb->head = skb->data = kmalloc(size, GFP_ATOMIC);
    skb->end = skb->head + size;
    return skb;
}

void kfree_skb(struct sk_buff *skb)
{
    if (skb)
        kfree(skb->head);
    kfree(skb);
}

__be16 eth_type_trans(struct sk_buff *skb, struct net_device *device)
{
    skb_reset_mac_header(skb);
    skb_pull(skb, ETH_HLEN);
    return eth_hdr(skb)->h_proto;
}

__wsum csum_partial(const void *bytes, unsigned size, __wsum sum)
{
    const u8 *byte = bytes;
    u64 total = sum;
    for (unsigned i = 0; i < size; i++)
        total += i % 2 ? byte[i] : byte[i] << 8;
    while (total >> 16)
        total = (total & 0xffff) + (total >> 16);
    return total;
}

__sum16 csum_fold(__wsum sum)
{
    return htons(~csum_partial(NULL, 0, sum));
}

static __sum16 with_pseudo_header(const void *from, const void *to, unsigned address_size,
                                  __wsum sum)
{
    return csum_fold(csum_partial(to, address_size, csum_partial(from, address_size, sum)));
}

__sum16 csum_tcpudp_magic(__be32 from, __be32 to, unsigned size, u8 protocol, __wsum sum)
{
    return with_pseudo_header(&from, &to, sizeof(from), sum + size + protocol);
}

__sum16 csum_ipv6_magic(const struct in6_addr *from, const struct in6_addr *to, unsigned size,
                        u8 protocol, __wsum sum)
{
    return with_pseudo_header(from, to, sizeof(*from), sum + size + protocol);
}

static void run_poll(struct work_struct *work)
{
    struct napi_struct *napi = container_of(work, struct napi_struct, work);
    if (napi->poll(napi, NAPI_BUDGET) >= NAPI_BUDGET)
        napi_schedule(napi);
}

void netif_napi_add(struct net_device *device, struct napi_struct *napi,
                    int (*poll)(struct napi_struct *, int))
{
    INIT_WORK(&napi->work, run_poll);
    napi->poll = poll;
}
