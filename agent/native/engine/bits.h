// The codes of a format 2 leaf (docs/reference/receipts.md). Bits fill each byte from its lowest.
#pragma once
#include <stdbool.h>
#include <string.h>

#include "leaf.h"

// A time in the usual range takes this many bits, counted from so long before the batch's start.
enum { TIME_BITS = 24, TIME_BIAS_US = 10500000, TIME_ESCAPE = (1 << TIME_BITS) - 1 };
// The orders of the numbers that have one of their own.
enum { PACKETS_ORDER = 2, DURATION_ORDER = 20, SPAN_ORDER = 16, WINDOW_ORDER = 4, TICK_ORDER = 3 };
// An aggregate's flags, and above them the bit that says that every field is written out.
enum { AGGREGATE_FLAG_BITS = 7, IN_FULL = 1 << (AGGREGATE_FLAG_BITS - 1) };
// The most packets of a sketch that are written as their buckets, and as counts in unary.
enum { SKETCH_LISTED = 4, SKETCH_UNARY = 32 };
enum { SAMPLE_FLAG_BITS = 5, NEAR_SLOT_BITS = 3, FAR_SLOT = (1 << NEAR_SLOT_BITS) - 1, SLOT_BITS = 5 };
// Up to this many ids of a slot are written as they are.
enum { PLAIN_IDS = 2 };
// Four times the order of the first step between two times.
enum { FIRST_PACE = 4 * 15 };

static const u8 COMMON_SAMPLE_FLAGS[] = {SAMPLE_FIRM, SAMPLE_MARKER, SAMPLE_FOR_ITSELF};

static inline int bit_length(u64 value) { return value ? 64 - __builtin_clzll(value) : 0; }
static inline u64 low_bits(u64 value, int count) { return value & ((1ULL << count) - 1); }
static inline int bucket_of(u64 id) { return id / LANES % SKETCH_BUCKETS; }
static inline int sketch_order(u32 packets) { return (bit_length(packets / SKETCH_BUCKETS) + 1) / 2; }
static inline int next_pace(int pace, u64 step) { return pace - pace / 4 + bit_length(step); }

// Needs 8 bytes of room past what it has written.
struct bit_writer { u8 *at; u64 pending; unsigned count; };

// At most 56 bits.
static inline void put(struct bit_writer *w, u64 value, int count) {
    w->pending |= low_bits(value, count) << w->count;
    w->count += count;
    memcpy(w->at, &w->pending, 8);
    w->at += w->count / 8;
    w->pending >>= w->count & ~7u;
    w->count %= 8;
}

static inline void put_unary(struct bit_writer *w, u64 value) {
    for (; value >= 48; value -= 48)
        put(w, 0, 48);
    put(w, 1ULL << value, value + 1);
}

static inline void put_number(struct bit_writer *w, u64 value, int order) {
    u64 shifted = value + (1ULL << order);
    int size = bit_length(shifted) - 1;
    put_unary(w, size - order);
    put(w, shifted, size);
}

static inline void put_signed(struct bit_writer *w, i64 value, int order) {
    put_number(w, (u64)value << 1 ^ value >> 63, order);
}

static inline void put_time(struct bit_writer *w, i64 offset) {
    bool usual = (u64)(offset + TIME_BIAS_US) < TIME_ESCAPE;
    put(w, usual ? offset + TIME_BIAS_US : TIME_ESCAPE, TIME_BITS);
    if (!usual)
        put_signed(w, offset, TIME_BITS);
}

static inline void put_step(struct bit_writer *w, u64 step, int *pace) {
    put_number(w, step, *pace / 4);
    *pace = next_pace(*pace, step);
}

// `at` and `end` count bits. Reading goes on past `end`, into the next leaf or into zeros after
// `size` bytes, so each loop asks `failed` and the caller asks once more.
struct bit_reader { const u8 *data; u64 size, at, end; bool bad; };

static inline bool failed(const struct bit_reader *b) { return b->bad | (b->at > b->end); }

// The next 57 bits or more.
static inline u64 peek(const struct bit_reader *b) {
    u64 word = 0, byte = b->at / 8;
    if (__builtin_expect(byte + 8 <= b->size, 1))
        memcpy(&word, b->data + byte, 8);
    else
        for (u64 i = b->size; i > byte; i--)
            word = word << 8 | b->data[i - 1];
    return word >> b->at % 8;
}

static inline u64 take(struct bit_reader *b, int count) {
    u64 value = low_bits(peek(b), count);
    b->at += count;
    return value;
}

static inline u64 take_unary(struct bit_reader *b) {
    u64 start = b->at, word;
    while (__builtin_expect(!(word = low_bits(peek(b), 56)), 0))
        if ((b->at += 56) > b->end)
            return 0;
    b->at += __builtin_ctzll(word) + 1;
    return b->at - 1 - start;
}

static inline i64 take_number_up_to(struct bit_reader *b, int order, i64 limit) {
    u64 size = take_unary(b) + order;
    i64 value = size <= 56 ? (i64)(take(b, size) + (1ULL << size) - (1ULL << order)) : INT64_MAX;
    b->bad |= value > limit;
    return value > limit ? 0 : value;
}

static inline i64 take_signed(struct bit_reader *b, int order, i64 limit) {
    i64 value = take_number_up_to(b, order, 2 * limit);
    return value >> 1 ^ -(value & 1);
}

static inline i64 take_time(struct bit_reader *b) {
    i64 value = take(b, TIME_BITS);
    return value == TIME_ESCAPE ? take_signed(b, TIME_BITS, MAX_OFFSET_US) : value - TIME_BIAS_US;
}

static inline i64 take_step(struct bit_reader *b, int *pace) {
    i64 step = take_number_up_to(b, *pace / 4, MAX_OFFSET_US);
    *pace = next_pace(*pace, step);
    return step;
}
