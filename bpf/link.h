/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Finds the IP header behind Ethernet, VLAN tags, PPPoE and MPLS labels. */
#pragma once

#include "frame.h"

#define VPM_ETHERNET_BYTES 14
#define VPM_CONTROL_WORD_BYTES 4
#define VPM_MAX_TAGS 4
#define VPM_MAX_LABELS 12

enum vpm_ethertype {
    VPM_ETHERTYPE_IPV4 = 0x0800,
    VPM_ETHERTYPE_IPV6 = 0x86dd,
    VPM_ETHERTYPE_VLAN = 0x8100,
    VPM_ETHERTYPE_QINQ = 0x88a8,
    VPM_ETHERTYPE_OLD_QINQ = 0x9100,
    VPM_ETHERTYPE_MPLS = 0x8847,
    VPM_ETHERTYPE_MPLS_MULTICAST = 0x8848,
    VPM_ETHERTYPE_PPPOE = 0x8864,
    /* Values below 0x600 are 802.3 lengths and those above 16 bits are ours. */
    VPM_ETHERTYPE_OTHER = 0,
    VPM_ETHERTYPE_BROKEN = 0x10000,
};

VPM_INLINE __u32 vpm_ethertype_of_ethernet(const struct vpm_frame *frame)
{
    __u64 word = 0;
    if (!vpm_load(frame, VPM_ETHERNET_BYTES - 2, &word, 2))
        return VPM_ETHERTYPE_BROKEN;
    return vpm_field16(word, 0);
}

VPM_INLINE __u32 vpm_ethertype_of_first_byte(__u8 byte)
{
    if (byte >> 4 == 4)
        return VPM_ETHERTYPE_IPV4;
    return byte >> 4 == 6 ? VPM_ETHERTYPE_IPV6 : VPM_ETHERTYPE_OTHER;
}

/* Where no header names the protocol, IP's version field does. */
VPM_INLINE __u32 vpm_ethertype_of_version(const struct vpm_frame *frame, __u64 offset)
{
    __u64 word = 0;
    if (!vpm_load(frame, offset, &word, 2))
        return VPM_ETHERTYPE_BROKEN;
    return vpm_ethertype_of_first_byte(word);
}

VPM_INLINE __u32 vpm_ethertype_of_ppp(__u32 protocol)
{
    if (protocol == 0x0021)
        return VPM_ETHERTYPE_IPV4;
    if (protocol == 0x0057)
        return VPM_ETHERTYPE_IPV6;
    return protocol == 0x0281 || protocol == 0x0283 ? VPM_ETHERTYPE_MPLS : VPM_ETHERTYPE_OTHER;
}

VPM_INLINE int vpm_is_tag(__u32 ethertype)
{
    return ethertype == VPM_ETHERTYPE_VLAN || ethertype == VPM_ETHERTYPE_QINQ ||
           ethertype == VPM_ETHERTYPE_OLD_QINQ;
}

VPM_INLINE __u32 vpm_skip_tags(const struct vpm_frame *frame, __u64 *offset, __u32 ethertype)
{
    for (int tags = 0; tags < VPM_MAX_TAGS && vpm_is_tag(ethertype); tags++) {
        __u64 word = 0;
        if (!vpm_load(frame, *offset, &word, 4))
            return VPM_ETHERTYPE_BROKEN;
        ethertype = vpm_field16(word, 2);
        *offset += 4;
    }
    return ethertype;
}

/* MPLS does not name its payload, so the first four bits decide: IP's version, or 0 for the control
 * word of an Ethernet pseudowire (RFC 4385). */
VPM_INLINE __u32 vpm_skip_pseudowire(const struct vpm_frame *frame, __u64 *offset)
{
    __u64 word = 0;

    if (!vpm_load(frame, *offset, &word, 2))
        return VPM_ETHERTYPE_BROKEN;
    if (word & 0xf0)
        return vpm_ethertype_of_first_byte(word);
    *offset += VPM_CONTROL_WORD_BYTES + VPM_ETHERNET_BYTES;
    if (!vpm_load(frame, *offset - 2, &word, 2))
        return VPM_ETHERTYPE_BROKEN;
    return vpm_skip_tags(frame, offset, vpm_field16(word, 0));
}

/* Moves `offset` past every header that a router may add or strip; returns what follows them. */
VPM_INLINE __u32 vpm_skip_link(const struct vpm_frame *frame, __u64 *offset, __u32 ethertype)
{
    __u64 word = 0;

    ethertype = vpm_skip_tags(frame, offset, ethertype);
    if (ethertype == VPM_ETHERTYPE_PPPOE) {
        if (!vpm_load(frame, *offset, &word, 8))
            return VPM_ETHERTYPE_BROKEN;
        /* PPP may compress its protocol field to one byte, which is then odd. */
        int compressed = word >> 48 & 1;
        ethertype = vpm_ethertype_of_ppp(compressed ? word >> 48 & 0xff : vpm_field16(word, 6));
        *offset += compressed ? 7 : 8;
    }
    if (ethertype != VPM_ETHERTYPE_MPLS && ethertype != VPM_ETHERTYPE_MPLS_MULTICAST)
        return ethertype;
    for (int labels = 0; labels < VPM_MAX_LABELS; labels++) {
        if (!vpm_load(frame, *offset, &word, 4))
            return VPM_ETHERTYPE_BROKEN;
        *offset += 4;
        int bottom_of_stack = word >> 16 & 1;
        if (bottom_of_stack)
            return vpm_skip_pseudowire(frame, offset);
    }
    return VPM_ETHERTYPE_OTHER;
}
