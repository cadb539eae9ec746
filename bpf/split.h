/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Reports a super-packet segment by segment. The verifier walks every turn of a loop, so a short
 * loop calls itself: 32 tail calls cover 512 KB, the largest super-packet, in 536-byte segments. */
#pragma once

#include "observe.h"
#include "segment.h"

#define VPM_SEGMENTS_PER_CALL 32
#define VPM_PORT_VXLAN 4789
#define VPM_PORT_VXLAN_LINUX 8472
#define VPM_PORT_GENEVE 6081

/* In a UDP tunnel the segment size is the inner packet's, and its headers repeat too. */
VPM_INLINE __u64 vpm_tunnel_header(const struct vpm_frame *frame, const struct vpm_packet *whole)
{
    __u32 port = vpm_field16(whole->head[0], 2), ethertype, protocol;
    __u64 header = VPM_UDP_BYTES + 8 + VPM_ETHERNET_BYTES, words[2];

    if (port == VPM_PORT_GENEVE)
        header += (whole->head[1] & 0x3f) * 4;
    else if (port != VPM_PORT_VXLAN && port != VPM_PORT_VXLAN_LINUX)
        return VPM_UDP_BYTES;
    if (!vpm_load(frame, whole->offset + header - 2, words, 8))
        return 0;
    ethertype = vpm_field16(words[0], 0);
    if (vpm_is_tag(ethertype)) {
        ethertype = vpm_field16(words[0], 4);
        header += 4;
    }
    if (!vpm_load(frame, whole->offset + header, words, 16))
        return 0;
    if (ethertype == VPM_ETHERTYPE_IPV4) {
        protocol = words[1] >> 8 & 0xff;
        header += (words[0] & 0x0f) * 4;
    } else if (ethertype == VPM_ETHERTYPE_IPV6) {
        protocol = words[0] >> 48 & 0xff;
        header += VPM_IPV6_BYTES;
    } else {
        return VPM_UDP_BYTES;
    }
    if (protocol == VPM_UDP)
        return header + VPM_UDP_BYTES;
    if (protocol != VPM_TCP || !vpm_load(frame, whole->offset + header + 8, words, 8))
        return 0;
    return header + vpm_tcp_header_bytes(words[0]);
}

VPM_INLINE void vpm_plan_split(struct __sk_buff *skb, const struct vpm_frame *frame,
                               struct vpm_stage *stage)
{
    struct vpm_split *split = &stage->split;
    __u64 header = vpm_segment_header(&split->whole), segments = skb->gso_segs;

    if (header == VPM_UDP_BYTES)
        header = vpm_tunnel_header(frame, &split->whole);
    split->size = skb->gso_size;
    split->count = 0;
    if (header && header < split->whole.length)
        split->count = vpm_segment_count(&split->whole, header, split->size);
    /* Some other encapsulation. The kernel's count stands, and the segments get no digest. It has
     * none yet for a packet from a virtual machine. */
    if (!split->count || (segments && segments != split->count)) {
        header = 0;
        split->count = segments ? segments : 1;
        stage->counters[VPM_COUNT_UNSPLIT_SEGMENTS] += split->count;
    }
    split->header = header;
    stage->counters[VPM_COUNT_SUPER_PACKETS]++;
}

/* Returns only if no tail call is left, which takes segments of a few bytes. */
VPM_INLINE void vpm_continue_split(struct __sk_buff *skb, struct vpm_stage *stage)
{
    ((long (*)(void *, void *, __u32))BPF_FUNC_tail_call)(skb, VPM_POINTER(NEXT), 0);
    __u64 left = stage->split.count ? stage->split.count - stage->split.next : 1;
    vpm_overflow(stage, vpm_spill_epoch(stage, left), left, 0);
    vpm_leave(stage);
}

VPM_INLINE void vpm_start_split(struct __sk_buff *skb, struct vpm_stage *stage,
                                const struct vpm_packet *whole)
{
    stage->split.whole = *whole;
    stage->split.path = vpm_classify(whole);
    stage->split.next = stage->split.count = 0;
    vpm_continue_split(skb, stage);
}

VPM_INLINE void vpm_split_some(struct __sk_buff *skb, struct vpm_stage *stage)
{
    struct vpm_frame frame = {.access = VPM_SKB_COPY, .context = skb, .length = skb->len};
    struct vpm_split *split = &stage->split;

    if (!split->count)
        vpm_plan_split(skb, &frame, stage);
#pragma nounroll
    for (int turn = 0; turn < VPM_SEGMENTS_PER_CALL; turn++) {
        struct vpm_packet segment;
        __u64 digest = 0;
        if (split->header &&
            vpm_segment(&frame, &split->whole, split->header, split->size, split->next, &segment))
            digest = vpm_digest(vpm_digest_key(), &segment);
        vpm_report(skb, stage, split->path, digest);
        if (++split->next >= split->count)
            return vpm_leave(stage);
        /* A nanosecond apart, so that sorting by time keeps the wire's order. */
        stage->time_ns++;
    }
    vpm_continue_split(skb, stage);
}
