// What a leaf's writer and reader share. The format is docs/reference/receipts.md, and
// vpm/protocol/columns.py has the same layouts.
#pragma once
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int32_t i32;
typedef int64_t i64;

enum { HAS_SHAPE = 4, HAS_AGGREGATES = 8, HAS_SAMPLES = 16, HAS_EXTRAS = 32 };
enum { END_CUT, END_IDLE, END_FORCED, END_STOP, END_MASK = 3 };
enum { PARTIAL = 4, UNDIGESTED = 8, AMBIGUOUS_CUT = 16 };
enum { SAMPLE_MARKER = 1, SAMPLE_REPEATED = 2, SAMPLE_FIRM = 4 };
enum { SKETCH_BUCKETS = 16, IPV6_LENGTH_BASE = 64, OVERFLOW_LENGTH = 0xFF };

// The engine keeps microseconds in the time fields, and the reader gives nanoseconds.
struct aggregate {
    u64 first, last;
    i64 first_time, last_time, packets;
    u64 cut;
    i64 cut_time;
    u32 id_sum, owner, flags, window, before, after;
    u16 sketch[SKETCH_BUCKETS];
};

struct sample {
    u64 id;
    i64 time;
    u32 owner, flags;
};

struct span {
    i64 start, end;
    u64 owner;
};

static inline unsigned address_bytes(unsigned length_code) {
    if (length_code == OVERFLOW_LENGTH)
        return 0;
    return ((length_code < IPV6_LENGTH_BASE ? length_code : length_code - IPV6_LENGTH_BASE) + 7) / 8;
}
