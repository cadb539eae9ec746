/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Reduces a frame to the fields of its IP packet that routers leave alone. */
#pragma once

#include "link.h"

#define VPM_IPV4_BYTES 20
#define VPM_IPV6_BYTES 40
#define VPM_TCP_BYTES 20
#define VPM_UDP_BYTES 8
#define VPM_MAX_EXTENSIONS 8
#define VPM_IPV4_FRAGMENT_BITS 0xff3f0000ULL

enum vpm_result {
    VPM_IP,        /* every field of the packet is set */
    VPM_IP_SHORT,  /* too little was captured for a digest; the version and addresses are set */
    VPM_NOT_IP,
    VPM_MALFORMED, /* also a frame whose capture ends before the IP addresses do */
};

enum vpm_protocol {
    VPM_HOP_BY_HOP = 0,
    VPM_ICMP = 1,
    VPM_IGMP = 2,
    VPM_TCP = 6,
    VPM_UDP = 17,
    VPM_DCCP = 33,
    VPM_ROUTING = 43,
    VPM_FRAGMENT = 44,
    VPM_GRE = 47,
    VPM_ICMPV6 = 58,
    VPM_DESTINATION_OPTIONS = 60,
    VPM_SCTP = 132,
    VPM_UDP_LITE = 136,
};

/* Addresses, `fragment` and `head` hold the wire's bytes in the wire's order. */
struct vpm_packet {
    __u64 addresses[4];         /* source, then destination: one word in IPv4, four in IPv6 */
    __u64 head[VPM_HEAD_WORDS]; /* the start of the transport layer, padded with zeros */
    __u64 fragment; /* IPv4: ID, flags and offset. IPv6: the fragment header, or 0 if none */
    __u64 offset;   /* of the transport layer in the frame */
    __u64 length;   /* of the transport layer */
    __u32 protocol;
    __u32 version; /* 4 or 6 */
};

/* Whether `head` is the middle of a datagram, and so holds no transport header. */
VPM_INLINE int vpm_is_later_fragment(const struct vpm_packet *packet)
{
    __u64 offset_bits = packet->version == 4 ? 0xff1f0000 : 0xf8ff0000;
    return (packet->fragment & offset_bits) != 0;
}

VPM_INLINE int vpm_is_fragment(const struct vpm_packet *packet)
{
    __u64 offset_and_more = packet->version == 4 ? VPM_IPV4_FRAGMENT_BITS : 0xf9ff0000;
    return (packet->fragment & offset_and_more) != 0;
}

/* Takes the second word of a TCP header. */
VPM_INLINE __u64 vpm_tcp_header_bytes(__u64 word)
{
    return (word >> 36 & 0x0f) * 4;
}

VPM_INLINE enum vpm_result vpm_parse_head(const struct vpm_frame *frame, struct vpm_packet *packet)
{
    int loaded = packet->length >= VPM_HEAD_BYTES
                     ? vpm_load(frame, packet->offset, packet->head, VPM_HEAD_BYTES)
                     : vpm_load_head(frame, packet->offset, packet->head, packet->length);
    return loaded ? VPM_IP : VPM_IP_SHORT;
}

VPM_INLINE enum vpm_result vpm_parse_ipv4(const struct vpm_frame *frame, __u64 offset,
                                          struct vpm_packet *packet)
{
    __u64 words[3];
    if (!vpm_load(frame, offset, words, VPM_IPV4_BYTES))
        return VPM_MALFORMED;
    __u64 header = (words[0] & 0x0f) * 4, total = vpm_field16(words[0], 2);
    __u64 room = frame->length - offset;

    packet->version = 4;
    packet->protocol = words[1] >> 8 & 0xff;
    packet->fragment = words[0] >> 32;
    packet->addresses[0] = words[1] >> 32 | (__u64) * (__u32 *)&words[2] << 32;
    if (vpm_likely((words[0] & 0xff) == 0x45))
        header = VPM_IPV4_BYTES;
    else if (vpm_only_plain(frame) || (words[0] & 0xf0) != 0x40 || header < VPM_IPV4_BYTES)
        return VPM_MALFORMED;
    /* A TCP super-packet may leave its length for the segmenter to fill in. */
    if (!vpm_only_plain(frame) && vpm_unlikely(!total) && packet->protocol == VPM_TCP &&
        room > header + VPM_HEAD_BYTES)
        total = room;
    if (vpm_unlikely(total < header || total > room))
        return VPM_MALFORMED;
    packet->offset = offset + header;
    packet->length = total - header;
    return vpm_parse_head(frame, packet);
}

