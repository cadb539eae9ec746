/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Turns a TSO, GSO or GRO super-packet into the segments that it stands for on the wire. */
#pragma once

#include "parse.h"

#define VPM_TCP_FIN_AND_PSH (0x09ULL << 40)

/* The bytes of transport header that each segment repeats; 0 if the packet cannot be split. */
VPM_INLINE __u64 vpm_segment_header(const struct vpm_packet *whole)
{
    __u64 header = 0;

    if (whole->protocol == VPM_UDP)
        header = VPM_UDP_BYTES;
    else if (whole->protocol == VPM_TCP && vpm_tcp_header_bytes(whole->head[1]) >= VPM_TCP_BYTES)
        header = vpm_tcp_header_bytes(whole->head[1]);
    return header < whole->length ? header : 0;
}

/* `header` is from vpm_segment_header. `size` is the payload of each segment but the last. */
VPM_INLINE __u64 vpm_segment_count(const struct vpm_packet *whole, __u64 header, __u64 size)
{
    return (whole->length - header + size - 1) / size;
}

/* Fills in the segment with this index. False if too little of it was captured. */
VPM_INLINE int vpm_segment(const struct vpm_frame *frame, const struct vpm_packet *whole,
                           __u64 header, __u64 size, __u64 index, struct vpm_packet *segment)
{
    __u64 skipped = index * size, rest = whole->length - skipped;
    int last = rest <= header + size;

    *segment = *whole;
    segment->offset += skipped;
    segment->length = last ? rest : header + size;
    /* Read from there, the segment's payload falls into place behind a header's worth of other
     * bytes, which the real header then replaces. */
    if (header < VPM_HEAD_BYTES) {
        if (vpm_parse_head(frame, segment) != VPM_IP)
            return 0;
        segment->head[0] = whole->head[0];
        if (header > VPM_UDP_BYTES) {
            __u64 third = vpm_first_bytes(header - 16);
            __u64 fourth = header > 24 ? vpm_first_bytes(header - 24) : 0;
            segment->head[1] = whole->head[1];
            segment->head[2] = (whole->head[2] & third) | (segment->head[2] & ~third);
            segment->head[3] = (whole->head[3] & fourth) | (segment->head[3] & ~fourth);
        }
    }
    if (whole->version == 4) {
        __u16 id = vpm_field16(whole->fragment, 0) + index;
        segment->fragment = (whole->fragment & ~0xffffULL) | __builtin_bswap16(id);
    }
    if (whole->protocol == VPM_TCP) {
        __u32 sequence = __builtin_bswap32(whole->head[0] >> 32) + skipped;
        segment->head[0] = (__u32)whole->head[0] | (__u64)__builtin_bswap32(sequence) << 32;
        if (!last)
            segment->head[1] &= ~VPM_TCP_FIN_AND_PSH;
    } else {
        segment->head[0] = (__u32)whole->head[0] | (__u64)__builtin_bswap16(segment->length) << 32;
    }
    return 1;
}
