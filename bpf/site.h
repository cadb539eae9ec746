/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Which frames a tap counts, and in which direction. The traffic of a VLAN or macvlan device is
 * picked out of that of the device below it. */
#pragma once

#include "border.h"

#define VPM_PACKET_OUTGOING 4
#define VPM_VLAN_ID_BITS 0x0fff
#define VPM_UNHEARD VPM_DIRECTIONS

/* TAGS holds up to two, the outer in its low half, each as its ethertype << 16 | its id. The outer
 * one may be beside the frame, as the NIC takes and gives it. */
VPM_INLINE int vpm_has_tags(struct __sk_buff *skb)
{
    __u64 wanted = VPM_NUMBER(TAGS), offset = 2 * VPM_MAC_BYTES;

    if (wanted && skb->vlan_present) {
        __u32 ethertype = __builtin_bswap16(skb->vlan_proto);
        if ((ethertype << 16 | (skb->vlan_tci & VPM_VLAN_ID_BITS)) != (__u32)wanted)
            return 0;
        wanted >>= 32;
    }
    for (int tags = 0; tags < 2 && wanted; tags++, wanted >>= 32, offset += 4) {
        __u32 tag;
        if (bpf_skb_load_bytes(skb, offset, &tag, sizeof tag) ||
            (__builtin_bswap32(tag) & (0xffff0000 | VPM_VLAN_ID_BITS)) != (__u32)wanted)
            return 0;
    }
    return 1;
}

VPM_INLINE __u64 vpm_skb_mac(struct __sk_buff *skb, __u32 offset)
{
    __u64 mac = 0;

    bpf_skb_load_bytes(skb, offset, &mac, VPM_MAC_BYTES);
    return mac;
}

VPM_INLINE int vpm_is_from_site(struct __sk_buff *skb)
{
    __u64 mac = VPM_NUMBER(SITE_MAC);

    return vpm_has_tags(skb) && (!mac || vpm_skb_mac(skb, VPM_MAC_BYTES) == mac);
}

/* On a mirror port every frame arrives, and those that the router sent were on their way out. */
VPM_INLINE __u64 vpm_mirrored_direction(__u64 from_mac)
{
    return vpm_is_router_mac(from_mac & VPM_MAC_BITS) ? VPM_OUT : VPM_IN;
}

VPM_INLINE int vpm_is_for_site(struct __sk_buff *skb)
{
    __u64 mac = VPM_NUMBER(SITE_MAC), to_mac = mac ? vpm_skb_mac(skb, 0) : 0;

    return vpm_has_tags(skb) && (to_mac == mac || vpm_is_group_mac(to_mac));
}

VPM_INLINE __u64 vpm_tap_direction(struct __sk_buff *skb)
{
    __u64 hears = VPM_NUMBER(HEARS);

    if (skb->pkt_type == VPM_PACKET_OUTGOING)
        return hears & VPM_HEARS_EGRESS && vpm_is_from_site(skb) ? VPM_OUT : VPM_UNHEARD;
    if (hears & VPM_HEARS_SIBLINGS)
        return !vpm_is_group_mac(vpm_skb_mac(skb, 0)) && vpm_is_from_site(skb) ? VPM_OUT
                                                                               : VPM_UNHEARD;
    if (!(hears & VPM_HEARS_INGRESS) || !vpm_is_for_site(skb))
        return VPM_UNHEARD;
    return VPM_NUMBER(MIRROR) ? vpm_mirrored_direction(vpm_skb_mac(skb, VPM_MAC_BYTES)) : VPM_IN;
}
