// Turns the records of one HOP and direction into receipts.
//
// Records wait, unsorted, in one stage for each second. When the watermark passes a second, its
// stage is sorted by path and time into a block. Three blocks are kept. A step then visits each
// path once, and settles the packets from 0.2 s before the middle block to 0.8 s into it: all that
// their windows reach is in the three blocks. Times are microseconds unless their name says not.
#pragma once
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "rules.h"

#define STEP_START (SECOND_US - STEP_LAG_US)
#define STEP_END (STEP_START + SECOND_US)
#define NS_PER_SECOND 1000000000LL
#define NEVER INT64_MAX
#define OVERFLOW_CODE ((u64)OVERFLOW_LENGTH << CODE_BITS)
// The slot of the path that takes the packets whose own path found no room.
#define OVERFLOW_SLOT 0

// What one batch holds at most. Past that, samples and cuts are given up.
#define MAX_BATCH_SAMPLES 4000000
#define MAX_BATCH_IDS 4000000
#define MAX_BATCH_CUTS 200000
#define MAX_BATCH_DOUBTS 1000000

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#if defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif
// Loops take this many packets at a time, so blocks and views have as many spare at their ends.
#define STRIDE 8
// Records are staged this many at a time.
#define RECORDS_AT_ONCE 256

#define VECTOR(type) struct { type *at; size_t size, room; }
#define RESERVE(vector, wanted) \
    ((wanted) > (vector).room ? grow((void **)&(vector).at, &(vector).room, (wanted), sizeof *(vector).at) : (void)0)
#define PUSH(vector, ...) \
    (RESERVE(vector, (vector).size + 1), (void)((vector).at[(vector).size++] = (__VA_ARGS__)))
void grow(void **items, size_t *room, size_t wanted, size_t item_size);
// As RESERVE, but need not keep the items.
#define RENEW(vector, wanted) \
    ((wanted) > (vector).room ? (free((vector).at), (vector).at = NULL, (vector).room = 0) : 0, RESERVE(vector, wanted))
// If its items were many, the system has their memory until it is written again.
#define EMPTY(vector) \
    (give_back((vector).at, (vector).size * sizeof *(vector).at, (vector).room * sizeof *(vector).at), (vector).size = 0)
void give_back(void *items, size_t used_bytes, size_t room_bytes);

// These six are mirrored in vpm/protocol/records.py and engine.py.
struct record { u64 digest; i64 time_ns; u64 src, dst; };
struct count { u64 src, dst, packets, id_sum; i64 first_ns, last_ns; };
struct doubted { u64 src, dst; i64 start_ns, end_ns; };
struct prefix { u8 address[16]; u32 shape, length_code; };
struct settings {
    // A packet is a sample if its score is at least this.
    i64 sample_threshold;
    i64 aggregate_size, threshold_rule, reorder_window, firm_margin, max_paths, max_stage;
    i64 direction, start, first_second, hash_seed;
    // Format 1 has a tick of 0. An engine for packets that are counted apart only counts and lists.
    i64 tick, tick_window, apart;
};
struct totals {
    i64 packets, paths, samples, aggregates, late, unrecorded, overflowed, thinned, pending_bytes;
    i64 latest_ns;
    // The periods of the late and the overflowed packets, until the caller resets them.
    i64 late_from_ns, late_to_ns, overflow_from_ns, overflow_to_ns;
};

// Apart from the rest of its path, so that the keys of many paths fit in the cache.
struct key { u64 src, dst; };
// `last_second` may lack the packets that are staged, until note_staged. Without packets, a path
// needs no visit from a step whose origin is before `asleep_until`.
struct activity { i64 last_second, asleep_until; };

struct waiting { i64 time; u64 id : ID_BITS, flags : 64 - ID_BITS; };
// Marks a sample that is not one yet. It never reaches a leaf.
#define SAMPLE_WAITING 256

struct path {
    // The open aggregate, if it has packets.
    u64 first, last;
    i64 first_time, last_time, packets;
    u32 id_sum, flags;
    u16 sketch[SKETCH_BUCKETS];
    // Packets and seconds seen, both fading, so that their ratio is the recent rate.
    float recent_packets, recent_seconds;
    // Packets counted without a record that no aggregate holds yet, and their period.
    i64 spill_packets, spill_from, spill_to;
    u32 spill_sum;
    // Packets that chose a sample and are not listed yet.
    u32 marked;
    bool begun, reported;
    // Whether the last of the packets that wait is listed already. A copy of it is not the last.
    bool last_listed;
    // When the path last began after a silence that closes an aggregate.
    i64 awake_since;
    // Until this time, not every packet has a record.
    i64 incomplete_until;
    // The packets that wait for a late marker, and what has passed since any were listed instead.
    VECTOR(struct waiting) waiting;
    i64 packets_since_listing;
};

// A moment is the microsecond of its second, shifted up, and then the nanosecond of that.
#define MOMENT_SHIFT 10

// Set in `high`, above the id, once the packet has chosen a sample.
#define CHOSE_A_SAMPLE (1U << 31)
struct packet { u32 low, high, moment; };
typedef VECTOR(struct packet) packet_vector;
// `slots` has each packet's path. It is empty for as long as they are all of `only_slot`.
// note_staged has seen the first `noted`.
struct stage {
    i64 second;
    packet_vector packets;
    VECTOR(u32) slots;
    size_t noted;
    u32 only_slot;
    bool disordered;
};

