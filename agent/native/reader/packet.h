/* From a parsed packet to its record, and the short way there for plain frames. */
#pragma once

#include "apart.h"
#include "digest.h"
#include "prefix.h"
#include "reader.h"

#define LINK_ETHERNET 1
#define LINK_RAW 101
#define PLAIN_MTU 1500
#define LONGEST_PACKET (VPM_IPV6_BYTES + 0xffff)
#define MAC_BYTES 6

enum port {
    PORT_BGP = 179,
    PORT_BFD = 3784,
    PORT_BFD_ECHO = 3785,
    PORT_BFD_MULTIHOP = 4784,
    PORT_VXLAN = 4789,
    PORT_GENEVE = 6081,
    PORT_BFD_MEMBER = 6784,
    PORT_VXLAN_LINUX = 8472,
    PORT_TZSP = 37008,
};

/* The code of the range that holds an address. The first range starts at 0. */
VPM_INLINE __u64 find_code(struct ranges ranges, __u64 high, __u64 low)
{
    unsigned __int128 address = (unsigned __int128)high << 64 | low;
    const struct range *base = ranges.at;

    for (__u64 count = ranges.count; count > 1; count -= count / 2) {
        const struct range *middle = base + count / 2;
        base = ((unsigned __int128)middle->high << 64 | middle->low) <= address ? middle : base;
    }
    return base->code;
}

/* With a table, an IPv4 address stays a /32 until classify_ipv4 sees to it. */
VPM_INLINE __u64 code_of(const struct reader *reader, const struct vpm_packet *packet,
                         enum vpm_end end)
{
    if (!reader->ipv4_lengths)
        return vpm_default_code(packet, end);
    if (packet->version == 4)
        return vpm_code4(vpm_address4(packet, end), 32);
    return find_code(reader->ipv6, vpm_address6_high(packet, end), vpm_address6_low(packet, end));
}

VPM_INLINE void add_record(struct reader *reader, const struct vpm_packet *packet, __u64 digest,
                           struct sighting seen)
{
    __u64 index = reader->count++;

    reader->records[index] = (struct record){
        digest, seen.time_ns, code_of(reader, packet, VPM_SOURCE),
        code_of(reader, packet, VPM_DESTINATION)};
    reader->marks[index] = seen.mark | reader->gap;
    reader->places[index] = (struct place){seen.interface, seen.link_hash};
    reader->gap = 0;
}

VPM_INLINE __u64 digest_of(const struct reader *reader, struct vpm_packet *packet)
{
    if (reader->digest_version > 1)
        vpm_blank_version2(packet);
    return vpm_digest(reader->key, packet);
}

VPM_INLINE void add_unhashed(struct reader *reader, struct vpm_packet *packet, struct sighting seen)
{
    struct unhashed *unhashed = reader->unhashed;
    __u64 slot = unhashed->count++;

    if (reader->digest_version > 1)
        vpm_blank_version2(packet);
    vpm_blank_mutable(packet);
    unhashed->addresses[slot] = packet->addresses[0];
    unhashed->tail[slot] = __builtin_bswap16((__u16)packet->length) |
                           (__u64)packet->protocol << 16 | packet->fragment << 24;
    for (int word = 0; word < VPM_HEAD_WORDS; word++)
        unhashed->head[word][slot] = packet->head[word];
    unhashed->record[slot] = reader->count;
    add_record(reader, packet, 0, seen);
    if (slot == UNHASHED - 1)
        hash_unhashed(reader);
}

VPM_INLINE __u32 destination_port(const struct vpm_packet *packet)
{
    return vpm_field16(packet->head[0], 2);
}

VPM_INLINE int is_routing_session(const struct vpm_packet *packet)
{
    __u32 port = destination_port(packet);

    if (packet->protocol == VPM_TCP)
        return port == PORT_BGP || vpm_field16(packet->head[0], 0) == PORT_BGP;
    return packet->protocol == VPM_UDP && (port == PORT_BFD || port == PORT_BFD_ECHO ||
                                           port == PORT_BFD_MULTIHOP || port == PORT_BFD_MEMBER);
}

/* Linux leaves only the pseudo-header's sum in the checksum of a packet that it has merged, or that
 * it will have a device finish. */
