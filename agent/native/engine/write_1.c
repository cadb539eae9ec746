// The body of a format 1 leaf, which is frozen.
#include "seal.h"

static inline u8 *number(u8 *out, u64 value) {
    for (; value > 0x7F; value >>= 7)
        *out++ = value | 0x80;
    *out++ = value;
    return out;
}

static inline u8 *offset(u8 *out, i64 value) { return number(out, (u64)value << 1 ^ value >> 63); }

static u8 *write_aggregates(const struct engine *e, u8 *out, const struct parts *parts) {
    u32 listed = 0;
    out = number(out, length(parts->aggregates));
    EACH(item, parts->aggregates) {
        const struct aggregate *a = &e->aggregates.at[item - 1];
        *out++ = a->flags;
        out = bytes(bytes(number(out, a->packets), &a->first, 6), &a->last, 6);
        out = number(offset(out, a->first_time - parts->base), a->last_time - a->first_time);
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

static u8 *write_samples(u8 *out, const struct parts *parts) {
    i64 previous = parts->samples->time;
    out = offset(number(out, parts->sample_count), previous - parts->base);
    for (const struct sample *s = parts->samples; s < parts->samples + parts->sample_count; s++) {
        out = bytes(number(out, (s->time - previous) << FORMAT_1_FLAG_BITS | s->flags), &s->id, 6);
        previous = s->time;
    }
    return out;
}

static u8 *write_edge(const struct engine *e, u8 *out, const struct edge *edge, i64 base) {
    if (!edge)
        return number(out, 0);
    const u32 *ids = e->ids.at + edge->start, *times = ids + edge->size;
    out = bytes(offset(number(out, edge->size), edge->time - base), ids, 4 * edge->size);
    for (u32 i = 1; i < edge->size; i++)
        out = number(out, times[i] - times[i - 1]);
    return out;
}

static u8 *write_extras(const struct engine *e, u8 *out, const struct parts *parts) {
    out = number(out, length(parts->thinned));
    EACH(item, parts->thinned) {
        const struct span *s = &e->thinned.at[item - 1];
        out = number(offset(out, s->start - parts->base), s->end - s->start);
    }
    out = write_edge(e, out, edge_of(e, parts, false), parts->base);
    return write_edge(e, out, edge_of(e, parts, true), parts->base);
}

u8 *write_format_1(const struct engine *e, u8 *out, const struct parts *parts) {
    if (parts->aggregates.first)
        out = write_aggregates(e, out, parts);
    if (parts->sample_count)
        out = write_samples(out, parts);
    return parts->thinned.first || parts->edges.first ? write_extras(e, out, parts) : out;
}
