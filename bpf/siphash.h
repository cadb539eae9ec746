/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* SipHash-1-3 (Aumasson and Bernstein), fed one little-endian word at a time. */
#pragma once

#include "base.h"

struct vpm_siphash {
    __u64 v0, v1, v2, v3;
};

/* The 16 bytes of the key, as they lie in memory. */
struct vpm_key {
    __u64 k0, k1;
};

VPM_INLINE __u64 vpm_rotate(__u64 word, int bits)
{
    return word << bits | word >> (64 - bits);
}

VPM_INLINE void vpm_siphash_round(struct vpm_siphash *s)
{
    s->v0 += s->v1;
    s->v2 += s->v3;
    s->v1 = vpm_rotate(s->v1, 13) ^ s->v0;
    s->v3 = vpm_rotate(s->v3, 16) ^ s->v2;
    s->v0 = vpm_rotate(s->v0, 32) + s->v3;
    s->v2 += s->v1;
    s->v3 = vpm_rotate(s->v3, 21) ^ s->v0;
    s->v1 = vpm_rotate(s->v1, 17) ^ s->v2;
    s->v2 = vpm_rotate(s->v2, 32);
}

VPM_INLINE struct vpm_siphash vpm_siphash_start(struct vpm_key key)
{
    return (struct vpm_siphash){
        key.k0 ^ 0x736f6d6570736575ULL,
        key.k1 ^ 0x646f72616e646f6dULL,
        key.k0 ^ 0x6c7967656e657261ULL,
        key.k1 ^ 0x7465646279746573ULL,
    };
}

VPM_INLINE void vpm_siphash_add(struct vpm_siphash *s, __u64 word)
{
    s->v3 ^= word;
    vpm_siphash_round(s);
    s->v0 ^= word;
}

/* `tail` is the message's last 0 to 7 bytes, and `size` its whole size in bytes. */
VPM_INLINE __u64 vpm_siphash_finish(struct vpm_siphash *s, __u64 tail, __u64 size)
{
    vpm_siphash_add(s, tail | size << 56);
    s->v2 ^= 0xff;
    vpm_siphash_round(s);
    vpm_siphash_round(s);
    vpm_siphash_round(s);
    return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}
