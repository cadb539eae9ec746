// What the writers of the two formats share: each path's part of the receipts that wait.
#pragma once
#include "engine.h"

// Chains the items of one vector by owner, in their order. An item is named by its index plus 1.
struct chain { u32 first; const u32 *next; };
#define EACH(item, chain) for (u32 item = (chain).first; item; item = (chain).next[item])

struct parts {
    struct chain aggregates, thinned, edges, listed, doubts;
    // In order of time.
    const struct sample *samples;
    u32 sample_count;
    // The batch's start, and in format 2 the leaf's tick as a time from that.
    i64 base, tick;
};

static inline u32 length(struct chain chain) {
    u32 count = 0;
    EACH(item, chain)
        count++;
    return count;
}

static inline const struct edge *edge_of(const struct engine *e, const struct parts *parts, u32 is_tail) {
    EACH(item, parts->edges)
        if (e->edges.at[item - 1].is_tail == is_tail)
            return &e->edges.at[item - 1];
    return NULL;
}

static inline u8 *bytes(u8 *out, const void *from, size_t size) {
    return (u8 *)memcpy(out, from, size) + size;
}

// Each writes what follows a leaf's path, and returns its end.
u8 *write_format_1(const struct engine *e, u8 *out, const struct parts *parts);
u8 *write_format_2(const struct engine *e, u8 *out, const struct parts *parts);
