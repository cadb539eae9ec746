/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* A packet's digest. docs/internals/packets.md gives the hashed message byte by byte. */
#pragma once

#include "parse.h"
#include "siphash.h"

#define VPM_TCP_CWR (0x80ULL << 40)
#define VPM_TCP_SYN (0x02ULL << 40)
#define VPM_TCP_MSS_OPTION 0x0402
#define VPM_IPV4_MORE_FRAGMENTS (0x20 << 16)
#define VPM_IPV4_DONT_FRAGMENT (0x40 << 16)
#define VPM_GRE_HAS_CHECKSUM 0x80

/* The ID of TCP data that may not be fragmented means nothing (RFC 6864), and offloads treat it so:
 * GRO merges segments whose IDs count up and segments whose IDs are equal, and a tap cannot tell
 * which. Bare acknowledgements are never merged, and need their ID to differ from each other. */
VPM_INLINE int vpm_has_loose_id(const struct vpm_packet *packet)
{
    return packet->version == 4 && packet->fragment & VPM_IPV4_DONT_FRAGMENT &&
           packet->length > vpm_tcp_header_bytes(packet->head[1]);
}

/* Offloads fill checksums in after the tap has seen the packet, and differ on which segments of a
 * super-packet keep TCP's CWR flag. */
VPM_INLINE void vpm_blank_mutable(struct vpm_packet *packet)
{
    __u64 *head = packet->head;
    __u32 protocol = packet->protocol;

    if (vpm_unlikely(vpm_is_later_fragment(packet)))
        return;
    if (vpm_likely(protocol == VPM_TCP)) {
        head[1] &= ~VPM_TCP_CWR;
        head[2] &= ~0xffffULL;
        if (vpm_has_loose_id(packet))
            packet->fragment &= ~0xffffULL;
    } else if (protocol == VPM_UDP || protocol == VPM_UDP_LITE || protocol == VPM_DCCP) {
        head[0] &= ~(0xffffULL << 48);
    } else if (protocol == VPM_ICMP || protocol == VPM_ICMPV6 || protocol == VPM_IGMP) {
        head[0] &= ~(0xffffULL << 16);
    } else if (protocol == VPM_SCTP) {
        head[1] &= ~0xffffffffULL;
    } else if (protocol == VPM_GRE && head[0] & VPM_GRE_HAS_CHECKSUM) {
        head[0] &= ~(0xffffULL << 32);
    }
}

/* What version 2 of the digest leaves out besides. Call it before vpm_digest. */
VPM_INLINE void vpm_blank_version2(struct vpm_packet *packet)
{
    __u64 *head = packet->head;

    if (vpm_unlikely(packet->protocol != VPM_TCP || vpm_is_later_fragment(packet)))
        return;
    /* From Linux 6.18, GRO merges segments with equal IDs even if they may be fragmented. */
    if (packet->version == 4 && !(packet->fragment & VPM_IPV4_MORE_FRAGMENTS) &&
        packet->length > vpm_tcp_header_bytes(head[1]))
        packet->fragment &= ~0xffffULL;
    if (vpm_likely(!(head[1] & VPM_TCP_SYN)))
        return;
    /* Routers clamp the MSS. It is nearly always the first option; if not, all options go. */
    if ((__u16)(head[2] >> 32) == VPM_TCP_MSS_OPTION) {
        head[2] &= vpm_first_bytes(6);
    } else {
        head[2] &= vpm_first_bytes(4);
        head[3] = 0;
    }
}

/* Never 0, which stands for a packet without a digest. Blanks the packet's mutable fields. */
VPM_INLINE __u64 vpm_digest(struct vpm_key key, struct vpm_packet *packet)
{
    struct vpm_siphash hash = vpm_siphash_start(key);
    __u64 tail = __builtin_bswap16((__u16)packet->length) | (__u64)packet->protocol << 16;
    /* 47 bytes is the most that SipHash takes in six blocks. */
    __u64 size = 47;

    vpm_blank_mutable(packet);
    vpm_siphash_add(&hash, packet->addresses[0]);
    if (packet->version == 4) {
        tail |= packet->fragment << 24;
    } else {
        vpm_siphash_add(&hash, packet->addresses[1]);
        vpm_siphash_add(&hash, packet->addresses[2]);
        vpm_siphash_add(&hash, packet->addresses[3]);
        size += 24;
        if (vpm_unlikely(packet->fragment)) {
            vpm_siphash_add(&hash, packet->fragment);
            size += 8;
        }
    }
    vpm_siphash_add(&hash, packet->head[0]);
    vpm_siphash_add(&hash, packet->head[1]);
    vpm_siphash_add(&hash, packet->head[2]);
    vpm_siphash_add(&hash, packet->head[3]);
    __u64 digest = vpm_siphash_finish(&hash, tail, size);
    return digest ? digest : 1;
}
