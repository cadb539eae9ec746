/* Every frame that is not plain. */
#include "packet.h"

#define SHORTEST_CROP 60
/* A switch may add two VLAN tags to a frame that it has cropped. */
#define TAG_BYTES 8
#define CHECKSUM_BYTES 4
/* Tags, labels and the like before a packet of PLAIN_MTU. */
#define LONGEST_LINK_HEADER 128

static int holds(struct numbers numbers, __u64 number)
{
    for (__u64 index = 0; index < numbers.count; index++)
        if (numbers.at[index] == number)
            return 1;
    return 0;
}

static __u64 mac_number(const __u8 *mac)
{
    __u64 number = 0;

    memcpy(&number, mac, MAC_BYTES);
    return number;
}

static int is_routers(const struct reader *reader, const __u8 *mac)
{
    return holds(reader->router_macs, mac_number(mac));
}

/* The router's MAC addresses beat the capturing system's marks, which are about a mirror port. */
static __u32 with_link(const struct reader *reader, __u32 mark, const struct link *link)
{
    if (link->mark & MARK_DIRECTION)
        mark &= ~MARK_DIRECTION;
    mark |= link->mark;
    if (!reader->router_macs.count || !link->source)
        return mark;
    mark &= ~(MARK_DIRECTION | MARK_OTHER_HOST);
    if (is_routers(reader, link->source))
        return mark | MARK_OUT;
    int foreign = link->destination && !is_routers(reader, link->destination);
    return mark | MARK_IN | (foreign ? MARK_FOREIGN : 0);
}

static int is_own(const struct reader *reader, const struct vpm_packet *packet, enum vpm_end end)
{
    if (packet->version == 4)
        return find_code(reader->own_ipv4, (__u64)vpm_address4(packet, end) << 32, 0);
    return find_code(reader->own_ipv6, vpm_address6_high(packet, end),
                     vpm_address6_low(packet, end));
}

/* Leaves one kind at most, in the order of bpf/apart.h. */
static __u32 with_kind(const struct reader *reader, __u32 mark, const struct vpm_packet *packet)
{
    if (mark & MARK_LOCAL || vpm_is_local(packet))
        return (mark & ~(MARK_FOREIGN | MARK_OTHER_HOST)) | MARK_LOCAL;
    if (mark & MARK_FOREIGN)
        return mark;
    if (!reader->own_ipv4.count)
        return mark | (!vpm_is_fragment(packet) && is_routing_session(packet) ? DOUBT_SESSIONS : 0);
    int own = is_own(reader, packet, VPM_SOURCE) || is_own(reader, packet, VPM_DESTINATION);
    return mark | (own ? MARK_OWN : 0);
}

/* False if the frame is of an interface that was not asked for. */
static int take_interface(struct reader *reader, __u32 interface, int cooked)
{
    __u64 slot = 0;

    while (slot < reader->named_count && reader->named[slot] != interface)
        slot++;
    if (slot < MAX_NAMED_INTERFACES) {
        reader->named_count += slot == reader->named_count;
        reader->named[slot] = interface;
        reader->named_frames[slot]++;
    }
    if (reader->chosen_interfaces.count)
        return holds(reader->chosen_interfaces, interface);
    reader->several_cooked |= cooked && interface != ANY_INTERFACE && reader->named_count > 1;
    return 1;
}

/* Where frames name no interface, the addresses that they leave from may show that there are two. */
static void note_sender(struct reader *reader, const struct link *link)
{
    if (!link->source || !(link->mark & MARK_OUT))
        return;
    reader->several_cooked |= reader->sender && reader->sender != mac_number(link->source);
    reader->sender = mac_number(link->source);
}

static int is_ip(enum vpm_result result)
{
    return result == VPM_IP || result == VPM_IP_SHORT;
}

/* A switch that crops a mirrored frame sends it on as a short one, perhaps with a new checksum. So
 * the IP header alone knows the packet's length. `frame` is then made to say that it is longer. */
