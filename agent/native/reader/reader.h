/* Turns the bytes of a capture file into records. vpm/capture/native.py mirrors these structs. */
#pragma once

#include <string.h>

#include "base.h"
#include "siphash.h"

#define MAX_INTERFACES 4096
#define MAX_BLOCK_BYTES (1 << 20)
/* One frame adds at most this many records, which the output must have room for past `limit`. */
#define MAX_SEGMENTS 2048
#define UNHASHED 64
#define MAX_NAMED_INTERFACES 16
/* Of a cooked capture that does not say. */
#define ANY_INTERFACE 0xffff
#define FLOW_SLOTS 4096
#define SESSION_SLOTS 256
#define NS_PER_SECOND 1000000000LL
/* Receipts hold times up to 2^62, and a run goes on a little after its last packet. */
#define MAX_TIME_NS ((1LL << 62) - (1LL << 50))

struct record {
    __u64 digest;
    __s64 time_ns;
    __u64 src, dst;
};

/* One word beside each record. */
enum mark {
    MARK_IN = 1,
    MARK_OUT = 2,
    MARK_DIRECTION = 3,

    /* Packets of any path may be missing just before this one. */
    GAP_TIMESTAMP = 1 << 2,
    GAP_SNAP_LENGTH = 1 << 3,
    GAP_DROPS = 1 << 4,
    GAP_MIRROR_DROPS = 1 << 5,
    GAP_BROKEN_FILE = 1 << 6,
    GAP_DIRECTION = 1 << 7,
    MARK_GAPS = 0xfc,

    MARK_OWN = 1 << 8,
    MARK_LOCAL = 1 << 9,
    MARK_FOREIGN = 1 << 10,
    /* The record only carries its marks to a path, and is not counted. */
    MARK_NO_PACKET = 1 << 11,

    /* Signs, which vpm/capture/signs.py weighs. */
    MARK_OTHER_HOST = 1 << 12, /* says the capturing system */
    MARK_REPEAT = 1 << 13,     /* the same frame came just before */
    MARK_TUNNEL = 1 << 14,     /* a mirror's doubt, in a tunnel that also serves other ends */

    /* Doubts about this path. */
    DOUBT_MERGED = 1 << 15,
    DOUBT_LARGE = 1 << 16,
    DOUBT_SEGMENTS = 1 << 17,
    DOUBT_FRAGMENTS = 1 << 18,
    DOUBT_CROPPED = 1 << 19,
    DOUBT_COPIES = 1 << 20,
    DOUBT_INTERFACES = 1 << 21,
    DOUBT_WRAPPER = 1 << 22,
    DOUBT_WRAPPED = 1 << 23,
    DOUBT_OTHER_HOSTS = 1 << 24,
    DOUBT_SESSIONS = 1 << 25,
    DOUBT_CUT_SEGMENTS = 1 << 26,
    DOUBT_REPEATS = 1 << 27,
    DOUBT_OFFLOADED = 1 << 28,
};

/* The tunnels that carry a remote mirror. */
enum wrapper {
    WRAPPER_NONE,
    WRAPPER_ERSPAN,
    WRAPPER_TZSP,
    WRAPPER_GRE,
    WRAPPER_VXLAN,
    WRAPPER_GENEVE,
};

/* How and when a frame was captured. */
struct sighting {
    __s64 time_ns;
    __u32 mark;
    __u32 interface;
    __u32 link_hash; /* of its MAC addresses and VLAN */
};

/* What tells two sightings of a packet apart. */
struct place {
    __u16 interface, link_hash;
};

enum format { FORMAT_UNKNOWN, FORMAT_PCAP, FORMAT_PCAPNG };

enum status { STATUS_OK, STATUS_NOT_A_CAPTURE, STATUS_LINK_TYPE, STATUS_DAMAGED };

struct range {
    __u64 high, low, code;
};

struct ranges {
    const struct range *at;
    __u64 count;
};

struct numbers {
    const __u64 *at;
    __u64 count;
};

/* A remote mirror, and the sequence number that it should send next. */
struct session {
    __u32 name, next;
};

