/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Ingress, in the driver. */
#pragma once

#include "observe.h"
#include "site.h"

/* Nearly every frame is one buffer of IP without options, behind at most one tag. Each such kind
 * gets its own copy of the code, from which the compiler removes every case that cannot arise. */
VPM_INLINE int vpm_observe_plain(struct xdp_md *context, struct vpm_stage *stage)
{
    struct vpm_frame frame = {
        .access = VPM_XDP_DIRECT,
        .context = context,
        .data = (__u8 *)(long)context->data,
        .data_end = (__u8 *)(long)context->data_end,
    };
    __u64 offset = VPM_ETHERNET_BYTES, word;

    frame.length = frame.data_end - frame.data;
    if (!vpm_load(&frame, offset - 2, &word, 8) || !vpm_load(&frame, 0, &frame.to_mac, 8))
        return 0;
    if (vpm_likely(vpm_field16(word, 0) == VPM_ETHERTYPE_IPV4))
        return vpm_observe_ipv4(&frame, offset, stage);
    if (vpm_field16(word, 0) == VPM_ETHERTYPE_VLAN) {
        word >>= 32;
        offset += 4;
    }
    if (vpm_field16(word, 0) == VPM_ETHERTYPE_IPV4)
        return vpm_observe_ipv4(&frame, offset, stage);
    return vpm_field16(word, 0) == VPM_ETHERTYPE_IPV6 && vpm_observe_ipv6(&frame, offset, stage);
}

VPM_INLINE __u64 vpm_xdp_mac(struct xdp_md *context, __u32 offset)
{
    __u64 mac = 0;

    bpf_xdp_load_bytes(context, offset, &mac, VPM_MAC_BYTES);
    return mac;
}

VPM_INLINE void vpm_observe_xdp(struct xdp_md *context)
{
    __u64 direction = VPM_IN;
    if (vpm_unlikely(VPM_NUMBER(MIRROR)))
        direction = vpm_mirrored_direction(vpm_xdp_mac(context, VPM_MAC_BYTES));
    struct vpm_stage *stage = vpm_stage(direction);
    if (!stage || !vpm_enter(stage) || vpm_likely(vpm_observe_plain(context, stage)))
        return;

    struct vpm_frame frame = {
        .access = VPM_XDP_COPY,
        .context = context,
        .length = bpf_xdp_get_buff_len(context),
        .to_mac = vpm_xdp_mac(context, 0),
    };
    struct vpm_packet packet = {};
    vpm_observe(&frame, stage, vpm_parse_ethernet(&frame, &packet), &packet);
}
