/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet socket's filter. On egress it runs after the qdisc, so that queue drops count against
 * this domain. It also serves for ingress where XDP cannot. */
#pragma once

#include "site.h"
#include "split.h"

/* Copies the frame up to the end of the head, or to its own end, in one call, where the general
 * parser makes four. The IP header lands at words[2]. */
VPM_INLINE int vpm_peek(struct vpm_frame *frame, __u64 *words, __u64 header)
{
    struct __sk_buff *skb = frame->context;
    __u64 size = frame->length, most = VPM_ETHERNET_BYTES + header + VPM_HEAD_BYTES;

    /* The verifier cannot tell how much of it a copy of unknown size fills. */
    __builtin_memset(words, 0, (8 - VPM_PEEK_OFFSET + most + 7) / 8 * 8);
    if (size > most)
        size = most;
    vpm_opaque(size);
    if (vpm_unlikely(size < VPM_ETHERNET_BYTES + header))
        return 0;
    if (!VPM_NUMBER(HAS_ETHERNET))
        return !bpf_skb_load_bytes(skb, 0, words + 2, size - VPM_ETHERNET_BYTES);
    if (bpf_skb_load_bytes(skb, 0, (__u8 *)words + 8 - VPM_PEEK_OFFSET, size))
        return 0;
    frame->to_mac = words[0] >> 8 * (8 - VPM_PEEK_OFFSET);
    return words[1] >> 48 == skb->protocol;
}

VPM_INLINE int vpm_observe_plain_skb(struct __sk_buff *skb, struct vpm_stage *stage)
{
    __u64 words[2 + (VPM_IPV6_BYTES + VPM_HEAD_BYTES) / 8];
    struct vpm_frame frame = {
        .access = VPM_SKB_PEEKED,
        .context = skb,
        .data = (__u8 *)(words + 1),
        .length = skb->len + (VPM_NUMBER(HAS_ETHERNET) ? 0 : VPM_ETHERNET_BYTES),
    };
    __u32 ethertype = __builtin_bswap16(skb->protocol);

    if (ethertype == VPM_ETHERTYPE_IPV4)
        return vpm_peek(&frame, words, VPM_IPV4_BYTES) &&
               vpm_observe_ipv4(&frame, VPM_ETHERNET_BYTES, stage);
    return ethertype == VPM_ETHERTYPE_IPV6 && vpm_peek(&frame, words, VPM_IPV6_BYTES) &&
           vpm_observe_ipv6(&frame, VPM_ETHERNET_BYTES, stage);
}

/* What leaves by a trunk, and is not this HOP's, may be nobody's. */
VPM_INLINE void vpm_hand_over_stray(struct __sk_buff *skb)
{
    if (VPM_NUMBER(HEARS) & VPM_HEARS_EGRESS && skb->pkt_type == VPM_PACKET_OUTGOING)
        ((long (*)(void *, void *, __u32))BPF_FUNC_tail_call)(skb, VPM_POINTER(STRAYS), 0);
}

VPM_INLINE void vpm_observe_skb(struct __sk_buff *skb)
{
    __u64 direction = vpm_tap_direction(skb);
    if (direction == VPM_UNHEARD)
        return vpm_hand_over_stray(skb);
    struct vpm_stage *stage = vpm_stage(direction);
    if (!stage || !vpm_enter(stage) || (!skb->gso_size && vpm_observe_plain_skb(skb, stage)))
        return;

    struct vpm_frame frame = {.access = VPM_SKB_COPY, .context = skb, .length = skb->len};
    struct vpm_packet packet = {};
    __u64 offset = 0;
    __u32 ethertype;
    if (VPM_NUMBER(HAS_ETHERNET)) {
        offset = VPM_ETHERNET_BYTES;
        frame.to_mac = vpm_skb_mac(skb, 0);
        ethertype = vpm_ethertype_of_ethernet(&frame);
    } else {
        ethertype = __builtin_bswap16(skb->protocol);
    }
    enum vpm_result result = vpm_parse_ethertype(&frame, offset, ethertype, &packet);
    if (result == VPM_IP && skb->gso_size)
        vpm_start_split(&frame, stage, &packet);
    else
        vpm_observe(&frame, stage, result, &packet);
}

VPM_INLINE void vpm_split_skb(struct __sk_buff *skb)
{
    struct vpm_stage *stage = vpm_stage(skb->cb[VPM_CB_DIRECTION] & 1);
    if (stage)
        vpm_split_some(skb, stage);
}
