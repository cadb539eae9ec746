// Writes the waiting receipts as one leaf for each path (docs/reference/receipts.md).
#include "engine.h"

// The most bytes that each part can take.
enum { LEAF_BYTES = 136, AGGREGATE_BYTES = 144, SAMPLE_BYTES = 16, SPAN_BYTES = 28 };

static inline u8 *number(u8 *out, u64 value) {
    for (; value > 0x7F; value >>= 7)
        *out++ = value | 0x80;
    *out++ = value;
    return out;
}

static inline u8 *offset(u8 *out, i64 value) { return number(out, (u64)value << 1 ^ value >> 63); }

static inline u8 *bytes(u8 *out, const void *from, size_t size) {
    return (u8 *)memcpy(out, from, size) + size;
}

// Chains the items of one vector by owner, in their order. An item is named by its index plus 1.
struct chains { VECTOR(u32) first, next; };
#define CHAIN(e, vector) ({ \
    struct chains chains = {0}; \
    RESERVE(chains.first, (e)->paths.size); \
    RESERVE(chains.next, (vector).size + 1); \
    for (size_t i = 0; i < (e)->reporting.size; i++) \
        chains.first.at[(e)->reporting.at[i]] = 0; \
    for (size_t i = (vector).size; i; i--) { \
        chains.next.at[i] = chains.first.at[(vector).at[i - 1].owner]; \
        chains.first.at[(vector).at[i - 1].owner] = i; \
    } \
    chains; })
#define EACH(item, chains, slot) \
    for (u32 item = (chains)->first.at[slot]; item; item = (chains)->next.at[item])

static u32 length(const struct chains *chains, u32 slot) {
    u32 count = 0;
    EACH(item, chains, slot)
        count++;
    return count;
}

static u8 *write_aggregates(struct engine *e, u8 *out, const struct chains *chains, u32 slot, i64 base) {
    u32 listed = 0;
    out = number(out, length(chains, slot));
    EACH(item, chains, slot) {
        const struct aggregate *a = &e->aggregates.at[item - 1];
        *out++ = a->flags;
        out = bytes(bytes(number(out, a->packets), &a->first, 6), &a->last, 6);
        out = number(offset(out, a->first_time - base), a->last_time - a->first_time);
        u16 mask = 0;
        for (int i = 0; i < SKETCH_BUCKETS; i++)
            mask |= (a->sketch[i] != 0) << i;
        out = bytes(bytes(out, &a->id_sum, 4), &mask, 2);
        for (; mask; mask &= mask - 1)
            out = number(out, a->sketch[__builtin_ctz(mask)]);
        if ((a->flags & END_MASK) != END_CUT)
            continue;
        u32 size = a->before + 1 + a->after, shared = listed > a->window ? listed - a->window : 0;
        out = offset(bytes(out, &a->cut, 6), a->cut_time - a->last_time);
        out = number(number(number(out, a->before), a->after), shared);
        out = bytes(out, e->ids.at + a->window + shared, 4 * (size - shared));
        listed = a->window + size;
    }
    return out;
}

static int earlier_first(const void *a, const void *b) {
    const struct sample *x = a, *y = b;
    return x->time != y->time ? (x->time > y->time ? 1 : -1) : (x->id > y->id) - (x->id < y->id);
}

static u8 *write_samples(struct engine *e, u8 *out, const struct chains *chains, u32 slot, i64 base) {
    // Packets that waited for a marker were listed after later ones.
    bool in_order = true;
    e->of_path.size = 0;
    EACH(item, chains, slot) {
        const struct sample *s = &e->samples.at[item - 1];
        in_order &= !e->of_path.size || e->of_path.at[e->of_path.size - 1].time <= s->time;
        PUSH(e->of_path, *s);
    }
    if (!in_order)
        qsort(e->of_path.at, e->of_path.size, sizeof *e->of_path.at, earlier_first);
    int flag_bits = sample_flag_bits(e->settings.tick ? 2 : 1);
    i64 previous = e->of_path.at[0].time;
    out = offset(number(out, e->of_path.size), previous - base);
    for (const struct sample *s = e->of_path.at; s < e->of_path.at + e->of_path.size; s++) {
        out = bytes(number(out, (s->time - previous) << flag_bits | s->flags), &s->id, 6);
        previous = s->time;
    }
    return out;
}

static u8 *write_thinned(struct engine *e, u8 *out, const struct chains *chains, u32 slot, i64 base) {
    out = number(out, length(chains, slot));
    EACH(item, chains, slot) {
        const struct span *s = &e->thinned.at[item - 1];
        out = number(offset(out, s->start - base), s->end - s->start);
        if (e->settings.tick)
            out = number(out, s->packets);
    }
    return out;
}

static u8 *write_edge(struct engine *e, u8 *out, const struct chains *chains, u32 slot, u32 is_tail,
                      i64 base) {
    EACH(item, chains, slot) {
        const struct edge *edge = &e->edges.at[item - 1];
        if (edge->is_tail != is_tail)
            continue;
        const u32 *ids = e->ids.at + edge->start, *times = ids + edge->size;
        out = bytes(offset(number(out, edge->size), edge->time - base), ids, 4 * edge->size);
        for (u32 i = 1; i < edge->size; i++)
            out = number(out, times[i] - times[i - 1]);
        return out;
    }
    return number(out, 0);
}

