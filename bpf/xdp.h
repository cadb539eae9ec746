/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Ingress, in the driver. */
#pragma once

#include "observe.h"

/* Nearly every frame is IP behind at most one tag, with its headers in the first buffer. */
VPM_INLINE int vpm_parse_common(const struct vpm_frame *frame, struct vpm_packet *packet)
{
    __u64 offset = VPM_ETHERNET_BYTES, word;

    if (!vpm_load(frame, offset - 2, &word, 8))
        return 0;
    if (vpm_field16(word, 0) == VPM_ETHERTYPE_VLAN) {
        word >>= 32;
        offset += 4;
    }
    if (vpm_field16(word, 0) == VPM_ETHERTYPE_IPV4)
        return vpm_parse_ipv4(frame, offset, packet) == VPM_IP;
    if (vpm_field16(word, 0) == VPM_ETHERTYPE_IPV6)
        return vpm_parse_ipv6(frame, offset, packet) == VPM_IP;
    return 0;
}

VPM_INLINE void vpm_observe_xdp(struct xdp_md *context)
{
    struct vpm_stage *stage = vpm_stage(VPM_IN);
    if (!stage || !vpm_enter(stage))
        return;

    struct vpm_frame frame = {
        .access = VPM_XDP_DIRECT,
        .context = context,
        .length = bpf_xdp_get_buff_len(context),
    };
    frame.data = (__u8 *)(long)context->data;
    frame.data_end = (__u8 *)(long)context->data_end;

    struct vpm_packet packet = {};
    enum vpm_result result = VPM_IP;
    if (vpm_unlikely(!vpm_parse_common(&frame, &packet))) {
        frame.access = VPM_XDP_COPY;
        result = vpm_parse_ethernet(&frame, &packet);
    }
    vpm_observe(context, stage, result, &packet);
}
