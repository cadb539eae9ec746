// The codes of a format 2 leaf (docs/reference/receipts.md). Bits fill each byte from its lowest.
#pragma once
#include <stdbool.h>
#include <string.h>

#include "leaf.h"

#define INLINE static inline __attribute__((always_inline))

// A time in the usual range takes this many bits, counted from so long before the batch's start.
enum { TIME_BITS = 24, TIME_BIAS_US = 10500000, TIME_ESCAPE = (1 << TIME_BITS) - 1 };
// A leaf's tick is the last one that is at most so long after the batch's start.
enum { TICK_REACH_US = 5000000 };
// The orders of the numbers that have one of their own.
enum { PACKETS_ORDER = 2, AGE_ORDER = 20, SPAN_ORDER = 16, WINDOW_ORDER = 4 };
// The high part from which a small number is written in another way.
enum { NOT_SMALL = 8 };
// An aggregate's flags, and above them the bit that says that every field is written out.
enum { AGGREGATE_FLAG_BITS = 7, IN_FULL = 1 << (AGGREGATE_FLAG_BITS - 1) };
// The kinds of aggregate. The first two are their leaf's last, and the third is not.
enum { LAST_AT_TICK, LAST_IDLE, AT_EARLIER_TICK, OTHER_AGGREGATE };
// The most packets of a sketch that are written as their buckets, and as counts in unary.
enum { SKETCH_LISTED = 4, SKETCH_UNARY = 32 };
// A sample's flags, and above them the bit that says that the top of its id is 0.
enum { SAMPLE_FLAG_BITS = 6, SHORT = 1 << (SAMPLE_FLAG_BITS - 1), ALONE = SAMPLE_FOR_ITSELF | SHORT };
enum { TOP_BITS = ID_BITS - 32, HIGHEST_TOP = (1 << TOP_BITS) - 1 };
enum { NEAR_SLOT_BITS = 3, FAR_SLOT = (1 << NEAR_SLOT_BITS) - 1, SLOT_BITS = 5 };
// Up to this many ids of a slot are written as they are.
enum { PLAIN_IDS = 2 };
// Four times the order of the first step of a head or tail, and of the first marker's top.
enum { EDGE_PACE = 4 * 15, TOP_PACE = 4 * 12 };

// The likeliest flags of a sample: at the start or after one that is ALONE, and after any other.
enum { LIKELY_FLAGS = 3 };
static const u8 LIKELY[2][LIKELY_FLAGS] = {{ALONE, SAMPLE_MARKER, SAMPLE_FIRM},
                                           {SAMPLE_FIRM, SAMPLE_MARKER, ALONE}};

static inline int bit_length(u64 value) { return value ? 64 - __builtin_clzll(value) : 0; }
static inline u64 low_bits(u64 value, int count) { return value & ((1ULL << count) - 1); }
static inline int bucket_of(u64 id) { return id / LANES % SKETCH_BUCKETS; }
static inline int sketch_order(u32 packets) { return (bit_length(packets / SKETCH_BUCKETS) + 1) / 2; }
static inline int duration_order(i64 packets) { return packets < 32 ? 16 + bit_length(packets) : 22; }
static inline int next_pace(int pace, u64 step) { return pace - pace / 4 + bit_length(step); }

// The first packet of a leaf's first aggregate, and the last of its last.
struct ends { u32 first, last; i64 first_time, last_time; };

// The paces of a list of so many samples: for those with a whole id, and for those with a short one.
struct paces { int whole, of_short; };
static inline struct paces first_paces(i64 count) {
    int size = count >> 12 ? 12 : bit_length(count);
    return (struct paces){4 * (21 - size), 4 * (16 - size)};
}

// The leaf's tick, as a time from the base.
static inline i64 tick_from_base(i64 base, i64 tick) {
    return TICK_REACH_US - ((base + TICK_REACH_US) % tick + tick) % tick;
}