static u8 *write_ticks(struct engine *e, u8 *out, const struct chains *chains, u32 slot, i64 base) {
    for (u32 item = chains->first.at[slot]; item;) {
        i64 tick = e->listed.at[item - 1].tick;
        u32 groups = 0;
        for (u32 i = item; i && e->listed.at[i - 1].tick == tick; i = chains->next.at[i])
            groups++;
        out = offset(number(out, groups), tick / SECOND_US - floor_div(base, SECOND_US));
        for (; groups--; item = chains->next.at[item]) {
            const struct listed *l = &e->listed.at[item - 1];
            out = number(out, (u64)(l->size - 1) << SLOT_BITS | (l->slot - SLOT_INCOMPLETE));
            out = bytes(out, e->ids.at + l->start, 4 * l->size);
        }
    }
    return out;
}

static u8 *write_doubts(struct engine *e, u8 *out, const struct chains *chains, u32 slot, i64 base) {
    out = number(number(out, 0), length(chains, slot));
    EACH(item, chains, slot) {
        const struct doubt *d = &e->doubts.at[item - 1];
        out = number(offset(number(out, d->cause), d->start - base), d->end - d->start);
    }
    return out;
}

static u8 *write_prefix(u8 *out, const struct prefix *prefix) {
    *out++ = prefix->length_code;
    return bytes(out, prefix->address, address_bytes(prefix->length_code));
}

// The number of paths with something to report and, given room, their codes.
i64 engine_reporting(const struct engine *e, u64 *codes) {
    for (size_t i = 0; codes && i < e->reporting.size; i++) {
        codes[2 * i] = e->keys.at[e->reporting.at[i]].src;
        codes[2 * i + 1] = e->keys.at[e->reporting.at[i]].dst;
    }
    return e->reporting.size;
}

// Takes the prefixes of those codes. Returns the leaves end to end, and fills in where each ends.
const u8 *engine_seal(struct engine *e, const struct prefix *prefixes, i64 base, i64 *ends) {
    struct chains all[] = {CHAIN(e, e->aggregates), CHAIN(e, e->samples), CHAIN(e, e->thinned),
                           CHAIN(e, e->edges), CHAIN(e, e->listed), CHAIN(e, e->doubts)};
    const struct chains *aggregates = all, *samples = all + 1, *thinned = all + 2, *edges = all + 3;
    const struct chains *listed = all + 4, *doubts = all + 5;
    RESERVE(e->output, LEAF_BYTES * e->reporting.size + AGGREGATE_BYTES * e->aggregates.size +
                           SAMPLE_BYTES * e->samples.size + 4 * e->ids.size +
                           SPAN_BYTES * (e->thinned.size + e->listed.size + e->doubts.size));
    u8 *out = e->output.at;
    for (size_t i = 0; i < e->reporting.size; i++) {
        u32 slot = e->reporting.at[i];
        const struct prefix *src = &prefixes[2 * i], *dst = src + 1;
        u32 shape = src->shape + dst->shape * 0x9E3779B1u;
        u8 flags = e->settings.direction | (shape ? HAS_SHAPE : 0) |
                   (aggregates->first.at[slot] ? HAS_AGGREGATES : 0) |
                   (samples->first.at[slot] ? HAS_SAMPLES : 0) |
                   (thinned->first.at[slot] || edges->first.at[slot] ? HAS_EXTRAS : 0) |
                   (listed->first.at[slot] || doubts->first.at[slot] ? HAS_TICKS_OR_DOUBTS : 0) |
                   (e->settings.apart ? IS_APART : 0);
        *out++ = flags;
        out = bytes(write_prefix(write_prefix(out, src), dst), &shape, shape ? 4 : 0);
        if (flags & IS_APART)
            *out++ = e->settings.apart;
        if (flags & HAS_AGGREGATES)
            out = write_aggregates(e, out, aggregates, slot, base);
        if (flags & HAS_SAMPLES)
            out = write_samples(e, out, samples, slot, base);
        if (flags & HAS_EXTRAS) {
            out = write_thinned(e, out, thinned, slot, base);
            out = write_edge(e, out, edges, slot, false, base);
            out = write_edge(e, out, edges, slot, true, base);
        }
        out = write_ticks(e, out, listed, slot, base);
        if (doubts->first.at[slot])
            out = write_doubts(e, out, doubts, slot, base);
        ends[i] = out - e->output.at;
        e->paths.at[slot].reported = false;
    }
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) {
        free(all[i].first.at);
        free(all[i].next.at);
    }
    e->aggregates.size = e->samples.size = e->thinned.size = e->edges.size = e->ids.size = 0;
    e->listed.size = e->doubts.size = e->reporting.size = e->cuts = e->totals.pending_bytes = 0;
    paths_expire(e);
    return e->output.at;
}
