/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The classifier's program, for Ethernet devices. */
#pragma once

#include "split.h"

#define VPM_TCX_NEXT (-1)
/* The machine's copy of a multicast packet that it sends. A tap is not given it. */
#define VPM_PACKET_LOOPBACK 5

VPM_INLINE int vpm_observe_plain_arriving(vpm_skb *skb, struct vpm_stage *stage)
{
    struct vpm_frame frame = {
        .access = VPM_SKB_DIRECT,
        .context = skb,
        .data = (__u8 *)(long)skb->data,
        .data_end = (__u8 *)(long)skb->data_end,
        .length = vpm_skb_length(skb),
    };
    __u64 word;

    if (!vpm_load(&frame, VPM_ETHERNET_BYTES - 2, &word, 8) ||
        !vpm_load(&frame, 0, &frame.to_mac, 8))
        return 0;
    if (vpm_likely(vpm_field16(word, 0) == VPM_ETHERTYPE_IPV4))
        return vpm_observe_ipv4(&frame, VPM_ETHERNET_BYTES, stage);
    return vpm_field16(word, 0) == VPM_ETHERTYPE_IPV6 &&
           vpm_observe_ipv6(&frame, VPM_ETHERNET_BYTES, stage);
}

VPM_INLINE void vpm_observe_arriving(vpm_skb *skb)
{
    if (vpm_unlikely(skb->pkt_type == VPM_PACKET_LOOPBACK))
        return;
    struct vpm_stage *stage = vpm_stage(VPM_IN);

    if (stage && vpm_enter(stage) &&
        (vpm_skb_segment_size(skb) || !vpm_observe_plain_arriving(skb, stage)))
        vpm_observe_any_skb(skb, stage);
}