VPM_INLINE int vpm_is_extension(__u32 protocol)
{
    return protocol == VPM_HOP_BY_HOP || protocol == VPM_ROUTING || protocol == VPM_FRAGMENT ||
           protocol == VPM_DESTINATION_OPTIONS;
}

/* Routers forward a chain that is too long or overruns its packet, so such a packet is counted:
 * the walk stops, and what is left stands for the transport layer. */
VPM_INLINE int vpm_skip_extensions(const struct vpm_frame *frame, struct vpm_packet *packet)
{
    for (int seen = 0; seen < VPM_MAX_EXTENSIONS; seen++) {
        __u64 word;
        if (vpm_likely(!vpm_is_extension(packet->protocol)) || packet->length < 8)
            break;
        if (!vpm_load(frame, packet->offset, &word, 8))
            return 0;
        __u64 size = (word >> 8 & 0xff) * 8 + 8;
        if (packet->protocol == VPM_FRAGMENT) {
            size = 8;
            packet->fragment = (word & ~0xffffULL) | VPM_FRAGMENT;
        }
        if (size > packet->length)
            break;
        packet->protocol = vpm_blur(frame, word & 0xff);
        packet->offset = vpm_blur(frame, packet->offset + size);
        packet->length = vpm_blur(frame, packet->length - size);
        packet->fragment = vpm_blur(frame, packet->fragment);
        if (vpm_is_later_fragment(packet))
            break;
    }
    return 1;
}

/* False if it is malformed. */
VPM_INLINE int vpm_parse_ipv6_header(const struct vpm_frame *frame, __u64 offset,
                                     struct vpm_packet *packet)
{
    __u64 words[5];
    if (!vpm_load(frame, offset, words, VPM_IPV6_BYTES))
        return 0;
    __u64 room = frame->length - offset - VPM_IPV6_BYTES;

    packet->version = 6;
    packet->protocol = words[0] >> 48 & 0xff;
    packet->fragment = 0;
    packet->offset = offset + VPM_IPV6_BYTES;
    packet->length = vpm_field16(words[0], 4);
    for (int word = 0; word < 4; word++)
        packet->addresses[word] = words[word + 1];
    /* A jumbogram, or a TCP super-packet as in IPv4. */
    if (vpm_unlikely(!packet->length) && room > VPM_HEAD_BYTES &&
        (packet->protocol == VPM_TCP || packet->protocol == VPM_HOP_BY_HOP))
        packet->length = room;
    return (words[0] & 0xf0) == 0x60 && packet->length <= room;
}

VPM_INLINE enum vpm_result vpm_parse_ipv6(const struct vpm_frame *frame, __u64 offset,
                                          struct vpm_packet *packet)
{
    if (vpm_unlikely(!vpm_parse_ipv6_header(frame, offset, packet)))
        return VPM_MALFORMED;
    if (!vpm_skip_extensions(frame, packet))
        return VPM_IP_SHORT;
    return vpm_parse_head(frame, packet);
}

/* Parses what starts at `offset`, which a link header has announced as `ethertype`. */
VPM_INLINE enum vpm_result vpm_parse_ethertype(const struct vpm_frame *frame, __u64 offset,
                                               __u32 ethertype, struct vpm_packet *packet)
{
    if (vpm_unlikely(ethertype != VPM_ETHERTYPE_IPV4 && ethertype != VPM_ETHERTYPE_IPV6))
        ethertype = vpm_skip_link(frame, &offset, ethertype);
    if (ethertype == VPM_ETHERTYPE_IPV4)
        return vpm_parse_ipv4(frame, offset, packet);
    if (ethertype == VPM_ETHERTYPE_IPV6)
        return vpm_parse_ipv6(frame, offset, packet);
    return ethertype == VPM_ETHERTYPE_BROKEN ? VPM_MALFORMED : VPM_NOT_IP;
}

VPM_INLINE enum vpm_result vpm_parse_ethernet(const struct vpm_frame *frame,
                                              struct vpm_packet *packet)
{
    return vpm_parse_ethertype(frame, VPM_ETHERNET_BYTES, vpm_ethertype_of_ethernet(frame), packet);
}
