// What the readers of the two formats share: the columns that they fill.
#pragma once
#include <stdbool.h>
#include <string.h>

#include "leaf.h"

#define MAX_PACKETS (1LL << 46)
#define MAX_WINDOW (1 << 17)

struct edge { i64 time_ns; u32 start, size; };
struct leaf { u16 key_size, apart; u32 direction; struct edge head, tail; };

// Rows past its room are only counted, so that the caller can come back with enough.
#define COLUMN(type) struct { type *at; i64 room, size; }
#define APPEND(column, ...) \
    do { \
        if ((column).size < (column).room) \
            (column).at[(column).size] = (__VA_ARGS__); \
        (column).size++; \
    } while (0)

struct columns {
    COLUMN(struct aggregate) aggregates;
    COLUMN(struct sample) samples;
    COLUMN(struct span) spans;
    COLUMN(u32) ids;
    COLUMN(struct listed) listed;
    COLUMN(struct doubt) doubts;
};

// Where one leaf goes. `tick` is a time from the base.
struct reading { struct columns *to; struct leaf *leaf; u32 owner, flags; i64 base_us, tick; };

static inline i64 to_ns(const struct reading *r, i64 offset) { return (r->base_us + offset) * 1000; }

static inline bool known_flags(u32 flags) {
    return !(flags & AT_TICK) || (flags & END_MASK) == END_FORCED;
}
