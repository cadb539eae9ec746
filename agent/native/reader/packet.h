/* From a parsed packet to its record, and the short way there for plain frames. */
#pragma once

#include "digest.h"
#include "prefix.h"
#include "reader.h"

#define LINK_ETHERNET 1
#define LINK_RAW 101
#define PLAIN_MTU 1500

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
                           __s64 time_ns, __u32 mark)
{
    __u64 index = reader->count++;

    reader->records[index] = (struct record){
        digest, time_ns, code_of(reader, packet, VPM_SOURCE),
        code_of(reader, packet, VPM_DESTINATION)};
    reader->marks[index] = mark | reader->doubt;
    reader->doubt = 0;
}

VPM_INLINE void add_unhashed(struct reader *reader, struct vpm_packet *packet, __s64 time_ns,
                             __u32 mark)
{
    struct unhashed *unhashed = reader->unhashed;
    __u64 slot = unhashed->count++;

    vpm_blank_mutable(packet);
    unhashed->addresses[slot] = packet->addresses[0];
    unhashed->tail[slot] = __builtin_bswap16((__u16)packet->length) |
                           (__u64)packet->protocol << 16 | packet->fragment << 24;
    for (int word = 0; word < VPM_HEAD_WORDS; word++)
        unhashed->head[word][slot] = packet->head[word];
    unhashed->record[slot] = reader->count;
    add_record(reader, packet, 0, time_ns, mark);
    if (slot == UNHASHED - 1)
        hash_unhashed(reader);
}

/* add_frame, inlined for whole IP packets of a plain size on the two commonest links. */
VPM_INLINE void add_frame_quickly(struct reader *reader, __u32 link_type, const __u8 *data,
                                  __u32 captured, __u32 length, __s64 time_ns, __u32 mark)
{
    struct vpm_frame frame = {data, captured, length > captured ? length : captured};
    struct vpm_packet packet;
    __u64 offset = 0;
    __u32 ethertype = VPM_ETHERTYPE_OTHER;

    if (vpm_likely(link_type == LINK_ETHERNET)) {
        offset = VPM_ETHERNET_BYTES;
        ethertype = vpm_ethertype_of_ethernet(&frame);
    } else if (link_type == LINK_RAW) {
        ethertype = vpm_ethertype_of_version(&frame, 0);
    }
    reader->counters.frames++;
    if (vpm_likely(frame.length - offset <= (reader->mtu ? reader->mtu : PLAIN_MTU))) {
        if (ethertype == VPM_ETHERTYPE_IPV4 && vpm_parse_ipv4(&frame, offset, &packet) == VPM_IP)
            return add_unhashed(reader, &packet, time_ns, mark);
        if (ethertype == VPM_ETHERTYPE_IPV6 && vpm_parse_ipv6(&frame, offset, &packet) == VPM_IP)
            return add_record(reader, &packet, vpm_digest(reader->key, &packet), time_ns, mark);
    }
    add_frame(reader, link_type, data, captured, frame.length, time_ns, mark);
}
