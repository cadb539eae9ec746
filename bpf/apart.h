/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Packets that an interface sees, but that do not cross the border. Where several kinds fit, LOCAL
 * comes first, because both ends of a link agree on it; then FOREIGN; then OWN. */
#pragma once

#include "prefix.h"

enum vpm_kind {
    VPM_TRANSIT,
    VPM_OWN,     /* either address is the router's */
    VPM_LOCAL,   /* vpm_is_local, or sent to a group's MAC address */
    VPM_FOREIGN, /* a frame for another host */
};

/* Takes a MAC address as the little-endian word that starts with it. */
VPM_INLINE int vpm_is_group_mac(__u64 mac)
{
    return mac & 1;
}

/* Link-local at either end, from no address yet, or to a multicast group or to everyone. */
VPM_INLINE int vpm_is_local(const struct vpm_packet *packet)
{
    if (packet->version == 4) {
        __u32 source = vpm_address4(packet, VPM_SOURCE);
        __u32 destination = vpm_address4(packet, VPM_DESTINATION);
        return !source || source >> 16 == 0xa9fe || destination >> 16 == 0xa9fe ||
               destination >> 28 == 0xe || destination == 0xffffffff;
    }
    __u64 source = vpm_address6_high(packet, VPM_SOURCE);
    __u64 destination = vpm_address6_high(packet, VPM_DESTINATION);
    return !(source | packet->addresses[1]) || source >> 54 == 0xfe80 >> 6 ||
           destination >> 54 == 0xfe80 >> 6 || destination >> 56 == 0xff;
}
