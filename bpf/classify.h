/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet's path: the longest matching prefix of each address. */
#pragma once

#include "layout.h"
#include "prefix.h"
#include "symbols.h"

#define VPM_ROOT_BITS4 20
#define VPM_ROOT_BITS6 16
/* What a /24 may have instead of the length over its whole /20, as bytes 1 to 5 of a word. */
#define VPM_OWN_LENGTHS ((__u64)VPM_LONGER_INSIDE << 40 | 0x1817161500ULL)

/* The length of the prefix over each IPv4 /24 and each IPv6 /48.
 *
 * IPv4 takes one read, and so at most one cache miss. A /20's word has the length over all of it in
 * its top byte, and from the bottom 3 bits for each /24, which choose that or one of its own.
 *
 * IPv6 has a trie. The first bits choose a root, each further 4 an entry of a node, and the last 4
 * an entry of a leaf. Every walk takes the same steps, so none mispredicts. Like nodes and leaves
 * are shared, which keeps a full table within reach of the processor's caches. */
struct vpm_nodes {
    __u64 words4[1 << VPM_ROOT_BITS4];
    __u32 roots6[1 << VPM_ROOT_BITS6];
    __u32 nodes[][16];
};

VPM_INLINE __u64 vpm_length4(__u64 address)
{
    const struct vpm_nodes *trie = VPM_POINTER(NODES);
    __u64 index = address >> (32 - VPM_ROOT_BITS4);

    vpm_opaque(index);
    __u64 word = trie->words4[index & ((1 << VPM_ROOT_BITS4) - 1)];
    __u64 choice = word >> 3 * (address >> 8 & 15) & 7;
    return (VPM_OWN_LENGTHS | word >> 56) >> 8 * choice & 0xff;
}

VPM_INLINE __u64 vpm_length6(__u64 high)
{
    const struct vpm_nodes *trie = VPM_POINTER(NODES);
    const __u8 (*leaves)[16] = VPM_POINTER(LEAVES);
    __u64 mask = VPM_NUMBER(NODE_MASK), index = high >> (64 - VPM_ROOT_BITS6);

    vpm_opaque(index);
    __u64 next = trie->roots6[index & ((1 << VPM_ROOT_BITS6) - 1)];
#pragma unroll
    for (int taken = VPM_ROOT_BITS6 + 4; taken < 48; taken += 4)
        next = trie->nodes[next & mask][high >> (64 - taken) & 15];
    return leaves[next & VPM_NUMBER(LEAF_MASK)][high >> 16 & 15];
}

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
    __u64 address = vpm_address4(packet, end), length = vpm_length4(address);

    if (vpm_unlikely(length == VPM_LONGER_INSIDE))
        return vpm_search(VPM_POINTER(TREE4), VPM_NUMBER(DEPTH4), address << 32, 0);
    return vpm_code4(address, length);
}

VPM_INLINE __u64 vpm_classify6(const struct vpm_packet *packet, enum vpm_end end)
{
    __u64 high = vpm_address6_high(packet, end), length = vpm_length6(high);

    if (vpm_unlikely(length == VPM_LONGER_INSIDE))
        return vpm_search(VPM_POINTER(TREE6), VPM_NUMBER(DEPTH6), high,
                          vpm_address6_low(packet, end));
    return vpm_code6(high, length);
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
