/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* What ingress and egress both do with a parsed frame. */
#pragma once

#include "batch.h"
#include "border.h"
#include "classify.h"
#include "digest.h"

VPM_INLINE __u64 vpm_keyed_digest(struct vpm_packet *packet)
{
    if (VPM_NUMBER(DIGEST_VERSION) > 1)
        vpm_blank_version2(packet);
    return vpm_digest((struct vpm_key){VPM_NUMBER(KEY0), VPM_NUMBER(KEY1)}, packet);
}

VPM_INLINE void vpm_observe(const struct vpm_frame *frame, struct vpm_stage *stage,
                            enum vpm_result result, struct vpm_packet *packet)
{
    if (vpm_likely(result == VPM_IP)) {
        /* First, so that the table's cache misses overlap with the hashing. */
        struct vpm_path path = vpm_classify(packet);
        __u64 digest = vpm_keyed_digest(packet);
        __u64 marks = vpm_kind(frame, stage, packet);
        if (vpm_unlikely(vpm_is_fragment(packet)))
            marks |= VPM_DOUBT_FRAGMENTS;
        vpm_report(frame->context, stage, path, digest, marks);
    } else if (result == VPM_NOT_IP) {
        stage->counters[VPM_COUNT_NOT_IP]++;
    } else {
        stage->counters[VPM_COUNT_MALFORMED]++;
    }
    vpm_leave(stage);
}

/* These two take only plain packets. False, with nothing done, for any other. */
VPM_INLINE int vpm_observe_ipv4(const struct vpm_frame *frame, __u64 offset,
                                struct vpm_stage *stage)
{
    struct vpm_packet packet;

    if (vpm_unlikely(vpm_parse_ipv4(frame, offset, &packet) != VPM_IP || vpm_is_fragment(&packet)))
        return 0;
    /* No change, but the compiler then leaves out every later test for a fragment. */
    packet.fragment &= ~VPM_IPV4_FRAGMENT_BITS;
    vpm_observe(frame, stage, VPM_IP, &packet);
    return 1;
}

VPM_INLINE int vpm_observe_ipv6(const struct vpm_frame *frame, __u64 offset,
                                struct vpm_stage *stage)
{
    struct vpm_packet packet;

    if (!vpm_parse_ipv6_header(frame, offset, &packet) || vpm_is_extension(packet.protocol) ||
        vpm_parse_head(frame, &packet) != VPM_IP)
        return 0;
    vpm_observe(frame, stage, VPM_IP, &packet);
    return 1;
}
