// Reads leaves, which may come from anyone. A first call with no arrays checks and counts.
#include <stdbool.h>
#include <string.h>

#include "leaf.h"

// About 50 days. With it no sum of times can overflow.
#define MAX_OFFSET_US (1LL << 42)
#define MAX_PACKETS (1LL << 46)
#define MAX_WINDOW (1 << 17)

struct edge { i64 time_ns; u32 start, size; };
struct leaf { u16 key_size, apart; u32 direction; struct edge head, tail; };

struct reader {
    const u8 *at, *end;
    bool bad;
    i64 base_us;
    u32 owner, format;
    i64 aggregate_count, sample_count, span_count, id_count, listed_count, doubt_count;
    struct aggregate *aggregates;
    struct sample *samples;
    struct span *spans;
    u32 *ids;
    struct listed *listed;
    struct doubt *doubts;
};

static inline u64 fixed(struct reader *r, int size) {
    u64 value = 0;
    if (r->end - r->at < size) {
        r->bad = true;
        return 0;
    }
    memcpy(&value, r->at, size);
    r->at += size;
    return value;
}

static inline i64 number(struct reader *r, i64 limit) {
    i64 value = 0;
    for (int shift = 0; shift < 56 && r->at < r->end; shift += 7) {
        u8 byte = *r->at++;
        value |= (i64)(byte & 0x7F) << shift;
        if (byte < 0x80 && value <= limit)
            return value;
        if (byte < 0x80)
            break;
    }
    r->bad = true;
    return 0;
}

static i64 offset(struct reader *r) {
    i64 value = number(r, 2 * MAX_OFFSET_US);
    return value >> 1 ^ -(value & 1);
}

static void read_ids(struct reader *r, i64 count) {
    if ((r->end - r->at) / 4 < count) {
        r->bad = true;
        return;
    }
    if (r->ids)
        memcpy(r->ids + r->id_count, r->at, count * 4);
    r->at += count * 4;
    r->id_count += count;
}

static void read_prefix(struct reader *r) {
    unsigned code = fixed(r, 1), size = address_bytes(code);
    bool known = code <= 32 || code == OVERFLOW_LENGTH ||
                 (code >= IPV6_LENGTH_BASE && code <= IPV6_LENGTH_BASE + 128);
    if (!known || r->end - r->at < size || (size && code % 8 && (u8)(r->at[size - 1] << code % 8)))
        r->bad = true;
    else
        r->at += size;
}

static void read_aggregate(struct reader *r, i64 leaf_first_id) {
    struct aggregate a = {.owner = r->owner};
    a.flags = fixed(r, 1);
    a.packets = number(r, MAX_PACKETS);
    a.first = fixed(r, 6);
    a.last = fixed(r, 6);
    a.first_time = (r->base_us + offset(r)) * 1000;
    a.last_time = a.first_time + number(r, MAX_OFFSET_US) * 1000;
    a.id_sum = fixed(r, 4);
    for (unsigned mask = fixed(r, 2); mask; mask &= mask - 1)
        a.sketch[__builtin_ctz(mask)] = number(r, 0xFFFF);
    r->bad |= a.flags >= (r->format == 1 ? AT_TICK : 2 * AT_TICK);
    r->bad |= a.flags & AT_TICK && (a.flags & END_MASK) != END_FORCED;
    if ((a.flags & END_MASK) == END_CUT) {
        a.cut = fixed(r, 6);
        a.cut_time = a.last_time + offset(r) * 1000;
        a.before = number(r, MAX_WINDOW);
        a.after = number(r, MAX_WINDOW);
        i64 size = a.before + 1 + a.after, listed = r->id_count - leaf_first_id;
        i64 shared = number(r, size < listed ? size : listed);
        a.window = r->id_count - shared;
        read_ids(r, size - shared);
    }
    if (r->aggregates)
        r->aggregates[r->aggregate_count] = a;
    r->aggregate_count++;
}

static void read_samples(struct reader *r) {
    i64 count = number(r, r->end - r->at), time = offset(r);
    int flag_bits = sample_flag_bits(r->format);
    while (count-- && !r->bad) {
        i64 step = number(r, MAX_OFFSET_US);
        u64 id = fixed(r, 6);
        time += step >> flag_bits;
        r->bad |= time > MAX_OFFSET_US;
        if (r->samples)
            r->samples[r->sample_count] =
                (struct sample){id, (r->base_us + time) * 1000, r->owner, step % (1 << flag_bits)};
        r->sample_count++;
    }
}

