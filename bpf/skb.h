/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* What the programs ask of a socket buffer. This is the form for a filter or a classifier; the
 * tracepoint's, with the same functions, is traced_skb.h. */
#pragma once

#include "symbols.h"

#ifdef VPM_TRACED
#include "traced_skb.h"
#else

#define VPM_PACKET_OUTGOING 4

typedef struct __sk_buff vpm_skb;

/* False if the packet has no such bytes. */
VPM_INLINE int vpm_skb_load(vpm_skb *skb, __u32 offset, void *to, __u32 size)
{
    return !bpf_skb_load_bytes(skb, offset, to, size);
}

VPM_INLINE __u32 vpm_skb_length(const vpm_skb *skb)
{
    return skb->len;
}

VPM_INLINE __u32 vpm_skb_ethertype(const vpm_skb *skb)
{
    return __builtin_bswap16(skb->protocol);
}

/* 0 unless it is a super-packet. */
VPM_INLINE __u32 vpm_skb_segment_size(const vpm_skb *skb)
{
    return skb->gso_size;
}

VPM_INLINE __u32 vpm_skb_segments(const vpm_skb *skb)
{
    return skb->gso_segs;
}

VPM_INLINE __u32 vpm_skb_device(const vpm_skb *skb)
{
    return skb->ifindex;
}

/* The device by which it came in, or 0 if this machine sent it. */
VPM_INLINE __u32 vpm_skb_entrance(const vpm_skb *skb)
{
    return skb->ingress_ifindex;
}

VPM_INLINE int vpm_skb_is_leaving(const vpm_skb *skb)
{
    return skb->pkt_type == VPM_PACKET_OUTGOING;
}

#endif

VPM_INLINE __u64 vpm_skb_mac(vpm_skb *skb, __u32 offset)
{
    __u64 mac = 0;

    vpm_skb_load(skb, offset, &mac, 6);
    return mac;
}
