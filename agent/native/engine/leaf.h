// What a leaf's writer and reader share. The format is docs/reference/receipts.md, and
// vpm/protocol/columns.py has the same layouts.
#pragma once
#include <stdint.h>

#include "facts.h"

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int32_t i32;
typedef int64_t i64;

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
    // In format 2, how many of the period's packets have no delay evidence.
    u32 owner, packets;
};

struct doubt {
    i64 start, end;
    u32 owner, cause;
};

// The packets of one slot of a tick's list: `size` short ids from place `start` of the ids.
struct listed {
    i64 tick;
    u32 owner, start, size;
    i32 slot;
};

// About 50 days. With it no sum of times can overflow.
#define MAX_OFFSET_US (1LL << 42)
// With it an id in a tick's list takes at least a byte, which limits what a leaf can expand to.
#define MAX_SLOT_IDS (1 << 24)
enum { FORMAT_1_FLAG_BITS = 3 };

static inline unsigned address_bytes(unsigned length_code) {
    if (length_code == OVERFLOW_LENGTH)
        return 0;
    return ((length_code < IPV6_LENGTH_BASE ? length_code : length_code - IPV6_LENGTH_BASE) + 7) / 8;
}
