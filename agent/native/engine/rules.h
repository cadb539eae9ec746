// The protocol's constants, and SampleFcn. Times are microseconds.
#pragma once
#include "leaf.h"

#define SECOND 1000000
#define ID_LIMIT (1ULL << 48)
#define LANES 64
// Under the window rule a packet's marker comes more than OPENS and at most CLOSES after it.
#define WINDOW_OPENS 100000
#define WINDOW_CLOSES 1100000
// Under the threshold rule one packet in 1,024 is a marker, and a packet waits a second for one.
#define MARKER_THRESHOLD (ID_LIMIT - ID_LIMIT / 1024)
#define MARKER_WAIT SECOND

static inline u32 sample_score(u64 id, u64 marker) {
    u64 x = id ^ marker * 0x9E3779B97F4A7C15ULL;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ULL;
    x = (x ^ x >> 27) * 0x94D049BB133111EBULL;
    return x >> 32;
}
