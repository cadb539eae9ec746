/* The tunnels in which switches, routers and clouds send a mirror to another host. */
#include "packet.h"

enum {
    GRE_CHECKSUM = 0x8000,
    GRE_KEY = 0x2000,
    GRE_SEQUENCE = 0x1000,
    GRE_ROUTING_OR_VERSION = 0x4007,

    TYPE_ETHERNET = 0x6558,
    TYPE_ERSPAN = 0x88be, /* II with a sequence number, and I without */
    TYPE_ERSPAN_III = 0x22eb,

    ERSPAN_SESSION = 0x3ff,
    ERSPAN_SUBHEADER = 1,
    ERSPAN_FRAME_TYPE_IP = 2,

    TZSP_ETHERNET = 1,
    TZSP_TAG_PADDING = 0,
    TZSP_TAG_END = 1,
    TZSP_MAX_TAGS = 64,

    VXLAN_HAS_NETWORK = 0x08,
};

/* A tunnel's packet from its transport header on. What was not captured reads as 0. */
struct bytes {
    const __u8 *data;
    __u64 captured, length;
};

static __u32 number_at(struct bytes bytes, __u64 offset, int size)
{
    __u32 number = 0;

    for (__u64 at = offset; at < offset + size; at++)
        number = number << 8 | (at < bytes.captured ? bytes.data[at] : 0);
    return number;
}

static struct wrapped inside(struct bytes bytes, __u64 offset, enum wrapper wrapper,
                             __u32 link_type)
{
    __u64 skipped = offset < bytes.captured ? offset : bytes.captured;

    if (offset >= bytes.length)
        return (struct wrapped){0};
    return (struct wrapped){
        .wrapper = wrapper,
        .link_type = link_type,
        .frame = {bytes.data + skipped, bytes.captured - skipped, bytes.length - offset}};
}

static struct wrapped in_gre(struct bytes bytes)
{
    __u32 flags = number_at(bytes, 0, 2), type = number_at(bytes, 2, 2);
    __u64 key = flags & GRE_CHECKSUM ? 8 : 4, sequence = key + (flags & GRE_KEY ? 4 : 0);
    __u64 end = sequence + (flags & GRE_SEQUENCE ? 4 : 0);
    __u32 session = number_at(bytes, end + 2, 2) & ERSPAN_SESSION;
    struct wrapped wrapped = {0};

    if (flags & GRE_ROUTING_OR_VERSION)
        return wrapped;
    if (type == TYPE_ETHERNET) {
        wrapped = inside(bytes, end, WRAPPER_GRE, LINK_ETHERNET);
        session = flags & GRE_KEY ? number_at(bytes, key, 4) : 0;
    } else if (type == TYPE_ERSPAN) {
        wrapped = inside(bytes, end + (flags & GRE_SEQUENCE ? 8 : 0), WRAPPER_ERSPAN, LINK_ETHERNET);
    } else if (type == TYPE_ERSPAN_III) {
        __u32 last = number_at(bytes, end + 10, 2);
        wrapped = inside(bytes, end + (last & ERSPAN_SUBHEADER ? 20 : 12), WRAPPER_ERSPAN,
                         (last >> 10 & 0x1f) == ERSPAN_FRAME_TYPE_IP ? LINK_RAW : LINK_ETHERNET);
    }
    wrapped.numbered = flags & GRE_SEQUENCE && end <= bytes.captured;
    wrapped.session = session;
    wrapped.sequence = number_at(bytes, sequence, 4);
    return wrapped;
}

static struct wrapped in_tzsp(struct bytes bytes)
{
    __u64 at = VPM_UDP_BYTES + 4;

    /* Version 1, and a frame that was received or is to be sent. */
    if (number_at(bytes, VPM_UDP_BYTES, 2) >> 1 != 0x80 ||
        number_at(bytes, VPM_UDP_BYTES + 2, 2) != TZSP_ETHERNET)
        return (struct wrapped){0};
    for (int tags = 0; tags < TZSP_MAX_TAGS && at < bytes.captured; tags++) {
        __u32 tag = bytes.data[at++];
        if (tag == TZSP_TAG_END)
            break;
        if (tag != TZSP_TAG_PADDING)
            at += 1 + number_at(bytes, at, 1);
    }
    return inside(bytes, at, WRAPPER_TZSP, LINK_ETHERNET);
}

static struct wrapped in_udp(struct bytes bytes)
{
    __u32 port = number_at(bytes, 2, 2), first = number_at(bytes, VPM_UDP_BYTES, 1);
    __u64 end = VPM_UDP_BYTES + 8;

    if (port == PORT_TZSP)
        return in_tzsp(bytes);
    if ((port == PORT_VXLAN || port == PORT_VXLAN_LINUX) && first & VXLAN_HAS_NETWORK)
        return inside(bytes, end, WRAPPER_VXLAN, LINK_ETHERNET);
    if (port == PORT_GENEVE && first < 0x40) {
        int ethernet = number_at(bytes, VPM_UDP_BYTES + 2, 2) == TYPE_ETHERNET;
        return inside(bytes, end + 4 * first, WRAPPER_GENEVE, ethernet ? LINK_ETHERNET : LINK_RAW);
    }
    return (struct wrapped){0};
}

struct wrapped find_wrapped(const struct vpm_frame *frame, const struct vpm_packet *packet)
{
    if (vpm_is_later_fragment(packet) || packet->offset > frame->captured)
        return (struct wrapped){0};
    __u64 captured = frame->captured - packet->offset;
    struct bytes bytes = {frame->data + packet->offset,
                          captured < packet->length ? captured : packet->length, packet->length};

    if (packet->protocol == VPM_GRE)
        return in_gre(bytes);
    return packet->protocol == VPM_UDP ? in_udp(bytes) : (struct wrapped){0};
}

void follow_sequence(struct reader *reader, const struct vpm_packet *outer,
                     const struct wrapped *wrapped)
{
    __u64 hash = stir(stir(outer->addresses[0]) + (outer->version == 6 ? outer->addresses[1] : 0));
    __u32 name = stir(hash + wrapped->session) >> 32 | 1;

    if (!wrapped->numbered)
        return;
    for (__u32 probe = 0; probe < SESSION_SLOTS; probe++) {
        struct session *session = &reader->sessions[(name / 2 + probe) % SESSION_SLOTS];
        if (session->name && session->name != name)
            continue;
        /* Some switches send the same number always. */
        __s32 skipped = wrapped->sequence - session->next;
        if (session->name && skipped > 0) {
            reader->counters.mirror_drops += skipped;
            reader->gap |= GAP_MIRROR_DROPS;
        }
        *session = (struct session){name, wrapped->sequence + 1};
        return;
    }
}
