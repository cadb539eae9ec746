/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet's path: the longest matching prefix of each address. */
#pragma once

#include "layout.h"
#include "prefix.h"
#include "symbols.h"

/* In place of a /24's length in the flat table: it holds longer prefixes, so ask the trie. */
#define VPM_LONGER_INSIDE 0xff

VPM_INLINE __u64 vpm_classify4(__u32 address)
{
    __u64 index = address;
    vpm_opaque(index);
    __u64 length = ((__u8 *)VPM_POINTER(LENGTHS))[index >> 8 & 0xffffff];

    if (vpm_unlikely(length == VPM_LONGER_INSIDE)) {
        __u32 key[2] = {32, __builtin_bswap32(address)};
        __u8 *longer = bpf_map_lookup_elem(VPM_POINTER(TRIE4), key);
        length = longer ? *longer : 0;
    }
    return vpm_code4(address, length);
}

VPM_INLINE __u64 vpm_classify6(const struct vpm_packet *packet, enum vpm_end end)
{
    /* The key starts with a 32-bit length, in the upper half of the first word. */
    __u64 key[3] = {128ULL << 32, packet->addresses[2 * end], packet->addresses[2 * end + 1]};
    __u8 *length = bpf_map_lookup_elem(VPM_POINTER(TRIE6), (__u8 *)key + 4);

    return vpm_code6(vpm_address6_high(packet, end), vpm_address6_low(packet, end),
                     length ? *length : 0);
}

VPM_INLINE struct vpm_path vpm_classify(const struct vpm_packet *packet)
{
    if (!VPM_NUMBER(HAS_TABLE))
        return (struct vpm_path){vpm_default_code(packet, VPM_SOURCE),
                                 vpm_default_code(packet, VPM_DESTINATION)};
    if (packet->version == 4)
        return (struct vpm_path){vpm_classify4(vpm_address4(packet, VPM_SOURCE)),
                                 vpm_classify4(vpm_address4(packet, VPM_DESTINATION))};
    return (struct vpm_path){vpm_classify6(packet, VPM_SOURCE),
                             vpm_classify6(packet, VPM_DESTINATION)};
}
