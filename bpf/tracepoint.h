/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The tracepoint's programs, for Ethernet devices. */
#pragma once

#include "split.h"

/* BYTES_TYPE is struct sockaddr_un, whose path is 108 bytes that may be read in any way. */
#define VPM_BYTES_AT 2

/* Runs for every device of the machine, so it only hands a watched one's packet to its program. */
VPM_INLINE void vpm_dispatch(vpm_skb *skb)
{
    void *namespace = VPM_FIELD(void *, skb->device, DEVICE_NET);

    if (VPM_FIELD(__u64, namespace, NET_COOKIE) == VPM_NUMBER(NAMESPACE))
        vpm_tail_call(skb, VPM_POINTER(NEXT), vpm_skb_device(skb));
}

/* As the tap's vpm_peek, with no call. What it reads past a short frame's end lies within the
 * buffer, whose shared part follows it, and the parser uses none of that. */
VPM_INLINE int vpm_peek(struct vpm_frame *frame, __u64 *words, __u64 header, __u64 ethertype)
{
    vpm_skb *skb = frame->context;
    __u64 most = VPM_ETHERNET_BYTES + header + VPM_HEAD_BYTES;
    __u64 paged = VPM_FIELD(__u32, skb->buffer, SKB_DATA_LEN);

    if (vpm_unlikely(frame->length < VPM_ETHERNET_BYTES + header ||
                     (paged && frame->length - paged < most)))
        return 0;
    __u64 data = VPM_FIELD(__u64, skb->buffer, SKB_DATA);
    __u8 *bytes = vpm_cast(data - VPM_BYTES_AT, VPM_NUMBER(BYTES_TYPE)) + VPM_BYTES_AT;

    frame->to_mac = *(__u64 *)bytes;
#pragma unroll
    for (__u64 word = 1; 8 * word < 8 - VPM_PEEK_OFFSET + most; word++)
        words[word] = *(__u64 *)(bytes + 8 * word - (8 - VPM_PEEK_OFFSET));
    return vpm_field16(words[1], 6) == ethertype;
}

VPM_INLINE int vpm_observe_plain_leaving(vpm_skb *skb, struct vpm_stage *stage)
{
    __u64 words[2 + (VPM_IPV6_BYTES + VPM_HEAD_BYTES) / 8];
    struct vpm_frame frame = {
        .access = VPM_SKB_PEEKED,
        .context = skb,
        .data = (__u8 *)(words + 1),
        .length = vpm_skb_length(skb),
    };

    if (vpm_skb_ethertype(skb) == VPM_ETHERTYPE_IPV4)
        return vpm_peek(&frame, words, VPM_IPV4_BYTES, VPM_ETHERTYPE_IPV4) &&
               vpm_observe_ipv4(&frame, VPM_ETHERNET_BYTES, stage);
    return vpm_peek(&frame, words, VPM_IPV6_BYTES, VPM_ETHERTYPE_IPV6) &&
           vpm_observe_ipv6(&frame, VPM_ETHERNET_BYTES, stage);
}

VPM_INLINE void vpm_observe_leaving(vpm_skb *skb)
{
    /* A veth with a full ring refuses a packet that it has already made its peer's, and is given
     * it again. */
    if (vpm_unlikely(VPM_FIELD(void *, skb->buffer, SKB_DEVICE) != skb->device))
        return;
    struct vpm_stage *stage = vpm_stage(VPM_OUT);

    if (stage && vpm_enter(stage) &&
        (vpm_skb_segment_size(skb) || !vpm_observe_plain_leaving(skb, stage)))
        vpm_observe_any_skb(skb, stage);
}
