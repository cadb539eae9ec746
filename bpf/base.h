/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Types and attributes that mean the same under BCC (VPM_KERNEL) and in user-space C. */
#pragma once

#include <linux/types.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "VPM reads packets as little-endian words"
#endif

#define VPM_INLINE static inline __attribute__((always_inline))
#define vpm_likely(condition) __builtin_expect(!!(condition), 1)
#define vpm_unlikely(condition) __builtin_expect(!!(condition), 0)

/* A 16-bit field in network order, given the little-endian word that holds it and its offset. */
VPM_INLINE __u32 vpm_field16(__u64 word, int offset)
{
    return __builtin_bswap16((__u16)(word >> 8 * offset));
}

/* Ones in the first `size` bytes of a word. */
VPM_INLINE __u64 vpm_first_bytes(__u64 size)
{
    return size >= 8 ? ~0ULL : (1ULL << 8 * size) - 1;
}