struct slice { u32 start, size; };
struct block { packet_vector packets; VECTOR(struct slice) slices; };

// One path's packets in the three blocks. Times count from the middle block's start, `origin`.
// The step settles those from `from` to `to`.
struct view {
    u32 slot;
    struct path *path;
    i64 origin;
    bool at_tick;
    struct packet *parts[3];
    u32 part_sizes[3];
    u64 *ids;
    i32 *times;
    u32 size, from, to;
};

struct highest { u64 in_lane, of_all; };
struct choice { u64 marker; u32 index, flags; };
struct edge { i64 time; u32 owner, is_tail, start, size; };
struct tally { u64 id; u64 copies; };

struct engine {
    struct settings settings;
    struct totals totals;
    // Seconds before this one are closed.
    i64 next_second;
    bool closing;
    // False if every packet of the path in hand is known to have a packet in its window.
    bool maybe_unmarked;

    // Slots, by the hash of their keys. 0 is a free entry.
    u32 *entries;
    u64 entry_mask;
    VECTOR(struct key) keys;
    VECTOR(struct activity) activity;
    VECTOR(struct path) paths;
    VECTOR(u32) live, free_slots;

    VECTOR(struct stage) stages;
    size_t first_stage;
    struct stage spare;
    struct block blocks[3];

    // Receipts that wait for the batch. Their owners are slots.
    VECTOR(struct aggregate) aggregates;
    VECTOR(struct sample) samples;
    VECTOR(struct span) thinned;
    VECTOR(struct edge) edges;
    VECTOR(struct listed) listed;
    VECTOR(struct doubt) doubts;
    VECTOR(u32) ids, reporting;
    size_t cuts, waiting;

    // Scratch space.
    VECTOR(u64) view_ids, shortlist_ids, filter, markers;
    VECTOR(struct highest) rest;
    VECTOR(i32) view_times, shortlist_times;
    VECTOR(struct choice) choices;
    VECTOR(u32) tall, tall_by_lane, sorting, awake;
    VECTOR(struct tally) tallies;
    VECTOR(struct packet) merging;
    VECTOR(struct sample) of_path;
    VECTOR(u8) output;
};

static inline i64 floor_div(i64 value, i64 unit) { return value / unit - (value % unit < 0); }

// The first index in [low, high) whose time is after `time`.
static inline u32 first_after(const i32 *times, u32 low, u32 high, i64 time) {
    if (low == high)
        return low;
    for (u32 size = high - low; size > 1; size -= size / 2)
        low += times[low + size / 2 - 1] <= time ? size / 2 : 0;
    return low + (times[low] <= time);
}

static inline void will_report(struct engine *e, u32 slot) {
    if (!e->paths.at[slot].reported) {
        e->paths.at[slot].reported = true;
        PUSH(e->reporting, slot);
    }
}

static inline void note_packets(struct engine *e, u32 slot, i64 second) {
    e->activity.at[slot].last_second = MAX(e->activity.at[slot].last_second, second);
}

static inline void list_ids(struct engine *e, const struct view *v, u32 from, u32 to) {
    RESERVE(e->ids, e->ids.size + (to - from));
    for (u32 i = from; i < to; i++)
        e->ids.at[e->ids.size++] = v->ids[i];
}

// The most that honest traffic plausibly gives. Crafted traffic can get no more into a receipt.
static inline size_t allowance(size_t packets, double share) { return 16 + 4 * packets * share; }

static inline struct packet *packet_at(const struct view *v, u32 index) {
    int part = 0;
    for (; index >= v->part_sizes[part]; part++)
        index -= v->part_sizes[part];
    return v->parts[part] + index;
}

// A packet that chose a sample is listed when its own step comes.
static inline void mark(const struct view *v, u32 index) {
    struct packet *marker = packet_at(v, index);
    v->path->marked += !(marker->high & CHOSE_A_SAMPLE);
    marker->high |= CHOSE_A_SAMPLE;
}

// engine.c
u32 first_at_least(const u64 *ids, u32 from, u32 to, u64 floor);
// paths.c
void paths_start(struct engine *e);
u32 slot_of(struct engine *e, u64 src, u64 dst, i64 second);
void paths_expire(struct engine *e);
void find_slots(const struct engine *e, const struct record *records, u32 count, u32 *slots);
// repeats.c
void flag_repeats(struct engine *e, const struct view *v, size_t sample, size_t aggregate);
// sort.c
void paths_sort(const u64 *codes, u32 *order, i64 size);
void sort_numbers(u32 *numbers, size_t size, u32 *scratch);
// stage.c
void note_staged(struct engine *e);
void free_stage(struct stage *stage);
void sort_next_second(struct engine *e, struct block *block);
// sample.c
void take_samples(struct engine *e, struct view *v);
// partition.c
void partition(struct engine *e, const struct view *v);
void close_aggregate(struct engine *e, u32 slot, u32 end);
void list_edges(struct engine *e, const struct view *v);
// ticks.c
void list_tick(struct engine *e, const struct view *v);
// unmarked.c
void count_untimed(struct engine *e, u32 slot, i64 from, i64 to, i64 packets);
struct slice find_unmarked(const struct view *v);
void start_waiting(struct engine *e, const struct view *v, size_t first_sample);
void end_waiting(struct engine *e, const struct view *v);
i64 waits_until(const struct path *p);
void give_up_waiting(struct engine *e, u32 slot);
