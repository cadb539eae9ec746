/* The header of each link type. */
#include "packet.h"

#define HARDWARE_LOOPBACK 772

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

static __u32 field16(const struct vpm_frame *frame, __u64 offset)
{
    return offset + 2 <= frame->captured ? load16(frame->data + offset, 1) : VPM_ETHERTYPE_BROKEN;
}

static __u32 mark_of_packet_type(__u32 packet_type)
{
    /* To this host, broadcast, multicast, to another host, and outgoing. */
    static const __u32 marks[] = {MARK_IN, MARK_IN | MARK_LOCAL, MARK_IN | MARK_LOCAL,
                                  MARK_IN | MARK_OTHER_HOST, MARK_OUT};
    return packet_type < sizeof marks / sizeof *marks ? marks[packet_type] : 0;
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

static struct link plain_link(__u64 offset, __u32 ethertype)
{
    return (struct link){.offset = offset, .ethertype = ethertype};
}

static struct link ethernet_link(const struct vpm_frame *frame)
{
    struct link link = plain_link(VPM_ETHERNET_BYTES, vpm_ethertype_of_ethernet(frame));

    if (frame->captured < VPM_ETHERNET_BYTES + 2)
        return link;
    link.destination = frame->data;
    link.source = frame->data + MAC_BYTES;
    link.mark = vpm_is_group_mac(frame->data[0]) ? MARK_LOCAL : 0;
    link.hash = hash_of_macs(frame->data);
    if (vpm_is_tag(link.ethertype))
        link.hash ^= 0x1000 | (field16(frame, VPM_ETHERNET_BYTES) & 0xfff);
    return link;
}

static struct link cooked_link(const struct vpm_frame *frame, int version)
{
    struct link link = version == 1 ? plain_link(16, field16(frame, 14))
                                    : plain_link(20, field16(frame, 0));

    if (frame->captured < link.offset)
        return link;
    link.mark = mark_of_packet_type(version == 1 ? field16(frame, 0) : frame->data[10]);
    if (frame->data[version == 1 ? 5 : 11] == MAC_BYTES)
        link.source = frame->data + (version == 1 ? 6 : 12);
    if (version == 1 && field16(frame, 2) == HARDWARE_LOOPBACK)
        link.mark |= DOUBT_INTERFACES;
    link.cooked = 1;
    link.interface = version == 1 ? ANY_INTERFACE : load32(frame->data + 4, 1);
    return link;
}

static struct link ppp_link(const struct vpm_frame *frame)
{
    __u32 start = field16(frame, 0);
    if (start == 0x0f00 || start == 0x8f00)
        return plain_link(4, field16(frame, 2));
    __u64 offset = start == 0xff03 ? 2 : 0;
    __u32 protocol = field16(frame, offset);
    if (protocol == VPM_ETHERTYPE_BROKEN)
        return plain_link(0, VPM_ETHERTYPE_BROKEN);
    if (protocol & 0x100 && vpm_ethertype_of_ppp(protocol >> 8))
        return plain_link(offset + 1, vpm_ethertype_of_ppp(protocol >> 8));
    return plain_link(offset + 2, vpm_ethertype_of_ppp(protocol));
}

int find_link(__u32 link_type, const struct vpm_frame *frame, struct link *link)
{
    switch (link_type) {
    case LINK_ETHERNET:
        *link = ethernet_link(frame);
        return 1;
    case LINK_RAW:
    case LINK_RAW_LINUX:
    case LINK_RAW_BSD:
    case LINK_IPV4:
    case LINK_IPV6:
        *link = plain_link(0, vpm_ethertype_of_version(frame, 0));
        return 1;
    case LINK_NULL:
    case LINK_LOOP:
        *link = plain_link(4, ethertype_of_family(frame));
        return 1;
    case LINK_PPP:
    case LINK_PPP_HDLC:
        *link = ppp_link(frame);
        return 1;
    case LINK_CISCO_HDLC:
        *link = plain_link(4, field16(frame, 2));
        return 1;
    case LINK_SLL:
        *link = cooked_link(frame, 1);
        return 1;
    case LINK_SLL2:
        *link = cooked_link(frame, 2);
        return 1;
    }
    return 0;
}

int knows_link_type(__u32 link_type)
{
    struct link link;
    return find_link(link_type, &(struct vpm_frame){0}, &link);
}