VPM_INLINE int has_unfinished_checksum(const struct vpm_packet *packet)
{
    int tcp = packet->protocol == VPM_TCP;
    __u32 checksum = tcp ? (__u16)packet->head[2] : packet->head[0] >> 48;
    __u64 sum = (packet->protocol << 8) + __builtin_bswap16(packet->length) + (checksum ^ 0xffff);

    for (int word = 0; word < (packet->version == 4 ? 1 : 4); word++)
        sum += (__u32)packet->addresses[word] + (packet->addresses[word] >> 32);
    return sum % 0xffff == 0 && (tcp || packet->protocol == VPM_UDP);
}

/* Whether add_frame would surely give the packet no mark. */
VPM_INLINE int is_plain(const struct vpm_packet *packet)
{
    __u32 port = destination_port(packet);
    int named_port = port == PORT_BGP || vpm_field16(packet->head[0], 0) == PORT_BGP ||
                     port == PORT_TZSP || port == PORT_VXLAN_LINUX ||
                     (port >= PORT_BFD && port <= PORT_BFD_MEMBER &&
                      (port == PORT_VXLAN || port == PORT_GENEVE || is_routing_session(packet)));

    return !named_port && packet->protocol != VPM_GRE && !vpm_is_fragment(packet) &&
           !vpm_is_local(packet) && !has_unfinished_checksum(packet);
}

VPM_INLINE __u32 hash_of_macs(const __u8 *data)
{
    return stir(load64(data, 0) + ((__u64)load32(data + 8, 0) << 13)) >> 48;
}

/* add_frame, inlined for plain IP packets of a plain size on the two commonest links. */
VPM_INLINE void add_frame_quickly(struct reader *reader, __u32 link_type, const __u8 *data,
                                  __u32 captured, __u32 length, struct sighting seen)
{
    struct vpm_frame frame = {data, captured, length > captured ? length : captured};
    struct vpm_packet packet;
    __u64 offset = 0;
    __u32 ethertype = VPM_ETHERTYPE_OTHER;

    if (vpm_likely(link_type == LINK_ETHERNET)) {
        offset = VPM_ETHERNET_BYTES;
        if (vpm_likely(captured >= offset && !vpm_is_group_mac(data[0]))) {
            ethertype = vpm_ethertype_of_ethernet(&frame);
            seen.link_hash = hash_of_macs(data);
        }
    } else if (link_type == LINK_RAW) {
        ethertype = vpm_ethertype_of_version(&frame, 0);
    }
    reader->counters.frames++;
    if (vpm_unlikely(frame.length > reader->longest_frame))
        reader->longest_frame = frame.length;
    if (vpm_likely(frame.length - offset <= reader->plain_bytes)) {
        if (ethertype == VPM_ETHERTYPE_IPV4 && vpm_parse_ipv4(&frame, offset, &packet) == VPM_IP &&
            vpm_likely(is_plain(&packet)))
            return add_unhashed(reader, &packet, seen);
        if (ethertype == VPM_ETHERTYPE_IPV6 && vpm_parse_ipv6(&frame, offset, &packet) == VPM_IP &&
            vpm_likely(is_plain(&packet)))
            return add_record(reader, &packet, digest_of(reader, &packet), seen);
    }
    add_frame(reader, link_type, data, captured, frame.length, seen);
}

struct link {
    __u64 offset;
    __u32 ethertype;
    __u32 mark, hash;
    __u32 cooked, interface;          /* a cooked header names the interface itself */
    const __u8 *source, *destination; /* MAC addresses, or NULL */
};

/* False for a link type that is not supported. */
int find_link(__u32 link_type, const struct vpm_frame *frame, struct link *link);

/* Adds a merged TCP packet's segments. False for any other packet, whose mark may gain a doubt. */
int add_segments(struct reader *reader, const struct vpm_frame *frame,
                 const struct vpm_packet *packet, int whole, struct sighting *seen);

/* A frame inside a tunnel. */
struct wrapped {
    enum wrapper wrapper;
    __u32 link_type;
    struct vpm_frame frame;
    /* If the tunnel numbers its packets. */
    __u32 numbered, session, sequence;
};

struct wrapped find_wrapped(const struct vpm_frame *frame, const struct vpm_packet *packet);
/* Declares a gap if the mirror skipped a sequence number. */
void follow_sequence(struct reader *reader, const struct vpm_packet *outer,
                     const struct wrapped *wrapped);
