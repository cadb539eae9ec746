// The body of a format 2 leaf. vpm/lab/leaves/ has the plain twin.
#include "bits.h"
#include "seal.h"

// Takes the packets whose short ids the other fields give out of the sketch. False if the fields
// do not follow from each other as they do when every packet had a record.
static bool rest_of_sketch(const struct aggregate *a, i32 rest[SKETCH_BUCKETS]) {
    u32 first = a->first, last = a->last, middle = a->id_sum - first - last;
    i32 total = 0, signs = 0;
    for (int i = 0; i < SKETCH_BUCKETS; i++)
        total += rest[i] = a->sketch[i];
    rest[bucket_of(last)]--;
    rest[bucket_of(first)] -= a->packets > 1;
    rest[bucket_of(middle)] -= a->packets == 3;
    for (int i = 0; i < SKETCH_BUCKETS; i++)
        signs |= rest[i];
    if (total != a->packets || total > UINT16_MAX || signs < 0)
        return false;
    if (total == 1)
        return first == last && a->id_sum == last && a->first_time == a->last_time;
    return total > 2 || !middle;
}

static inline void put_sketch(struct bit_writer *w, const i32 *rest, u32 packets) {
    if (packets <= SKETCH_LISTED) {
        for (int i = 0; i < SKETCH_BUCKETS; i++)
            for (int n = rest[i]; n; n--)
                put(w, i, 4);
    } else if (packets <= SKETCH_UNARY) {
        for (int i = 0; i < SKETCH_BUCKETS - 1 && packets; packets -= rest[i++])
            put_unary(w, rest[i]);
    } else {
        for (int i = 0; i < SKETCH_BUCKETS - 1; i++)
            put_signed(w, rest[i] - (i32)(packets / SKETCH_BUCKETS), sketch_order(packets));
    }
}

static inline void put_aggregate(struct bit_writer *w, const struct aggregate *a, i64 base) {
    i32 rest[SKETCH_BUCKETS];
    u32 flags = a->flags | (rest_of_sketch(a, rest) ? 0 : IN_FULL);
    if (flags == (END_FORCED | AT_TICK))
        put(w, 1, 1);
    else if (flags == END_IDLE)
        put(w, 2, 2);
    else
        put(w, flags << 2, 2 + AGGREGATE_FLAG_BITS);
    bool in_full = flags & IN_FULL;
    put_number(w, a->packets - !in_full, PACKETS_ORDER);
    put_time(w, a->last_time - base);
    put(w, a->last, 32);
    if (in_full || a->packets > 1) {
        put_number(w, a->last_time - a->first_time, DURATION_ORDER);
        put(w, a->first, 32);
    }
    if (in_full || a->packets > 2)
        put(w, a->id_sum, 32);
    if (in_full)
        for (int i = 0; i < SKETCH_BUCKETS; i++)
            put_number(w, a->sketch[i], 0);
    else if (a->packets > 3)
        put_sketch(w, rest, a->packets - 2);
}

static inline void put_ids(struct bit_writer *w, const u32 *ids, u32 count) {
    for (u32 i = 0; i < count; i++)
        put(w, ids[i], 32);
}

// Returns the last of them.
static inline const struct aggregate *put_aggregates(const struct engine *e, struct bit_writer *w,
                                                     const struct parts *parts) {
    const struct aggregate *a = NULL;
    u32 listed = 0;
    put_number(w, length(parts->aggregates) - 1, 0);
    EACH(item, parts->aggregates) {
        put_aggregate(w, a = &e->aggregates.at[item - 1], parts->base);
        if ((a->flags & END_MASK) != END_CUT)
            continue;
        u32 size = a->before + 1 + a->after, shared = listed > a->window ? listed - a->window : 0;
        put(w, a->cut, ID_BITS);
        put_signed(w, a->cut_time - a->last_time, SPAN_ORDER);
        put_number(w, a->before, WINDOW_ORDER);
        put_number(w, a->after, WINDOW_ORDER);
        put_number(w, shared, 0);
        put_ids(w, e->ids.at + a->window + shared, size - shared);
        listed = a->window + size;
    }
    return a;
}

static inline void put_sample_flags(struct bit_writer *w, u32 flags, u32 previous) {
    if (flags == previous)
        return put(w, 1, 1);
    u32 common = 0;
    while (common < sizeof COMMON_SAMPLE_FLAGS && COMMON_SAMPLE_FLAGS[common] != flags)
        common++;
    put(w, common << 1, 3);
    if (common == sizeof COMMON_SAMPLE_FLAGS)
        put(w, flags, SAMPLE_FLAG_BITS);
}

