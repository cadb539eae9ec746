/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet's path: the longest matching prefix of each address. */
#pragma once

#include "layout.h"
#include "prefix.h"
#include "symbols.h"

/* The lengths of the prefixes over each /24. Most /16s are alike and share one block, which keeps
 * a full table within reach of the processor's caches. */
struct vpm_lengths {
    __u16 block_of[1 << 16];
    __u8 blocks[][1 << 8];
};

/* A tree is three arrays of 2^depth words: the high and the low halves of the addresses at which
 * ranges start, laid out level by level from index 1, and then each range's code in order. */
VPM_INLINE __u64 vpm_search(const __u64 *tree, __u64 depth, __u64 high, __u64 low)
{
    /* The verifier does not know that this is 0, and so merges the two ways down from each node. */
    __u64 zero = tree[0], size = 1ULL << depth, node = 1;

#pragma nounroll
    for (__u64 level = 0; level < depth; level++) {
        __u64 start = tree[node];
        int right = start < high || (vpm_unlikely(start == high) && tree[size + node] <= low);
        node = ((2 * node + right) ^ zero) & (size - 1);
    }
    return tree[2 * size + (node & (size - 1))];
}

VPM_INLINE __u64 vpm_classify4(const struct vpm_packet *packet, enum vpm_end end)
{
    const struct vpm_lengths *lengths = VPM_POINTER(LENGTHS);
    __u64 address = vpm_address4(packet, end), index = address >> 16;

    vpm_opaque(index);
    __u64 block = lengths->block_of[index & 0xffff] & (VPM_NUMBER(LENGTH_BLOCKS) - 1);
    __u64 length = lengths->blocks[block][address >> 8 & 0xff];
    if (vpm_unlikely(length == VPM_LONGER_INSIDE))
        return vpm_search(VPM_POINTER(TREE4), VPM_NUMBER(DEPTH4), address << 32, 0);
    return vpm_code4(address, length);
}

VPM_INLINE __u64 vpm_classify6(const struct vpm_packet *packet, enum vpm_end end)
{
    return vpm_search(VPM_POINTER(TREE6), VPM_NUMBER(DEPTH6), vpm_address6_high(packet, end),
                      vpm_address6_low(packet, end));
}

VPM_INLINE struct vpm_path vpm_classify(const struct vpm_packet *packet)
{
    if (!VPM_NUMBER(HAS_TABLE))
        return (struct vpm_path){vpm_default_code(packet, VPM_SOURCE),
                                 vpm_default_code(packet, VPM_DESTINATION)};
    if (packet->version == 4)
        return (struct vpm_path){vpm_classify4(packet, VPM_SOURCE),
                                 vpm_classify4(packet, VPM_DESTINATION)};
    return (struct vpm_path){vpm_classify6(packet, VPM_SOURCE),
                             vpm_classify6(packet, VPM_DESTINATION)};
}
