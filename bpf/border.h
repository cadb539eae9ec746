/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet's kind, by the router's addresses. For most packets, one comparison and two bits settle
 * it. */
#pragma once

#include "apart.h"
#include "layout.h"
#include "symbols.h"

#define VPM_MAC_BITS 0xffffffffffffULL
#define VPM_MAC_BYTES 6

VPM_INLINE __u64 vpm_bit(const __u8 *bits, __u64 index)
{
    vpm_opaque(index);
    return bits[index >> 3 & 0x1fff] >> (index & 7) & 1;
}

VPM_INLINE __u64 vpm_first_pair(const struct vpm_packet *packet, enum vpm_end end)
{
    return packet->version == 4 ? packet->addresses[0] >> 32 * end : packet->addresses[2 * end];
}

VPM_INLINE __u64 vpm_last_pair(const struct vpm_packet *packet, enum vpm_end end)
{
    return packet->version == 4 ? packet->addresses[0] >> (32 * end + 16)
                                : packet->addresses[2 * end + 1] >> 48;
}

VPM_INLINE int vpm_is_router_mac(__u64 mac)
{
    return bpf_map_lookup_elem(VPM_POINTER(MACS), &mac) != 0;
}

VPM_INLINE int vpm_is_skb(const struct vpm_frame *frame)
{
    return frame->access == VPM_SKB_COPY || frame->access == VPM_SKB_PEEKED;
}

/* A device's tap also hears what one of its macvlans sends to another. */
VPM_INLINE int vpm_is_foreign(const struct vpm_frame *frame, __u64 to_mac)
{
    __u64 from_mac = 0;

    if (!vpm_is_router_mac(to_mac))
        return 1;
    return vpm_is_skb(frame) &&
           !bpf_skb_load_bytes(frame->context, VPM_MAC_BYTES, &from_mac, VPM_MAC_BYTES) &&
           vpm_is_router_mac(from_mac);
}

VPM_INLINE enum vpm_owner vpm_owner(const struct vpm_packet *packet, enum vpm_end end)
{
    const struct vpm_border *border = VPM_POINTER(BORDER);

    if (!vpm_bit(border->last_pairs, vpm_last_pair(packet, end)))
        return VPM_NOBODY;
    struct vpm_address_key key = {8 * sizeof key.version + 128, packet->version};
    if (packet->version == 4) {
        key.address[0] = (__u32)(packet->addresses[0] >> 32 * end);
    } else {
        key.address[0] = packet->addresses[2 * end];
        key.address[1] = packet->addresses[2 * end + 1];
    }
    const __u32 *owner = bpf_map_lookup_elem(VPM_POINTER(ADDRESSES), &key);
    return owner ? *owner : VPM_NOBODY;
}

/* Whether it came in by another interface, and now leaves. */
VPM_INLINE int vpm_is_forwarded(const struct __sk_buff *skb)
{
    return skb->ingress_ifindex && skb->ingress_ifindex != skb->ifindex;
}

VPM_INLINE enum vpm_kind vpm_kind(const struct vpm_frame *frame, const struct vpm_stage *stage,
                                  const struct vpm_packet *packet)
{
    const struct vpm_border *border = VPM_POINTER(BORDER);
    __u64 to_mac = frame->to_mac;
    __u64 other_mac = (to_mac ^ border->mac) & border->mac_masks[stage->batch.direction & 1];

    if (vpm_likely(!(other_mac | vpm_bit(border->first_pairs, vpm_first_pair(packet, VPM_SOURCE)) |
                     vpm_bit(border->first_pairs, vpm_first_pair(packet, VPM_DESTINATION)))))
        return VPM_TRANSIT;
    if (vpm_is_group_mac(to_mac) || vpm_is_local(packet))
        return VPM_LOCAL;
    if (other_mac && vpm_is_foreign(frame, to_mac & VPM_MAC_BITS))
        return VPM_FOREIGN;
    if (vpm_owner(packet, VPM_DESTINATION))
        return VPM_OWN;
    enum vpm_owner owner = vpm_owner(packet, VPM_SOURCE);
    /* NAT has put this machine's address on a packet in transit. */
    if (owner == VPM_MACHINE && vpm_is_skb(frame) && vpm_is_forwarded(frame->context))
        return VPM_TRANSIT;
    return owner ? VPM_OWN : VPM_TRANSIT;
}
