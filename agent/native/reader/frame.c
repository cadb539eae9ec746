/* Every link type, and every frame that is not plain. */
#include "packet.h"
#include "segment.h"

/* No Ethernet carries more, so a longer TCP packet is an offload's work. */
#define LARGEST_MTU 16128
#define SMALLEST_SEGMENT 256

enum link_type {
    LINK_NULL = 0,
    LINK_PPP = 9,
    LINK_RAW_LINUX = 12,
    LINK_RAW_BSD = 14,
    LINK_PPP_HDLC = 50,
    LINK_CISCO_HDLC = 104,
    LINK_LOOP = 108,
    LINK_SLL = 113,
    LINK_IPV4 = 228,
    LINK_IPV6 = 229,
    LINK_SLL2 = 276,
};

struct link {
    __u64 offset;
    __u32 ethertype;
    __u32 direction;
};

static __u32 field16(const struct vpm_frame *frame, __u64 offset)
{
    return offset + 2 <= frame->captured ? load16(frame->data + offset, 1) : VPM_ETHERTYPE_BROKEN;
}

/* Linux's packet types: to this host, broadcast, multicast, to another host, and outgoing. */
static __u32 direction_of(__u32 packet_type)
{
    return packet_type < 4 ? MARK_IN : packet_type == 4 ? MARK_OUT : 0;
}

/* The family is in the capturing host's byte order, and each system has its own AF_INET6. */
static __u32 ethertype_of_family(const struct vpm_frame *frame)
{
    if (frame->captured < 4)
        return VPM_ETHERTYPE_BROKEN;
    /* Some systems put an Ethernet type there instead. */
    if (field16(frame, 2) == VPM_ETHERTYPE_IPV4 || field16(frame, 2) == VPM_ETHERTYPE_IPV6)
        return field16(frame, 2);
    __u32 family = load32(frame->data, !frame->data[0]);
    if (family == 2)
        return VPM_ETHERTYPE_IPV4;
    int ipv6 = family == 10 || family == 23 || family == 24 || family == 28 || family == 30;
    return ipv6 ? VPM_ETHERTYPE_IPV6 : VPM_ETHERTYPE_OTHER;
}

static struct link ppp_link(const struct vpm_frame *frame)
{
    __u32 start = field16(frame, 0);
    if (start == 0x0f00 || start == 0x8f00)
        return (struct link){4, field16(frame, 2), 0};
    __u64 offset = start == 0xff03 ? 2 : 0;
    __u32 protocol = field16(frame, offset);
    if (protocol == VPM_ETHERTYPE_BROKEN)
        return (struct link){0, VPM_ETHERTYPE_BROKEN, 0};
    if (protocol & 0x100 && vpm_ethertype_of_ppp(protocol >> 8))
        return (struct link){offset + 1, vpm_ethertype_of_ppp(protocol >> 8), 0};
    return (struct link){offset + 2, vpm_ethertype_of_ppp(protocol), 0};
}

/* False for a link type that is not supported. */
static int find_link(__u32 link_type, const struct vpm_frame *frame, struct link *link)
{
    switch (link_type) {
    case LINK_ETHERNET:
        *link = (struct link){VPM_ETHERNET_BYTES, vpm_ethertype_of_ethernet(frame), 0};
        return 1;
    case LINK_RAW:
    case LINK_RAW_LINUX:
    case LINK_RAW_BSD:
    case LINK_IPV4:
    case LINK_IPV6:
        *link = (struct link){0, vpm_ethertype_of_version(frame, 0), 0};
        return 1;
    case LINK_NULL:
    case LINK_LOOP:
        *link = (struct link){4, ethertype_of_family(frame), 0};
        return 1;
    case LINK_PPP:
    case LINK_PPP_HDLC:
        *link = ppp_link(frame);
        return 1;
    case LINK_CISCO_HDLC:
        *link = (struct link){4, field16(frame, 2), 0};
        return 1;
    case LINK_SLL:
        *link = (struct link){16, field16(frame, 14), direction_of(field16(frame, 0))};
        return 1;
    case LINK_SLL2:
        *link = (struct link){20, field16(frame, 0), direction_of(field16(frame, 10) >> 8)};
        return 1;
    }
    return 0;
}

int knows_link_type(__u32 link_type)
{
    struct link link;
    return find_link(link_type, &(struct vpm_frame){0}, &link);
}

/* A file does not say where an offload cut, so this takes every segment but the last to be full. */
static int add_segments(struct reader *reader, const struct vpm_frame *frame,
                        const struct vpm_packet *whole, __u64 room, __s64 time_ns, __u32 mark)
{
    __u64 header = vpm_segment_header(whole);
    if (!header || room < header + SMALLEST_SEGMENT)
        return 0;
    __u64 size = room - header, count = vpm_segment_count(whole, header, size);
    if (count > MAX_SEGMENTS)
        return 0;
    for (__u64 index = 0; index < count; index++) {
        struct vpm_packet segment;
        int captured = vpm_segment(frame, whole, header, size, index, &segment);
        reader->counters.no_digest += !captured;
        add_record(reader, whole, captured ? vpm_digest(reader->key, &segment) : 0, time_ns, mark);
    }
    reader->counters.split++;
    return 1;
}

static void add_packet(struct reader *reader, const struct vpm_frame *frame,
                       struct vpm_packet *packet, int whole, __s64 time_ns, __u32 mark)
{
    __u64 header = packet->version == 4 ? VPM_IPV4_BYTES : VPM_IPV6_BYTES;
    __u64 mtu = reader->mtu ? reader->mtu : PLAIN_MTU;

    if (packet->protocol == VPM_TCP && header + packet->length > mtu) {
        if (reader->mtu && whole && !vpm_is_later_fragment(packet) &&
            add_segments(reader, frame, packet, mtu - header, time_ns, mark))
            return;
        reader->counters.oversized++;
        if (reader->mtu || header + packet->length > LARGEST_MTU)
            mark |= DOUBT_SUPER_PACKET;
    }
    reader->counters.no_digest += !whole;
    add_record(reader, packet, whole ? vpm_digest(reader->key, packet) : 0, time_ns, mark);
}

void add_frame(struct reader *reader, __u32 link_type, const __u8 *data, __u32 captured,
               __u32 length, __s64 time_ns, __u32 mark)
{
    struct vpm_frame frame = {data, captured, length};
    struct vpm_packet packet = {0};
    struct link link;

    if (!find_link(link_type, &frame, &link)) {
        reader->counters.other_link++;
        reader->other_link_type = link_type;
        return;
    }
    if (link.direction)
        mark = (mark & ~MARK_DIRECTION) | link.direction;
    enum vpm_result result = vpm_parse_ethertype(&frame, link.offset, link.ethertype, &packet);
    if (result == VPM_IP || result == VPM_IP_SHORT) {
        add_packet(reader, &frame, &packet, result == VPM_IP, time_ns, mark);
    } else if (result == VPM_NOT_IP) {
        reader->counters.not_ip++;
    } else if (captured < length && !packet.version) {
        reader->counters.no_addresses++;
        reader->doubt |= DOUBT_SNAP_LENGTH;
    } else {
        reader->counters.malformed++;
    }
}