struct interface {
    __u64 link_type;
    __u64 ns_per_tick; /* 0 where that is no whole number */
    __u64 ticks_per_second;
    __s64 offset_s;
    __u64 snap_length;
    __u64 drops;
};

struct counters {
    __u64 frames, not_ip, malformed;
    __u64 no_digest;    /* counted, but cut too short to hash */
    __u64 no_addresses; /* cut too short even to count */
    __u64 no_time;
    __u64 other_link, other_interface;
    __u64 not_wrapped; /* left out while unwrapping */
    __u64 cropped, split;
    __u64 large, surely_merged; /* packets over PLAIN_MTU */
    __u64 mirror_drops;
    __u64 drops; /* that the capturing program reported in its statistics */
};

/* IPv4 packets whose records still lack a digest, by field, so that many are hashed at once. */
struct unhashed {
    __u64 addresses[UNHASHED], head[4][UNHASHED], tail[UNHASHED];
    __u64 record[UNHASHED];
    __u64 count;
};

struct reader {
    struct vpm_key key;
    const __u8 *ipv4_lengths; /* NULL without a prefix table */
    struct ranges long_ipv4, ipv6;
    __u64 digest_version;
    __u64 literal; /* takes each frame as the kernel would, even if it seems cropped or wrapped */
    __u64 mtu;     /* 0 if unknown */
    __u64 unwrap;
    struct ranges own_ipv4, own_ipv6; /* code 1 where an address is the router's */
    struct numbers router_macs, chosen_interfaces;

    struct record *records;
    __u32 *marks;
    struct place *places;
    __u64 count, limit;
    __u64 gap; /* for the next record */
    struct unhashed *unhashed;
    __u64 plain_bytes; /* the longest packet that may take the short way */

    __u64 longest_frame;
    __u64 wrapper; /* the last that was seen and not unwrapped */
    __u64 tunnel_target, tunnels_are_traffic;
    __u64 several_cooked; /* interfaces */
    __u64 sender;         /* the MAC address of the last frame that went out */
    __u64 named_count, named[MAX_NAMED_INTERFACES], named_frames[MAX_NAMED_INTERFACES];
    __u32 full_sized_flows[FLOW_SLOTS];
    struct session sessions[SESSION_SLOTS];

    struct counters counters;
    __u64 other_link_type;
    __u64 coarsest_tick_ns;
    __s64 last_time_ns;

    __u64 status, format, swapped;
    __u64 skip; /* bytes left of a block that is not needed */
    __u64 header_bytes;
    __u64 interface_count;
    struct interface interfaces[MAX_INTERFACES];
};

VPM_INLINE __u32 load16(const __u8 *at, int swapped)
{
    __u16 value;
    memcpy(&value, at, sizeof value);
    return swapped ? __builtin_bswap16(value) : value;
}

VPM_INLINE __u32 load32(const __u8 *at, int swapped)
{
    __u32 value;
    memcpy(&value, at, sizeof value);
    return swapped ? __builtin_bswap32(value) : value;
}

VPM_INLINE __u64 load64(const __u8 *at, int swapped)
{
    __u64 value;
    memcpy(&value, at, sizeof value);
    return swapped ? __builtin_bswap64(value) : value;
}

/* Every bit of `word` reaches the top half of the result. */
#define STIR(word) (((word) ^ (word) >> 32) * 0x9e3779b97f4a7c15ULL)

VPM_INLINE __u64 stir(__u64 word)
{
    return STIR(word);
}

/* Each takes whole records or blocks from `data`, and returns how many bytes it used. */
__u64 read_pcap(struct reader *reader, const __u8 *data, __u64 size);
__u64 read_pcapng(struct reader *reader, const __u8 *data, __u64 size);
/* As read_pcap, for little-endian Ethernet. It may stop at any frame, and on some processors does
 * at the first. */
__u64 read_in_vectors(struct reader *reader, const __u8 *data, __u64 size);

void hash_unhashed(struct reader *reader);

int is_pcap(__u32 magic);
int is_pcapng(__u32 magic);

/* Adds the records of any frame. */
void add_frame(struct reader *reader, __u32 link_type, const __u8 *data, __u32 captured,
               __u32 length, struct sighting seen);
int knows_link_type(__u32 link_type);