static enum vpm_result parse_cropped(struct vpm_frame *frame, const struct link *link,
                                     struct vpm_packet *packet)
{
    struct vpm_frame longer = *frame;
    struct vpm_packet found = {0};

    if (longer.captured > frame->length - CHECKSUM_BYTES)
        longer.captured = frame->length - CHECKSUM_BYTES;
    longer.length = longer.captured + LONGEST_PACKET;
    enum vpm_result result = vpm_parse_ethertype(&longer, link->offset, link->ethertype, &found);
    if (!is_ip(result))
        return VPM_MALFORMED;
    *frame = longer;
    *packet = found;
    return result;
}

static enum vpm_result parse(struct reader *reader, struct vpm_frame *frame,
                             const struct link *link, struct vpm_packet *packet, int *cropped)
{
    enum vpm_result result = vpm_parse_ethertype(frame, link->offset, link->ethertype, packet);

    if (result != VPM_MALFORMED || reader->literal || frame->length < SHORTEST_CROP)
        return result;
    result = parse_cropped(frame, link, packet);
    *cropped = is_ip(result);
    return result;
}

static void add_doubt(struct reader *reader, const struct vpm_packet *packet, struct sighting seen,
                      __u32 doubt)
{
    seen.mark = (seen.mark & (MARK_DIRECTION | MARK_GAPS)) | MARK_NO_PACKET | doubt;
    add_record(reader, packet, 0, seen);
}

/* `may_be_cropped`: no longer frame has come from where this one did. */
static void add_unparsed(struct reader *reader, const struct vpm_frame *frame,
                         const struct vpm_packet *packet, enum vpm_result result,
                         struct sighting seen, int may_be_cropped)
{
    if (result == VPM_NOT_IP) {
        reader->counters.not_ip++;
    } else if (!packet->version && (frame->captured < frame->length || may_be_cropped)) {
        reader->counters.no_addresses++;
        reader->gap |= GAP_SNAP_LENGTH;
    } else {
        reader->counters.malformed++;
        /* An offload in a tunnel may leave the outer length at 0. */
        if (packet->version && frame->length > PLAIN_MTU + LONGEST_LINK_HEADER && !reader->literal)
            add_doubt(reader, packet, seen, DOUBT_MERGED);
    }
}

/* A tunnel that was not unwrapped may be a remote mirror. Its own packets then never crossed the
 * border, and those inside did. Returns the doubt about its own. `plain_inside` is set if only the
 * tunnel's headers can have made the packet long. */
static __u32 doubt_tunnel(struct reader *reader, const struct vpm_frame *frame,
                          const struct vpm_packet *outer, struct sighting seen, int *plain_inside)
{
    struct wrapped wrapped = find_wrapped(frame, outer);
    int for_mirrors = wrapped.wrapper == WRAPPER_ERSPAN || wrapped.wrapper == WRAPPER_TZSP;
    __u32 sign = for_mirrors ? 0 : MARK_TUNNEL;
    struct vpm_packet inner = {0};
    struct link link;
    int cropped;

    if (!wrapped.wrapper)
        return 0;
    if (!for_mirrors) {
        /* All of a mirror goes to the host that captures it. */
        __u64 target = outer->version == 4 ? outer->addresses[0] >> 32
                                           : stir(outer->addresses[2]) + outer->addresses[3];
        reader->tunnels_are_traffic |= reader->tunnel_target && reader->tunnel_target != target;
        reader->tunnel_target = target;
        if (reader->tunnels_are_traffic)
            return 0;
    }
    reader->wrapper = wrapped.wrapper;
    find_link(wrapped.link_type, &wrapped.frame, &link);
    *plain_inside = (for_mirrors || !reader->mtu) &&
                    wrapped.frame.length <= link.offset + TAG_BYTES + PLAIN_MTU + CHECKSUM_BYTES;
    enum vpm_result result = parse(reader, &wrapped.frame, &link, &inner, &cropped);
    if (is_ip(result))
        add_doubt(reader, &inner, seen, DOUBT_WRAPPED | sign);
    else if (for_mirrors && result == VPM_MALFORMED)
        reader->gap |= GAP_SNAP_LENGTH;
    return DOUBT_WRAPPER | sign;
}

