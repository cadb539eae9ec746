/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet socket's filter. On egress it runs after the qdisc, so that queue drops count against
 * this domain. It also serves for ingress where XDP cannot. */
#pragma once

#include "split.h"

#define VPM_PACKET_OUTGOING 4

VPM_INLINE struct vpm_stage *vpm_tap_stage(struct __sk_buff *skb)
{
    /* Computed without a branch, so that the verifier walks what follows once. */
    __u64 other = skb->pkt_type ^ VPM_PACKET_OUTGOING;
    vpm_opaque(other);
    other -= 1;
    vpm_opaque(other);
    return vpm_stage(other >> 63 ? VPM_OUT : VPM_IN);
}

/* Copies the IP header and the head in one call, where the general parser makes three. */
VPM_INLINE int vpm_peek(struct __sk_buff *skb, __u64 *words, __u32 header)
{
    __u32 size = header + VPM_HEAD_BYTES;

    if (!VPM_NUMBER(HAS_ETHERNET))
        return !bpf_skb_load_bytes(skb, 0, words + 1, size);
    return !bpf_skb_load_bytes(skb, VPM_PEEK_OFFSET, words, 8 + size) &&
           words[0] >> 48 == skb->protocol;
}

VPM_INLINE int vpm_observe_plain_skb(struct __sk_buff *skb, struct vpm_stage *stage)
{
    __u64 words[1 + (VPM_IPV6_BYTES + VPM_HEAD_BYTES) / 8];
    struct vpm_frame frame = {
        .access = VPM_SKB_PEEKED,
        .context = skb,
        .data = (__u8 *)words,
        .length = skb->len + (VPM_NUMBER(HAS_ETHERNET) ? 0 : VPM_ETHERNET_BYTES),
    };
    __u32 ethertype = __builtin_bswap16(skb->protocol);

    if (ethertype == VPM_ETHERTYPE_IPV4) {
        /* The copy ends in the middle of this word. */
        words[1 + (VPM_IPV4_BYTES + VPM_HEAD_BYTES) / 8] = 0;
        return vpm_peek(skb, words, VPM_IPV4_BYTES) &&
               vpm_observe_ipv4(&frame, VPM_ETHERNET_BYTES, stage);
    }
    return ethertype == VPM_ETHERTYPE_IPV6 && vpm_peek(skb, words, VPM_IPV6_BYTES) &&
           vpm_observe_ipv6(&frame, VPM_ETHERNET_BYTES, stage);
}

VPM_INLINE void vpm_observe_skb(struct __sk_buff *skb)
{
    if (!VPM_NUMBER(TAP_INGRESS) && skb->pkt_type != VPM_PACKET_OUTGOING)
        return;
    struct vpm_stage *stage = vpm_tap_stage(skb);
    if (!stage || !vpm_enter(stage) || (!skb->gso_size && vpm_observe_plain_skb(skb, stage)))
        return;

    struct vpm_frame frame = {.access = VPM_SKB_COPY, .context = skb, .length = skb->len};
    struct vpm_packet packet = {};
    __u64 offset = 0;
    __u32 ethertype;
    if (VPM_NUMBER(HAS_ETHERNET)) {
        offset = VPM_ETHERNET_BYTES;
        ethertype = vpm_ethertype_of_ethernet(&frame);
    } else {
        ethertype = __builtin_bswap16(skb->protocol);
    }
    enum vpm_result result = vpm_parse_ethertype(&frame, offset, ethertype, &packet);
    if (result == VPM_IP && skb->gso_size)
        vpm_start_split(skb, stage, &packet);
    else
        vpm_observe(skb, stage, result, &packet);
}

VPM_INLINE void vpm_split_skb(struct __sk_buff *skb)
{
    struct vpm_stage *stage = vpm_tap_stage(skb);
    if (stage)
        vpm_split_some(skb, stage);
}