// The latest comes first, since it is so often the last packet of the last aggregate.
static inline void put_samples(struct bit_writer *w, const struct parts *parts,
                               const struct aggregate *opening, const struct aggregate *closing) {
    const struct sample *earliest = parts->samples, *latest = earliest + parts->sample_count - 1;
    bool closes = closing && latest->time == closing->last_time && (u32)latest->id == (u32)closing->last;
    bool opens = opening && earliest->time == opening->first_time &&
                 (u32)earliest->id == (u32)opening->first && !(closes && earliest == latest);
    put_number(w, parts->sample_count - 1, 0);
    if (closing)
        put(w, closes | opens << 1, 2);
    int pace = FIRST_PACE;
    for (u32 i = parts->sample_count; i--;) {
        const struct sample *s = earliest + i;
        put_sample_flags(w, s->flags, s == latest ? SAMPLE_FOR_ITSELF : s[1].flags);
        put(w, s->id >> 32, ID_BITS - 32);
        if ((s == latest && closes) || (s == earliest && opens))
            continue;
        put(w, s->id, 32);
        if (s == latest)
            put_time(w, s->time - parts->base);
        else
            put_step(w, s[1].time - s->time, &pace);
    }
}

static void put_edge(const struct engine *e, struct bit_writer *w, const struct edge *edge, i64 base) {
    put_number(w, edge ? edge->size : 0, 0);
    if (!edge)
        return;
    const u32 *ids = e->ids.at + edge->start, *times = ids + edge->size;
    put_time(w, edge->time - base);
    put_ids(w, ids, edge->size);
    int pace = FIRST_PACE;
    for (u32 i = 1; i < edge->size; i++)
        put_step(w, times[i] - times[i - 1], &pace);
}

static void put_extras(const struct engine *e, struct bit_writer *w, const struct parts *parts) {
    put_number(w, length(parts->thinned), 0);
    EACH(item, parts->thinned) {
        const struct span *s = &e->thinned.at[item - 1];
        put_time(w, s->start - parts->base);
        put_number(w, s->end - s->start, SPAN_ORDER);
        put_number(w, s->packets, PACKETS_ORDER);
    }
    put_edge(e, w, edge_of(e, parts, false), parts->base);
    put_edge(e, w, edge_of(e, parts, true), parts->base);
}

// Its ids are in rising order, so each takes about log2(size) bits less than 32.
static inline void put_group(struct bit_writer *w, const struct listed *l, const u32 *ids, i32 next_slot) {
    put(w, l->slot == next_slot, 1);
    if (l->slot != next_slot) {
        bool near = (u32)(l->slot + 1) < FAR_SLOT;
        put(w, near ? l->slot + 1 : FAR_SLOT, NEAR_SLOT_BITS);
        if (!near)
            put(w, l->slot - SLOT_INCOMPLETE, SLOT_BITS);
    }
    put_number(w, l->size - 1, 0);
    if (l->size <= PLAIN_IDS)
        return put_ids(w, ids, l->size);
    int order = 32 - bit_length(l->size);
    for (u32 i = 0, previous = 0; i < l->size; previous = ids[i++]) {
        put_unary(w, (ids[i] - previous) >> order);
        put(w, ids[i] - previous, order);
    }
}

static inline void put_ticks(const struct engine *e, struct bit_writer *w, const struct parts *parts) {
    for (u32 item = parts->listed.first; item;) {
        i64 tick = e->listed.at[item - 1].tick;
        u32 groups = 0;
        for (u32 i = item; i && e->listed.at[i - 1].tick == tick; i = parts->listed.next[i])
            groups++;
        put_number(w, groups, 0);
        put_signed(w, tick / SECOND_US - floor_div(parts->base, SECOND_US), TICK_ORDER);
        for (i32 next_slot = -1; groups--; item = parts->listed.next[item]) {
            const struct listed *l = &e->listed.at[item - 1];
            put_group(w, l, e->ids.at + l->start, next_slot);
            next_slot = l->slot + 1;
        }
    }
    put_number(w, 0, 0);
}

static inline void put_doubts(const struct engine *e, struct bit_writer *w, const struct parts *parts) {
    put_number(w, length(parts->doubts), 0);
    EACH(item, parts->doubts) {
        const struct doubt *d = &e->doubts.at[item - 1];
        put(w, d->cause, 8);
        put_time(w, d->start - parts->base);
        put_number(w, d->end - d->start, SPAN_ORDER);
    }
}

u8 *write_format_2(const struct engine *e, u8 *out, const struct parts *parts) {
    struct bit_writer w = {.at = out};
    const struct aggregate *opening = NULL, *closing = NULL;
    if (parts->aggregates.first) {
        opening = &e->aggregates.at[parts->aggregates.first - 1];
        closing = put_aggregates(e, &w, parts);
    }
    if (parts->sample_count)
        put_samples(&w, parts, opening, closing);
    if (parts->thinned.first || parts->edges.first)
        put_extras(e, &w, parts);
    if (parts->listed.first || parts->doubts.first) {
        put_ticks(e, &w, parts);
        put_doubts(e, &w, parts);
    }
    return w.at + (w.count > 0);
}
