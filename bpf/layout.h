/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Memory that the programs share with the agent. vpm/capture/kernel/layout.py mirrors it. */
#pragma once

#include "parse.h"

#define VPM_BATCH_RECORDS 256

enum vpm_direction { VPM_IN, VPM_OUT, VPM_DIRECTIONS };

enum vpm_counter {
    VPM_COUNT_NOT_IP,
    VPM_COUNT_MALFORMED,
    VPM_COUNT_RING_FULL,
    VPM_COUNT_SPILL_FULL,
    VPM_COUNT_SUPER_PACKETS,
    VPM_COUNT_UNSPLIT_SEGMENTS,
    VPM_COUNT_GUESSED_SEGMENTS,
    VPM_COUNT_RING_MISSING,
    VPM_COUNTERS,
};

/* What a tap counts. Between two macvlans, a frame passes the device below as if it arrived. */
enum vpm_hears { VPM_HEARS_INGRESS = 1, VPM_HEARS_EGRESS = 2, VPM_HEARS_SIBLINGS = 4 };

/* A packet's marks are its enum vpm_kind plus one of these. They ride in the top of its time. */
enum vpm_doubt { VPM_DOUBT_MERGED = 4, VPM_DOUBT_MERGED_IDS = 8, VPM_DOUBT_FRAGMENTS = 12 };
#define VPM_KIND_BITS 3
#define VPM_MARKS_SHIFT 60

enum vpm_owner { VPM_NOBODY, VPM_MACHINE, VPM_DOMAIN };

/* What the interface may do to arriving packets. GRO forgets IPv4 IDs, and LRO sizes too. */
enum vpm_merging { VPM_MERGES_NOTHING, VPM_MERGES_GRO, VPM_MERGES_LRO };

struct vpm_border {
    __u64 mac;
    __u64 mac_masks[VPM_DIRECTIONS]; /* the bits in which a destination is compared with `mac` */
    __u64 merging;
    /* A bit for each first two bytes, and each last two, that a packet apart may have in an
     * address. The index is those bytes as a little-endian number. */
    __u8 first_pairs[1 << 13], last_pairs[1 << 13];
};

struct vpm_address_key {
    __u32 bits, version;
    __u64 address[2];
};

struct vpm_path {
    __u64 src, dst;
};

struct vpm_record {
    __u64 digest;
    __u64 time_ns;
    struct vpm_path path;
};

/* It goes on the ring from `direction` on, which aligns it behind perf's 12 bytes of header. */
struct vpm_batch {
    __u32 unsent;
    __u32 direction;
    __u64 first; /* the number of records that this stage wrote before records[0] */
    struct vpm_record records[VPM_BATCH_RECORDS];
};

struct vpm_spill_key {
    struct vpm_path path;
    __u32 direction, marks;
};

/* Packets that were counted and left no record. */
struct vpm_tally {
    __u64 packets, id_sum, first_ns, last_ns;
};

/* A super-packet's progress, kept across tail calls. */
struct vpm_split {
    struct vpm_packet whole;
    struct vpm_path path;
    __u64 marks, header, size, next, count;
};

/* What one CPU knows of one direction. The programs run with softirqs off, so it has one writer. */
struct vpm_stage {
    __u64 turn;     /* odd while a packet is in hand */
    __u64 time_ns;  /* of the latest packet */
    __u64 recorded; /* records ever written */
    __u64 spilled;  /* packets ever tallied instead */
    __u64 retry_ns; /* the ring was full, and is left alone until then */
    __u64 counters[VPM_COUNTERS];
    struct vpm_tally overflow[2]; /* for each epoch, what found no room in the spill map */
    struct vpm_split split;
    struct vpm_batch batch;
} __attribute__((aligned(64)));

struct vpm_shared {
    /* Only packets stamped in this period count, so both directions start and stop as one. */
    __u64 start_ns, end_ns;
    __u64 epoch; /* its low bit chooses the spill map; the agent empties the other */
    struct vpm_stage stages[]; /* [cpu][direction] */
};
