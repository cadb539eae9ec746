/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The parser's only way to a frame's bytes. This is the user-space form; the kernel's, with the
 * same functions, is kernel_frame.h. */
#pragma once

#include "base.h"

#define VPM_HEAD_BYTES 32
#define VPM_HEAD_WORDS 4

#ifdef VPM_KERNEL
#include "kernel_frame.h"
#else

struct vpm_frame {
    const __u8 *data;
    __u32 captured; /* bytes at `data` */
    __u32 length;   /* bytes on the wire, at least `captured` */
};

/* Whether the caller will parse again if this fails, so that rare packets may be refused. */
VPM_INLINE int vpm_only_plain(const struct vpm_frame *frame)
{
    (void)frame;
    return 0;
}

/* In the kernel, lets the verifier merge the paths through a loop. */
VPM_INLINE __u64 vpm_blur(const struct vpm_frame *frame, __u64 value)
{
    (void)frame;
    return value;
}

/* Copies a constant number of bytes. False if they were not all captured. */
VPM_INLINE int vpm_load(const struct vpm_frame *frame, __u64 offset, __u64 *words, __u32 size)
{
    if (vpm_unlikely(offset + size > frame->captured))
        return 0;
    __builtin_memcpy(words, frame->data + offset, size);
    return 1;
}

/* Fills `head` with `size` < 32 bytes, then zeros. 8 bytes or more precede `offset`. */
VPM_INLINE int vpm_load_head(const struct vpm_frame *frame, __u64 offset, __u64 *head, __u64 size)
{
    if (vpm_unlikely(size && offset + size > frame->captured))
        return 0;
    for (__u64 word = 0; word < VPM_HEAD_WORDS; word++) {
        __u64 end = 8 * word + 8, value = 0;
        if (end <= size) {
            __builtin_memcpy(&value, frame->data + offset + end - 8, 8);
        } else if (end - 8 < size) {
            __builtin_memcpy(&value, frame->data + offset + size - 8, 8);
            value >>= 8 * (end - size);
        }
        head[word] = value;
    }
    return 1;
}

#endif
