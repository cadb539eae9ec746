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
        for (int i = 0; i < SKETCH_BUCKETS - 1; i++) {
            i64 excess = rest[i] - (i32)(packets / SKETCH_BUCKETS);
            put_small(w, (u64)excess << 1 ^ excess >> 63, sketch_order(packets));
        }
    }
}

static inline void put_kind(struct bit_writer *w, u32 flags, bool more) {
    int kind = flags == (END_FORCED | AT_TICK) ? (more ? AT_EARLIER_TICK : LAST_AT_TICK)
               : flags == END_IDLE && !more    ? LAST_IDLE
                                               : OTHER_AGGREGATE;
    put_choice(w, kind, OTHER_AGGREGATE);
    if (kind == OTHER_AGGREGATE)
        put(w, flags | more << AGGREGATE_FLAG_BITS, AGGREGATE_FLAG_BITS + 1);
}

// Returns as much of its first packet's id as a reader gets.
static inline u32 put_aggregate(const struct engine *e, struct bit_writer *w, const struct aggregate *a,
                                const struct parts *parts, bool more) {
    i32 rest[SKETCH_BUCKETS];
    bool in_full = !rest_of_sketch(a, rest), directed = e->settings.direction;
    // A verifier looks for a run's very first packet in the other HOP's head.
    if (a->first_time <= e->settings.start)
        in_full |= (u64)(u32)a->first >> first_id_bits(directed, in_full, a->packets) != 0;
    int first_bits = first_id_bits(directed, in_full, a->packets);
    put_kind(w, a->flags | (in_full ? IN_FULL : 0), more);
    put_number(w, a->packets - !in_full, PACKETS_ORDER);
    put_small(w, parts->base + (a->flags & AT_TICK ? parts->tick : 0) - a->last_time, AGE_ORDER);
    put(w, a->last, 32);
    if (in_full || a->packets > 1) {
        put_number(w, a->last_time - a->first_time, duration_order(a->packets));
        put(w, a->first, first_bits);
    }
    if (in_full || a->packets > 2)
        put(w, a->id_sum, 32);
    if (in_full)
        for (int i = 0; i < SKETCH_BUCKETS; i++)
            put_number(w, a->sketch[i], 0);
    else if (a->packets > 3)
        put_sketch(w, rest, a->packets - 2);
    return low_bits(a->first, first_bits);
}

static inline void put_ids(struct bit_writer *w, const u32 *ids, u32 count) {
    for (u32 i = 0; i < count; i++)
        put(w, ids[i], 32);
}

static inline struct ends put_aggregates(const struct engine *e, struct bit_writer *w,
                                         const struct parts *parts) {
    struct ends ends = {0};
    u32 listed = 0;
    EACH(item, parts->aggregates) {
        const struct aggregate *a = &e->aggregates.at[item - 1];
        u32 first = put_aggregate(e, w, a, parts, parts->aggregates.next[item]);
        bool opens = item == parts->aggregates.first;
        ends = (struct ends){opens ? first : ends.first, a->last, opens ? a->first_time : ends.first_time,
                             a->last_time};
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
    return ends;
}

static inline u32 flags_of(const struct sample *s) { return s->flags | (s->id >> 32 ? 0 : SHORT); }

static inline void put_sample_flags(struct bit_writer *w, u32 flags, u32 previous) {
    const u8 *likely = LIKELY[previous != ALONE];
    int place = flags == likely[0] ? 0 : flags == likely[1] ? 1 : flags == likely[2] ? 2 : LIKELY_FLAGS;
    put_choice(w, place, LIKELY_FLAGS);
    if (place == LIKELY_FLAGS)
        put(w, flags, SAMPLE_FLAG_BITS);
}

// The latest comes first, since it is so often the last packet of the last aggregate.
static inline void put_samples(struct bit_writer *w, const struct parts *parts, struct ends ends) {
    const struct sample *earliest = parts->samples, *latest = earliest + parts->sample_count - 1;
    bool counted = parts->aggregates.first;
    bool closes = counted && latest->time == ends.last_time && (u32)latest->id == ends.last;
    bool opens = counted && earliest->time == ends.first_time && (u32)earliest->id == ends.first &&
                 !(closes && earliest == latest);
    bool just_last = closes && earliest == latest && flags_of(latest) == ALONE;
    put(w, just_last, counted);
    if (just_last)
        return;
    put_number(w, parts->sample_count - 1, 0);
    put(w, closes | opens << 1, 2 * counted);
    struct paces paces = first_paces(parts->sample_count);
    int top_pace = TOP_PACE;
    for (u32 i = parts->sample_count, previous = ALONE, flags; i--; previous = flags) {
        const struct sample *s = earliest + i;
        put_sample_flags(w, flags = flags_of(s), previous);
        // A marker is the highest of many.
        if (flags & SHORT || !(flags & SAMPLE_MARKER))
            put(w, s->id >> 32, flags & SHORT ? 0 : TOP_BITS);
        else
            put_step(w, HIGHEST_TOP - (s->id >> 32), &top_pace);
        if ((s == latest && closes) || (s == earliest && opens))
            continue;
        put(w, s->id, 32);
        if (s == latest)
            put_time(w, s->time - parts->base);
        else if (flags & SHORT)
            put_step(w, s[1].time - s->time, &paces.of_short);
        else
            put_step(w, s[1].time - s->time, &paces.whole);
    }
}

static void put_edge(const struct engine *e, struct bit_writer *w, const struct edge *edge, i64 base) {
    put_number(w, edge ? edge->size : 0, 0);
    if (!edge)
        return;
    const u32 *ids = e->ids.at + edge->start, *times = ids + edge->size;
    put_time(w, edge->time - base);
    put_ids(w, ids, edge->size);
    int pace = EDGE_PACE;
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
        u32 distance = ids[i] - previous;
        if (distance >> order < NOT_SMALL) {
            put_small(w, distance, order);
        } else {
            put_unary(w, distance >> order);
            put(w, distance, order);
        }
    }
}

static inline void put_ticks(const struct engine *e, struct bit_writer *w, const struct parts *parts) {
    for (u32 item = parts->listed.first; item;) {
        i64 tick = e->listed.at[item - 1].tick;
        u32 groups = 0;
        for (u32 i = item; i && e->listed.at[i - 1].tick == tick; i = parts->listed.next[i])
            groups++;
        put_number(w, groups, 0);
        put_signed(w, (tick - parts->base - parts->tick) / SECOND_US, 0);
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
    struct ends ends = put_aggregates(e, &w, parts);
    if (parts->sample_count)
        put_samples(&w, parts, ends);
    if (parts->thinned.first || parts->edges.first)
        put_extras(e, &w, parts);
    if (parts->listed.first || parts->doubts.first) {
        put_ticks(e, &w, parts);
        put_doubts(e, &w, parts);
    }
    return w.at + (w.count > 0);
}
