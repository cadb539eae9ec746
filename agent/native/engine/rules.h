// SampleFcn, and what follows from facts.h.
#pragma once
#include "leaf.h"

#define SECOND_US 1000000
#define ID_LIMIT (1ULL << ID_BITS)
#define MARKER_THRESHOLD (ID_LIMIT - ID_LIMIT / PACKETS_PER_THRESHOLD_MARKER)

static inline u64 marker_key(u64 marker) { return marker * 0x9E3779B97F4A7C15ULL; }

static inline u32 keyed_score(u64 id, u64 key) {
    u64 x = id ^ key;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ULL;
    x = (x ^ x >> 27) * 0x94D049BB133111EBULL;
    return x >> 32;
}

static inline u32 sample_score(u64 id, u64 marker) { return keyed_score(id, marker_key(marker)); }
