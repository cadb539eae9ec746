/* Packets that may be several, merged by TSO, GSO or GRO before they were captured. */
#include "packet.h"
#include "segment.h"

/* No Ethernet carries more, so a longer packet is an offload's work. */
#define LARGEST_MTU 16128
#define SMALLEST_SEGMENT 256
/* A jumbo frame can have a merged packet's length by chance, but not one in this many. */
#define CHANCE 16
/* Linux sends no TCP segments with less payload, but for a write's last. */
#define SMALLEST_MSS 48

static __u64 ip_header(const struct vpm_packet *packet)
{
    return packet->version == 4 ? VPM_IPV4_BYTES : VPM_IPV6_BYTES;
}

/* The payload of a full segment at this MTU; 0 if the packet is not TCP that can be split. */
static __u64 full_segment(const struct vpm_packet *packet, __u64 mtu)
{
    if (packet->protocol != VPM_TCP || vpm_is_fragment(packet))
        return 0;
    __u64 header = vpm_segment_header(packet), both = ip_header(packet) + header;
    return header && mtu >= both + SMALLEST_SEGMENT ? mtu - both : 0;
}

static int is_multiple(const struct vpm_packet *packet, __u64 size)
{
    return size && (packet->length - vpm_segment_header(packet)) % size == 0;
}

/* Where the packet's connection has its `name`, if its segments are known to be full. */
static __u32 *flow_slot(struct reader *reader, const struct vpm_packet *packet, __u32 *name)
{
    __u64 hash = stir((__u32)packet->head[0]);

    for (int word = 0; word < (packet->version == 4 ? 1 : 4); word++)
        hash = stir(hash ^ packet->addresses[word]);
    *name = hash >> 12 | 1;
    return &reader->full_sized_flows[(hash >> 32) % FLOW_SLOTS];
}

/* A file does not say where an offload cut. A connection shows that its segments are full with a
 * packet of a whole number of them, and that they are not with one that stops short unpushed. */
static int has_full_segments(struct reader *reader, const struct vpm_packet *packet, __u64 size)
{
    __u32 name, *slot = flow_slot(reader, packet, &name);

    if (is_multiple(packet, size))
        *slot = name;
    else if (*slot == name && !(packet->head[1] & VPM_TCP_FIN_AND_PSH))
        *slot = 0;
    return *slot == name;
}

static int split(struct reader *reader, const struct vpm_frame *frame,
                 const struct vpm_packet *whole, struct sighting seen)
{
    __u64 size = full_segment(whole, reader->mtu), header = vpm_segment_header(whole);
    __u64 count = size ? vpm_segment_count(whole, header, size) : 0;

    if (!count || count > MAX_SEGMENTS)
        return 0;
    if (!has_full_segments(reader, whole, size))
        seen.mark |= DOUBT_SEGMENTS;
    for (__u64 index = 0; index < count; index++) {
        struct vpm_packet segment;
        int captured = vpm_segment(frame, whole, header, size, index, &segment);
        if (!captured)
            seen.mark |= DOUBT_CUT_SEGMENTS;
        add_record(reader, whole, captured ? digest_of(reader, &segment) : 0, seen);
    }
    reader->counters.split++;
    return 1;
}

/* Of a packet that is over PLAIN_MTU, and not over an MTU that was given. */
static __u32 doubt_large(struct reader *reader, const struct vpm_packet *packet, __u64 bytes)
{
    struct counters *counters = &reader->counters;
    int too_long = !reader->mtu && bytes > LARGEST_MTU;

    counters->large++;
    counters->surely_merged += too_long || is_multiple(packet, full_segment(packet, PLAIN_MTU));
    if (too_long || counters->surely_merged * CHANCE >= counters->large)
        return DOUBT_MERGED;
    return reader->mtu ? 0 : DOUBT_LARGE;
}

/* Of a packet that is not too long for its link. Short segments merge into such a one. */
static int may_be_several(struct reader *reader, const struct vpm_packet *packet)
{
    if (!has_unfinished_checksum(packet) || vpm_is_fragment(packet))
        return 0;
    __u64 header = vpm_segment_header(packet), size = full_segment(packet, reader->mtu);
    __u64 payload = header ? packet->length - header : 0;
    __u32 name, *slot = flow_slot(reader, packet, &name);

    if (size && (payload == size || *slot == name))
        return 0;
    return payload > (packet->protocol == VPM_TCP ? SMALLEST_MSS : 1);
}

int add_segments(struct reader *reader, const struct vpm_frame *frame,
                 const struct vpm_packet *packet, int whole, struct sighting *seen)
{
    __u64 bytes = ip_header(packet) + packet->length;

    /* Past 64 KB, an IPv6 packet's length is 0. */
    if (!packet->length && frame->length > LONGEST_PACKET)
        bytes = frame->length;
    if (reader->mtu && bytes > reader->mtu) {
        if (whole && split(reader, frame, packet, *seen))
            return 1;
        seen->mark |= DOUBT_MERGED;
    } else if (bytes > PLAIN_MTU) {
        seen->mark |= doubt_large(reader, packet, bytes);
    }
    /* A router's own packets nearly all have such checksums, and may share a path with transit. */
    if (whole && !(seen->mark & (DOUBT_MERGED | DOUBT_LARGE | MARK_OWN | MARK_LOCAL)) &&
        may_be_several(reader, packet))
        seen->mark |= DOUBT_OFFLOADED;
    return 0;
}