static inline int first_id_bits(bool directed, bool in_full, i64 packets) {
    return directed && !in_full && packets > 2 ? TAG_BITS : 32;
}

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
    if (__builtin_expect(2 * size - order < 56, 1))
        return put(w, (shifted << 1 | 1) << (size - order), 2 * size - order + 1);
    put_unary(w, size - order);
    put(w, shifted, size);
}

static inline void put_signed(struct bit_writer *w, i64 value, int order) {
    put_number(w, (u64)value << 1 ^ value >> 63, order);
}

static inline void put_small(struct bit_writer *w, i64 value, int order) {
    u64 high = (u64)value >> order;
    if (__builtin_expect(high < NOT_SMALL, 1))
        return put(w, (value << 1 | 1) << high, high + 1 + order);
    put(w, 0, NOT_SMALL);
    put_signed(w, value, order);
}

// In unary, but the highest needs no end.
static inline void put_choice(struct bit_writer *w, int choice, int highest) {
    put(w, 1 << choice, choice + (choice < highest));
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

static inline u64 word_at(const u8 *bytes) {
    u64 word;
    memcpy(&word, bytes, 8);
    return word;
}

// The next 57 bits or more.
static inline u64 peek(const struct bit_reader *b) {
    u64 word = 0, byte = b->at / 8;
    if (__builtin_expect(byte + 8 <= b->size, 1))
        word = word_at(b->data + byte);
    else
        for (u64 i = b->size; i > byte; i--)
            word = word << 8 | b->data[i - 1];
    return word >> b->at % 8;
}

INLINE u64 take(struct bit_reader *b, int count) {
    u64 value = low_bits(peek(b), count);
    b->at += count;
    return value;
}

INLINE u64 take_unary(struct bit_reader *b) {
    u64 start = b->at, word;
    while (__builtin_expect(!(word = low_bits(peek(b), 56)), 0))
        if ((b->at += 56) > b->end)
            return 0;
    b->at += __builtin_ctzll(word) + 1;
    return b->at - 1 - start;
}

INLINE i64 take_number_up_to(struct bit_reader *b, int order, i64 limit) {
    u64 word = peek(b), zeros = __builtin_ctzll(word | 1ULL << 63), size = zeros + order;
    i64 value;
    if (__builtin_expect(zeros + size < 57, 1)) {
        value = low_bits(word >> (zeros + 1), size) + (1ULL << size) - (1ULL << order);
        b->at += zeros + 1 + size;
    } else {
        size = take_unary(b) + order;
        value = size <= 56 ? (i64)(take(b, size) + (1ULL << size) - (1ULL << order)) : INT64_MAX;
    }
    b->bad |= value > limit;
    return value > limit ? 0 : value;
}

INLINE i64 take_signed(struct bit_reader *b, int order, i64 limit) {
    i64 value = take_number_up_to(b, order, 2 * limit);
    return value >> 1 ^ -(value & 1);
}

INLINE i64 take_small(struct bit_reader *b, int order) {
    u64 word = peek(b), high = __builtin_ctzll(word | 1 << NOT_SMALL);
    if (__builtin_expect(high == NOT_SMALL, 0)) {
        b->at += NOT_SMALL;
        return take_signed(b, order, MAX_OFFSET_US);
    }
    b->at += high + 1 + order;
    return high << order | low_bits(word >> (high + 1), order);
}

INLINE int take_choice(struct bit_reader *b, int highest) {
    int choice = __builtin_ctzll(peek(b) | 1 << highest);
    b->at += choice + (choice < highest);
    return choice;
}

INLINE i64 take_time(struct bit_reader *b) {
    i64 value = take(b, TIME_BITS);
    return value == TIME_ESCAPE ? take_signed(b, TIME_BITS, MAX_OFFSET_US) : value - TIME_BIAS_US;
}

INLINE i64 take_step(struct bit_reader *b, int *pace) {
    i64 step = take_number_up_to(b, *pace / 4, MAX_OFFSET_US);
    *pace = next_pace(*pace, step);
    return step;
}
