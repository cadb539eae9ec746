/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Prefix codes, as vpm/protocol/records.py defines them. Addresses here are in host order. */
#pragma once

#include "parse.h"

#define VPM_DEFAULT_LENGTH4 24
#define VPM_DEFAULT_LENGTH6 48
#define VPM_IPV6_LENGTH_BASE 64
#define VPM_CODE_BITS 56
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

VPM_INLINE __u64 vpm_first_bits(__u64 word, __u64 bits)
{
    return bits >= 64 ? word : word & ~(~0ULL >> bits);
}

/* Beyond /56 the address does not fit, and the top 56 bits of a multiplicative hash stand in. */
VPM_INLINE __u64 vpm_code6(__u64 high, __u64 low, __u64 length)
{
    __u64 bits = vpm_first_bits(high, length);

    if (vpm_unlikely(length > VPM_CODE_BITS)) {
        const __u64 odd = 0x9e3779b97f4a7c15ULL;
        bits *= odd;
        bits = (bits ^ bits >> 32) * odd;
        bits ^= length > 64 ? vpm_first_bits(low, length - 64) : 0;
        bits = (bits ^ bits >> 32) * odd;
        bits = (bits ^ bits >> 32) * odd;
    }
    return (VPM_IPV6_LENGTH_BASE + length) << VPM_CODE_BITS | bits >> 8;
}

/* The code of one end of the packet's path when there is no prefix table. */
VPM_INLINE __u64 vpm_default_code(const struct vpm_packet *packet, enum vpm_end end)
{
    if (packet->version == 4)
        return vpm_code4(vpm_address4(packet, end), VPM_DEFAULT_LENGTH4);
    return vpm_code6(vpm_address6_high(packet, end), 0, VPM_DEFAULT_LENGTH6);
}