static void add_packet(struct reader *reader, const struct vpm_frame *frame,
                       struct vpm_packet *packet, int whole, struct sighting seen)
{
    int plain_inside = 0;

    seen.mark = with_kind(reader, seen.mark, packet);
    if (vpm_is_fragment(packet))
        seen.mark |= DOUBT_FRAGMENTS;
    if (!reader->literal && !reader->unwrap)
        seen.mark |= doubt_tunnel(reader, frame, packet, seen, &plain_inside);
    if (!plain_inside && add_segments(reader, frame, packet, whole, &seen))
        return;
    reader->counters.no_digest += !whole;
    add_record(reader, packet, whole ? digest_of(reader, packet) : 0, seen);
}

/* What the capturing system says of the tunnel's packet is not true of the one inside. */
static void add_unwrapped(struct reader *reader, const struct vpm_frame *frame,
                          const struct vpm_packet *outer, struct sighting seen)
{
    struct wrapped wrapped = find_wrapped(frame, outer);
    struct vpm_packet packet = {0};
    struct link link;
    int cropped = 0;

    if (wrapped.wrapper != reader->unwrap) {
        /* A tunnel's first fragment has all that is needed of the frame. */
        reader->counters.not_wrapped += !vpm_is_later_fragment(outer);
        if (wrapped.wrapper)
            reader->wrapper = wrapped.wrapper;
        return;
    }
    follow_sequence(reader, outer, &wrapped);
    find_link(wrapped.link_type, &wrapped.frame, &link);
    seen.mark = with_link(reader, seen.mark & MARK_GAPS, &link);
    seen.link_hash = link.hash;
    enum vpm_result result = parse(reader, &wrapped.frame, &link, &packet, &cropped);
    if (is_ip(result))
        add_packet(reader, &wrapped.frame, &packet, result == VPM_IP, seen);
    else
        add_unparsed(reader, &wrapped.frame, &packet, result, seen, 1);
}

void add_frame(struct reader *reader, __u32 link_type, const __u8 *data, __u32 captured,
               __u32 length, struct sighting seen)
{
    struct vpm_frame frame = {data, captured, length};
    struct vpm_packet packet = {0};
    struct link link;
    int cropped = 0;

    if (!find_link(link_type, &frame, &link)) {
        reader->counters.other_link++;
        reader->other_link_type = link_type;
        return;
    }
    if (link.cooked)
        seen.interface = link.interface;
    if ((link.cooked || reader->chosen_interfaces.count) &&
        !take_interface(reader, seen.interface, link.cooked)) {
        reader->counters.other_interface++;
        return;
    }
    if (link.interface == ANY_INTERFACE)
        note_sender(reader, &link);
    seen.mark = with_link(reader, seen.mark, &link);
    seen.link_hash = link.hash;

    int longest = length >= SHORTEST_CROP && (__u64)length + TAG_BYTES >= reader->longest_frame;
    enum vpm_result result = parse(reader, &frame, &link, &packet, &cropped);
    if (!is_ip(result))
        return add_unparsed(reader, &frame, &packet, result, seen, longest);
    if (reader->unwrap)
        return add_unwrapped(reader, &frame, &packet, seen);
    reader->counters.cropped += cropped;
    /* Among longer frames, a short one may as well be damaged, and then no router forwards it. */
    if (cropped && !longest)
        seen.mark |= DOUBT_CROPPED;
    add_packet(reader, &frame, &packet, result == VPM_IP, seen);
}