// Its ids are followed by their times, in microseconds from the first one's.
static struct edge read_edge(struct reader *r) {
    struct edge edge = {.start = r->id_count, .size = number(r, MAX_WINDOW)};
    if (edge.size)
        edge.time_ns = (r->base_us + offset(r)) * 1000;
    read_ids(r, edge.size);
    for (i64 i = 0, time = 0; i < edge.size && !r->bad; i++, r->id_count++) {
        time += i ? number(r, UINT32_MAX - time) : 0;
        if (r->ids)
            r->ids[r->id_count] = time;
    }
    return edge;
}

static void read_extras(struct reader *r, struct leaf *leaf) {
    for (i64 count = number(r, r->end - r->at); count-- && !r->bad; r->span_count++) {
        i64 start = r->base_us + offset(r), end = start + number(r, MAX_OFFSET_US);
        u32 packets = r->format == 1 ? 0 : number(r, UINT32_MAX);
        if (r->spans)
            r->spans[r->span_count] = (struct span){start * 1000, end * 1000, r->owner, packets};
    }
    leaf->head = read_edge(r);
    leaf->tail = read_edge(r);
}

static void read_tick(struct reader *r, i64 groups) {
    i64 second = offset(r), base_second = r->base_us / 1000000 - (r->base_us % 1000000 < 0);
    r->bad |= second > MAX_OFFSET_US / 1000000 || second < -MAX_OFFSET_US / 1000000;
    for (; groups-- && !r->bad; r->listed_count++) {
        i64 code = number(r, (r->end - r->at) << SLOT_BITS), size = (code >> SLOT_BITS) + 1;
        i32 slot = code % (1 << SLOT_BITS) + SLOT_INCOMPLETE;
        if (r->listed)
            r->listed[r->listed_count] = (struct listed){(base_second + second) * 1000000000,
                                                         r->owner, r->id_count, size, slot};
        read_ids(r, size);
    }
}

static void read_doubts(struct reader *r) {
    for (i64 count = number(r, r->end - r->at); count-- && !r->bad; r->doubt_count++) {
        u32 cause = number(r, 0xFF);
        i64 start = r->base_us + offset(r), end = start + number(r, MAX_OFFSET_US);
        if (r->doubts)
            r->doubts[r->doubt_count] = (struct doubt){start * 1000, end * 1000, r->owner, cause};
    }
}

// Lists run to the leaf's end. One with no groups stands for the doubts, which come last.
static void read_ticks_and_doubts(struct reader *r) {
    do {
        i64 groups = number(r, r->end - r->at);
        if (!groups)
            return read_doubts(r);
        read_tick(r, groups);
    } while (!r->bad && r->at < r->end);
}

static struct leaf read_leaf(struct reader *r) {
    const u8 *start = r->at;
    unsigned flags = fixed(r, 1);
    struct leaf leaf = {.direction = flags & 3};
    r->bad |= leaf.direction == 3 || (r->format == 1 && flags >= HAS_TICKS_OR_DOUBTS);
    read_prefix(r);
    read_prefix(r);
    if (flags & HAS_SHAPE)
        r->bad |= !fixed(r, 4);
    leaf.key_size = r->at - start;
    if (flags & IS_APART)
        r->bad |= !(leaf.apart = fixed(r, 1));
    i64 first_id = r->id_count;
    if (flags & HAS_AGGREGATES)
        for (i64 count = number(r, r->end - r->at); count-- && !r->bad;)
            read_aggregate(r, first_id);
    if (flags & HAS_SAMPLES)
        read_samples(r);
    if (flags & HAS_EXTRAS)
        read_extras(r, &leaf);
    if (flags & HAS_TICKS_OR_DOUBTS)
        read_ticks_and_doubts(r);
    r->bad |= r->at != r->end;
    return leaf;
}

int leaves_decode(const u8 *data, const i64 *sizes, i64 count, i64 base_us, i64 format,
                  i64 totals[6], struct leaf *leaves, struct aggregate *aggregates,
                  struct sample *samples, struct span *spans, u32 *ids, struct listed *listed,
                  struct doubt *doubts) {
    struct reader r = {.end = data, .base_us = base_us, .format = format, .aggregates = aggregates,
                       .samples = samples, .spans = spans, .ids = ids, .listed = listed,
                       .doubts = doubts};
    for (; r.owner < count && !r.bad; r.owner++) {
        r.at = r.end;
        r.end += sizes[r.owner];
        struct leaf leaf = read_leaf(&r);
        if (leaves)
            leaves[r.owner] = leaf;
    }
    totals[0] = r.aggregate_count;
    totals[1] = r.sample_count;
    totals[2] = r.span_count;
    totals[3] = r.id_count;
    totals[4] = r.listed_count;
    totals[5] = r.doubt_count;
    return r.bad;
}
