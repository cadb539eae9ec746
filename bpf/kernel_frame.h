/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* frame.h for the kernel. `access` is a constant wherever these functions are inlined. */
#pragma once

#include "symbols.h"

enum vpm_access {
    VPM_XDP_DIRECT, /* the fastest, but reaches only the first buffer of a frame */
    VPM_XDP_COPY,
    VPM_SKB_COPY,
    VPM_SKB_PEEKED, /* `data` is a copy of the first bytes, read only at constant offsets */
};

/* Where that copy starts, so that the IP header is aligned. */
#define VPM_PEEK_OFFSET 6

struct vpm_frame {
    enum vpm_access access;
    void *context;
    __u8 *data, *data_end;
    __u64 length;
    __u64 to_mac; /* the word that starts with the destination, or 0 without Ethernet */
};

VPM_INLINE int vpm_copy(const struct vpm_frame *frame, __u64 offset, __u64 *words, __u64 size)
{
    if (frame->access == VPM_SKB_COPY)
        return !bpf_skb_load_bytes(frame->context, offset, words, size);
    return !bpf_xdp_load_bytes(frame->context, offset, words, size);
}

VPM_INLINE int vpm_only_plain(const struct vpm_frame *frame)
{
    return frame->access == VPM_XDP_DIRECT || frame->access == VPM_SKB_PEEKED;
}

/* The verifier cannot know that a length's sign bit is 0, so it forgets what it knew of `value`. */
VPM_INLINE __u64 vpm_blur(const struct vpm_frame *frame, __u64 value)
{
    __s64 zero = frame->length << 32;
    vpm_opaque(zero);
    return value ^ zero >> 63;
}

VPM_INLINE __u8 *vpm_reach(const struct vpm_frame *frame, __u64 offset)
{
    if (__builtin_constant_p(offset))
        return frame->data + offset;
    vpm_opaque(offset);
    __u8 *at = frame->data + offset;
    vpm_opaque(at);
    return at;
}

/* The stack may only be read in aligned words. */
VPM_INLINE void vpm_load_peeked(const struct vpm_frame *frame, __u64 offset, __u64 *words,
                                __u32 size)
{
    const __u64 *at = (const __u64 *)frame->data + (offset - VPM_PEEK_OFFSET) / 8;
    __u64 shift = (offset - VPM_PEEK_OFFSET) % 8 * 8;

#pragma unroll
    for (__u32 word = 0; word * 8 < size; word++)
        words[word] = shift ? at[word] >> shift | at[word + 1] << (64 - shift) : at[word];
}

VPM_INLINE int vpm_load(const struct vpm_frame *frame, __u64 offset, __u64 *words, __u32 size)
{
    if (frame->access == VPM_SKB_PEEKED) {
        vpm_load_peeked(frame, offset, words, size);
        return 1;
    }
    if (frame->access != VPM_XDP_DIRECT)
        return vpm_copy(frame, offset, words, size);
    __u8 *at = vpm_reach(frame, offset);
    if (vpm_unlikely(at + size > frame->data_end))
        return 0;
    __builtin_memcpy(words, __builtin_assume_aligned(at, 8), size / 8 * 8);
    if (size % 8)
        words[size / 8] = size % 8 == 4 ? *(__u32 *)(at + size - 4) : *(__u16 *)(at + size - 2);
    return 1;
}

VPM_INLINE int vpm_load_head(const struct vpm_frame *frame, __u64 offset, __u64 *head, __u64 size)
{
    if (frame->access == VPM_SKB_PEEKED) {
        vpm_load_peeked(frame, offset, head, VPM_HEAD_BYTES);
#pragma unroll
        for (__u64 word = 0; word < VPM_HEAD_WORDS; word++) {
            /* Ones in the bytes before `size`, with no branch for the verifier to follow. */
            __s64 left = size - 8 * word, beyond = -left, short_by = left - 8;
            vpm_opaque(beyond);
            vpm_opaque(short_by);
            head[word] &= beyond >> 63 & ~(short_by >> 63 & ~0ULL << (8 * left & 63));
        }
        return 1;
    }
    head[0] = head[1] = head[2] = head[3] = 0;
    if (vpm_unlikely(!size))
        return 1;
    /* No change, but Linux 6.1 learns the bounds from a mask and not from a test for 0. */
    vpm_opaque(size);
    size = (size - 1) % VPM_HEAD_BYTES + 1;
    if (frame->access != VPM_XDP_DIRECT) {
        __u64 copy[VPM_HEAD_WORDS] = {};
        if (!vpm_copy(frame, offset, copy, size))
            return 0;
        __builtin_memcpy(head, copy, sizeof copy);
        return 1;
    }

    /* Whole words, then the word that ends where the packet does, shifted into place. */
    __u64 last;
    if (!vpm_load(frame, offset + size - 8, &last, 8))
        return 0;
    last = last >> (63 - 8 * (size % 8)) >> 1;
    if (size >= 24) {
        head[3] = last;
        return vpm_load(frame, offset, head, 24);
    }
    if (size >= 16) {
        head[2] = last;
        return vpm_load(frame, offset, head, 16);
    }
    if (size >= 8) {
        head[1] = last;
        return vpm_load(frame, offset, head, 8);
    }
    head[0] = last;
    return 1;
}
