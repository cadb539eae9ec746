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
#define NS_PER_SECOND 1000000000LL
/* Receipts hold times up to 2^62, and a run goes on a little after its last packet. */
#define MAX_TIME_NS ((1LL << 62) - (1LL << 50))

struct record {
    __u64 digest;
    __s64 time_ns;
    __u64 src, dst;
};

/* One byte beside each record: its direction, and why counts near it cannot be trusted. */
enum mark {
    MARK_IN = 1,
    MARK_OUT = 2,
    MARK_DIRECTION = 3,
    DOUBT_TIMESTAMP = 4,
    DOUBT_SNAP_LENGTH = 8,
    DOUBT_DROPS = 16,
    DOUBT_SUPER_PACKET = 32,
    DOUBT_BROKEN_FILE = 64,
    DOUBT_DIRECTION = 128,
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
    __u64 other_link, oversized, split;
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
    __u64 mtu; /* 0 if unknown */

    struct record *records;
    __u8 *marks;
    __u64 count, limit;
    __u64 doubt; /* for the next record */
    struct unhashed *unhashed;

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

/* Each takes whole records or blocks from `data`, and returns how many bytes it used. */
__u64 read_pcap(struct reader *reader, const __u8 *data, __u64 size);
__u64 read_pcapng(struct reader *reader, const __u8 *data, __u64 size);

void hash_unhashed(struct reader *reader);

int is_pcap(__u32 magic);
int is_pcapng(__u32 magic);

/* Adds the records of any frame. */
void add_frame(struct reader *reader, __u32 link_type, const __u8 *data, __u32 captured,
               __u32 length, __s64 time_ns, __u32 mark);
int knows_link_type(__u32 link_type);
