/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Prefix codes, as vpm/protocol/records.py defines them. Addresses here are in host order. */
#pragma once

#include "parse.h"

#define VPM_DEFAULT_LENGTH4 24
#define VPM_DEFAULT_LENGTH6 48
#define VPM_IPV6_LENGTH_BASE 64
#define VPM_CODE_BITS 56
/* In place of a /24's or a /48's length: it holds longer prefixes, so search for them. */
#define VPM_LONGER_INSIDE 0xff
#define VPM_OVERFLOW_CODE (0xffULL << VPM_CODE_BITS)

enum vpm_end { VPM_SOURCE, VPM_DESTINATION };

VPM_INLINE __u32 vpm_address4(const struct vpm_packet *packet, enum vpm_end end)
{
    return __builtin_bswap32((__u32)(packet->addresses[0] >> 32 * end));
}

VPM_INLINE __u64 vpm_address6_high(const struct vpm_packet *packet, enum vpm_end end)
{
    return __builtin_bswap64(packet->addresses[2 * end]);
}

VPM_INLINE __u64 vpm_address6_low(const struct vpm_packet *packet, enum vpm_end end)
{
    return __builtin_bswap64(packet->addresses[2 * end + 1]);
}

VPM_INLINE __u64 vpm_code4(__u32 address, __u64 length)
{
    return length << VPM_CODE_BITS | (address & ~(0xffffffffULL >> length));
}

/* Only up to /56. The code of a longer prefix is a hash, which its table supplies. */
VPM_INLINE __u64 vpm_code6(__u64 high, __u64 length)
{
    return (VPM_IPV6_LENGTH_BASE + length) << VPM_CODE_BITS | (high & ~(~0ULL >> length)) >> 8;
}

/* The code of one end of the packet's path when there is no prefix table. */
VPM_INLINE __u64 vpm_default_code(const struct vpm_packet *packet, enum vpm_end end)
{
    if (packet->version == 4)
        return vpm_code4(vpm_address4(packet, end), VPM_DEFAULT_LENGTH4);
    return vpm_code6(vpm_address6_high(packet, end), VPM_DEFAULT_LENGTH6);
}
