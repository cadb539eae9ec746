// What the loops over two sides' samples share.
#pragma once
#include <stdbool.h>

#include "../engine/rules.h"

enum { NONE = -1, AMBIGUOUS = -2 };
#define SECOND_NS (SECOND_US * 1000LL)

// A Listed of vpm/verify/delay/listed.py.
struct side {
    i64 size;
    i64 *member, *path;
    u64 *id;
    i64 *time;
    u32 *flags;
    i64 *partner, *twin;
    bool *missing;
    i64 *marker, *score;
    bool *inside;
};

// SIGNS of vpm/verify/paths.py.
struct __attribute__((packed)) signs {
    int8_t way;
    bool wanted, seen[2], crosses, reordered, duplicates, two_way, coarse;
    i32 family;
    bool changed;
    i64 strangers, lowest, highest, judged_ns, steady_ns[2];
};

static inline i64 floor_div(i64 a, i64 b) { return a / b - (a % b < 0); }

// In loops.c. `scratch` has room for 2 * size numbers.
void place_markers(const struct sample *s, i64 size, bool threshold_rule, i32 *scratch, i32 *markers);
