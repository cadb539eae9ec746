/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Reports a super-packet segment by segment. The verifier walks every turn of a loop, so a short
 * loop calls itself: 32 tail calls cover 512 KB, the largest super-packet, in 536-byte segments. */
#pragma once

#include "observe.h"
#include "site.h"
#include "segment.h"

#define VPM_SEGMENTS_PER_CALL 32
/* The word of the packet's scratch space that tells the next program whose stage to take. */
#define VPM_CB_DIRECTION 0
/* All of a VXLAN header but its network's number, and what those bits hold. */
#define VPM_VXLAN_FIXED_BITS 0xff000000ffffffffULL
#define VPM_VXLAN_HEADER 0x08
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
    else if (port != VPM_PORT_VXLAN && port != VPM_PORT_VXLAN_LINUX &&
             (whole->head[1] & VPM_VXLAN_FIXED_BITS) != VPM_VXLAN_HEADER)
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

/* How the segments on the wire may differ from those that vpm_segment makes, or 0. */
VPM_INLINE __u64 vpm_segment_doubt(struct __sk_buff *skb, const struct vpm_packet *whole)
{
    __u64 merging = ((struct vpm_border *)VPM_POINTER(BORDER))->merging;
    int hashes_id = whole->version == 4 &&
                    (whole->protocol != VPM_TCP ||
                     (VPM_NUMBER(DIGEST_VERSION) == 1 && !vpm_has_loose_id(whole)));

    /* Forwarded TCP leaves with the IDs that GRO found. Anything else gets rising ones. */
    if (skb->pkt_type == VPM_PACKET_OUTGOING)
        merging = whole->protocol == VPM_TCP && skb->ingress_ifindex ? VPM_MERGES_GRO : 0;
    if (merging == VPM_MERGES_LRO)
        return VPM_DOUBT_MERGED;
    return merging == VPM_MERGES_GRO && hashes_id ? VPM_DOUBT_MERGED_IDS : 0;
}

VPM_INLINE void vpm_plan_split(struct __sk_buff *skb, const struct vpm_frame *frame,
                               struct vpm_stage *stage)
{
    struct vpm_split *split = &stage->split;
    __u64 header = vpm_segment_header(&split->whole), segments = skb->gso_segs, doubt = 0;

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
        doubt = VPM_DOUBT_MERGED;
    } else if (split->count > 1 && (doubt = vpm_segment_doubt(skb, &split->whole))) {
        stage->counters[VPM_COUNT_GUESSED_SEGMENTS] += split->count;
    }
    /* Format 1 has one way to doubt a single path: packets without digests. */
    if (VPM_NUMBER(DIGEST_VERSION) > 1)
        split->marks |= doubt;
    else if (doubt)
        header = 0;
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

VPM_INLINE void vpm_start_split(const struct vpm_frame *frame, struct vpm_stage *stage,
                                const struct vpm_packet *whole)
{
    struct __sk_buff *skb = frame->context;

    stage->split.whole = *whole;
    /* After GSO_PARTIAL, the headers give the length of one segment. */
    stage->split.whole.length = frame->length - whole->offset;
    stage->split.marks = vpm_kind(frame, stage, whole);
    stage->split.path = vpm_classify(whole);
    stage->split.next = stage->split.count = 0;
    skb->cb[VPM_CB_DIRECTION] = stage->batch.direction;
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
            digest = vpm_keyed_digest(&segment);
        vpm_report(skb, stage, split->path, digest, split->marks);
        if (++split->next >= split->count)
            return vpm_leave(stage);
        /* A nanosecond apart, so that sorting by time keeps the wire's order. */
        stage->time_ns++;
    }
    vpm_continue_split(skb, stage);
}
