// Reads the body of a format 2 leaf.
#pragma once
#include "bits.h"
#include "read.h"

enum { FEWEST_CLOSE_IDS = 128 };

// A count of things that take at least a bit each.
INLINE i64 take_count(struct bit_reader *b) { return take_number_up_to(b, 0, b->end); }

INLINE void take_ids(struct bit_reader *b, struct columns *to, i64 count) {
    if (count > PLAIN_IDS && to->ids.size + count <= to->ids.room && b->at / 8 + 4 * count + 4 <= b->size) {
        const u8 *from = b->data + b->at / 8;
        u32 *ids = to->ids.at + to->ids.size;
        for (i64 i = 0, shift = b->at % 8; i < count; i++)
            ids[i] = word_at(from + 4 * i) >> shift;
        b->at += 32 * count, to->ids.size += count;
        return;
    }
    while (count-- && !failed(b)) {
        u32 id = take(b, 32);
        APPEND(to->ids, id);
    }
}

INLINE void take_sketch(struct bit_reader *b, u16 *sketch, i64 packets) {
    i64 left = packets;
    if (packets <= SKETCH_LISTED) {
        for (u32 buckets = take(b, 4 * packets); left; left--, buckets >>= 4)
            sketch[buckets % SKETCH_BUCKETS]++;
    } else if (packets <= SKETCH_UNARY) {
        // The codes fit in one word. The bit above them keeps a damaged one from running out.
        u64 word = peek(b);
        for (int i = 0; i < SKETCH_BUCKETS - 1 && left > 0; i++) {
            int count = __builtin_ctzll(word | 1ULL << (SKETCH_UNARY + 1));
            word >>= count + 1;
            b->at += count + 1;
            sketch[i] += count;
            left -= count;
        }
    } else {
        for (int i = 0; i < SKETCH_BUCKETS - 1; i++) {
            i64 folded = take_small(b, sketch_order(packets));
            i64 count = packets / SKETCH_BUCKETS + (folded >> 1 ^ -(folded & 1));
            b->bad |= (count | folded) < 0;
            sketch[i] += count;
            left -= count;
        }
    }
    b->bad |= left < 0;
    sketch[SKETCH_BUCKETS - 1] += left;
}

// Leaves its times as offsets.
INLINE void take_aggregate(struct bit_reader *b, const struct reading *r, u32 flags, struct aggregate *a) {
    bool in_full = flags & IN_FULL;
    a->flags = flags & ~IN_FULL;
    i64 packets = take_number_up_to(b, PACKETS_ORDER, in_full ? MAX_PACKETS : UINT16_MAX - 1) + !in_full;
    a->packets = packets;
    a->first_time = a->last_time = (flags & AT_TICK ? r->tick : 0) - take_small(b, AGE_ORDER);
    a->id_sum = a->first = a->last = take(b, 32);
    if (in_full || packets > 1) {
        a->first_time -= take_number_up_to(b, duration_order(packets), MAX_OFFSET_US);
        a->id_sum += a->first = take(b, first_id_bits(r->flags & 3, in_full, packets));
    }
    if (in_full || packets > 2)
        a->id_sum = take(b, 32);
    b->bad |= !known_flags(a->flags) || a->first_time < -MAX_OFFSET_US;
    if (in_full) {
        for (int i = 0; i < SKETCH_BUCKETS; i++)
            a->sketch[i] = take_number_up_to(b, 0, UINT16_MAX);
        return;
    }
    a->sketch[bucket_of(a->last)]++;
    a->sketch[bucket_of(a->first)] += packets > 1;
    a->sketch[bucket_of(a->id_sum - a->first - a->last)] += packets == 3;
    if (packets > 3)
        take_sketch(b, a->sketch, packets - 2);
}

INLINE void take_cut(struct bit_reader *b, struct columns *to, struct aggregate *a, i64 leaf_first_id) {
    a->cut = take(b, ID_BITS);
    a->cut_time = a->last_time + take_signed(b, SPAN_ORDER, MAX_OFFSET_US) * 1000;
    a->before = take_number_up_to(b, WINDOW_ORDER, MAX_WINDOW);
    a->after = take_number_up_to(b, WINDOW_ORDER, MAX_WINDOW);
    i64 size = a->before + 1 + a->after, listed = to->ids.size - leaf_first_id;
    i64 shared = take_number_up_to(b, 0, size < listed ? size : listed);
    a->window = to->ids.size - shared;
    take_ids(b, to, size - shared);
}

INLINE struct ends take_aggregates(struct bit_reader *b, const struct reading *r) {
    struct columns *to = r->to;
    struct ends ends = {0};
    struct aggregate spare;
    for (i64 i = 0, more = true, first_id = to->ids.size; more && !failed(b); i++) {
        int kind = take_choice(b, OTHER_AGGREGATE);
        u32 flags = kind == LAST_IDLE ? END_IDLE : END_FORCED | AT_TICK;
        more = kind == AT_EARLIER_TICK;
        if (kind == OTHER_AGGREGATE) {
            flags = take(b, AGGREGATE_FLAG_BITS);
            more = take(b, 1);
        }
        bool fits = to->aggregates.size < to->aggregates.room;
        struct aggregate *a = fits ? &to->aggregates.at[to->aggregates.size] : &spare;
        to->aggregates.size++;
        *a = (struct aggregate){.owner = r->owner};
        take_aggregate(b, r, flags, a);
        ends = (struct ends){i ? ends.first : a->first, a->last, i ? ends.first_time : a->first_time,
                             a->last_time};
        a->first_time = to_ns(r, a->first_time);
        a->last_time = to_ns(r, a->last_time);
        if ((a->flags & END_MASK) == END_CUT)
            take_cut(b, to, a, first_id);
    }
    return ends;
}

INLINE u32 take_sample_flags(struct bit_reader *b, u32 previous) {
    int place = take_choice(b, LIKELY_FLAGS);
    return place < LIKELY_FLAGS ? LIKELY[previous != ALONE][place] : take(b, SAMPLE_FLAG_BITS);
}

INLINE u64 take_top(struct bit_reader *b, u32 flags, int *pace) {
    if (flags & SHORT || !(flags & SAMPLE_MARKER))
        return take(b, flags & SHORT ? 0 : TOP_BITS);
    i64 below = take_step(b, pace);
    b->bad |= below > HIGHEST_TOP;
    return HIGHEST_TOP - below;
}

// The latest is written first, and the rows are in order of time.
INLINE void take_samples_back(struct bit_reader *b, const struct reading *r, struct ends ends) {
    if (r->flags & HAS_AGGREGATES && take(b, 1)) {
        struct sample last = {ends.last, to_ns(r, ends.last_time), r->owner, SAMPLE_FOR_ITSELF};
        APPEND(r->to->samples, last);
        return;
    }
    i64 count = take_count(b) + 1, start = r->to->samples.size, time = MAX_OFFSET_US;
    u32 shared = r->flags & HAS_AGGREGATES ? take(b, 2) : 0, flags = ALONE;
    bool fits = (r->to->samples.size += count) <= r->to->samples.room;
    b->bad |= shared == 3 && count == 1;
    struct paces paces = first_paces(count);
    int top_pace = TOP_PACE;
    for (i64 i = count; i-- && !failed(b);) {
        // On a busy path, firm samples come in long runs.
        for (u64 word; flags != ALONE && i && (word = peek(b)) & 1 && !failed(b); i--) {
            u64 id = low_bits(word >> 1, TOP_BITS) << 32 | (u32)(word >> (1 + TOP_BITS));
            b->at += 1 + ID_BITS;
            time -= take_step(b, &paces.whole);
            b->bad |= time < -MAX_OFFSET_US;
            if (fits)
                r->to->samples.at[start + i] = (struct sample){id, to_ns(r, time), r->owner, SAMPLE_FIRM};
        }
        flags = take_sample_flags(b, flags);
        u64 id = take_top(b, flags, &top_pace) << 32;
        if (i == count - 1 && shared & 1) {
            id |= ends.last;
            time = ends.last_time;
        } else if (!i && shared & 2) {
            id |= ends.first;
            b->bad |= ends.first_time > time;
            time = ends.first_time;
        } else {
            id |= take(b, 32);
            if (i == count - 1)
                time = take_time(b);
            else
                time -= flags & SHORT ? take_step(b, &paces.of_short) : take_step(b, &paces.whole);
            b->bad |= time < -MAX_OFFSET_US;
        }
        if (fits)
            r->to->samples.at[start + i] = (struct sample){id, to_ns(r, time), r->owner, flags % SHORT};
    }
}

// Its ids are followed by their times, in microseconds from the first one's.
INLINE struct edge take_edge(struct bit_reader *b, const struct reading *r) {
    struct edge edge = {.start = r->to->ids.size, .size = take_number_up_to(b, 0, MAX_WINDOW)};
    if (edge.size)
        edge.time_ns = to_ns(r, take_time(b));
    take_ids(b, r->to, edge.size);
    int pace = EDGE_PACE;
    for (i64 i = 0, time = 0; i < edge.size && !failed(b); i++) {
        time += i ? take_step(b, &pace) : 0;
        b->bad |= time > UINT32_MAX;
        APPEND(r->to->ids, time);
    }
    return edge;
}

INLINE void take_extras(struct bit_reader *b, const struct reading *r) {
    for (i64 count = take_count(b); count-- && !failed(b);) {
        i64 start = take_time(b), end = start + take_number_up_to(b, SPAN_ORDER, MAX_OFFSET_US);
        u32 packets = take_number_up_to(b, PACKETS_ORDER, UINT32_MAX);
        APPEND(r->to->spans, (struct span){to_ns(r, start), to_ns(r, end), r->owner, packets});
    }
    r->leaf->head = take_edge(b, r);
    r->leaf->tail = take_edge(b, r);
}

INLINE i32 take_slot(struct bit_reader *b, i32 next_slot) {
    if (take(b, 1))
        return next_slot;
    i32 near = take(b, NEAR_SLOT_BITS);
    return near < FAR_SLOT ? near - 1 : (i32)take(b, SLOT_BITS) + SLOT_INCOMPLETE;
}

// A long list's ids are so near each other that a word mostly holds two. Gives how many it took, and
// stops at the first two that it does not hold.
INLINE i64 take_close_ids(struct bit_reader *b, u32 *ids, i64 count, int order, u64 *id) {
    u64 at = b->at, last = *id, mask = (1ULL << order) - 1;
    i64 taken = 0;
    for (; taken + 2 <= count && at / 8 + 8 <= b->size; taken += 2) {
        u64 word = word_at(b->data + at / 8) >> at % 8, high = __builtin_ctzll(word | 1ULL << 57);
        u64 rest = word >> (order + 1) >> high, next_high = __builtin_ctzll(rest | 1ULL << 57);
        u64 bits = high + next_high + 2 * (order + 1);
        if (bits > 57)
            break;
        ids[taken] = last += high << order | (word >> (high + 1) & mask);
        ids[taken + 1] = last += next_high << order | (rest >> (next_high + 1) & mask);
        at += bits;
    }
    b->at = at, *id = last;
    return taken;
}

INLINE void take_rising_ids(struct bit_reader *b, struct columns *to, i64 count) {
    int order = 32 - bit_length(count);
    bool close = count >= FEWEST_CLOSE_IDS && to->ids.size + count <= to->ids.room;
    for (u64 id = 0; count && !failed(b); count--) {
        if (close) {
            i64 taken = take_close_ids(b, to->ids.at + to->ids.size, count - 1, order, &id);
            to->ids.size += taken, count -= taken;
        }
        u64 word = peek(b), high = __builtin_ctzll(word | 1 << NOT_SMALL);
        if (__builtin_expect(high < NOT_SMALL, 1)) {
            id += high << order | low_bits(word >> (high + 1), order);
            b->at += high + 1 + order;
        } else {
            id += take_unary(b) << order;
            id += take(b, order);
        }
        b->bad |= id > UINT32_MAX;
        APPEND(to->ids, id);
    }
}

INLINE void take_ticks(struct bit_reader *b, const struct reading *r) {
    for (i64 groups; (groups = take_count(b)) && !failed(b);) {
        i64 tick_ns = to_ns(r, r->tick + take_signed(b, 0, MAX_OFFSET_US / 1000000) * 1000000);
        for (i32 slot = -2; groups-- && !failed(b);) {
            slot = take_slot(b, slot + 1);
            i64 size = take_number_up_to(b, 0, MAX_SLOT_IDS - 1) + 1;
            b->bad |= slot >= SLOT_INCOMPLETE + (1 << SLOT_BITS);
            APPEND(r->to->listed, (struct listed){tick_ns, r->owner, r->to->ids.size, size, slot});
            if (size <= PLAIN_IDS)
                take_ids(b, r->to, size);
            else
                take_rising_ids(b, r->to, size);
        }
    }
}

INLINE void take_doubts(struct bit_reader *b, const struct reading *r) {
    for (i64 count = take_count(b); count-- && !failed(b);) {
        u32 cause = take(b, 8);
        i64 start = take_time(b), end = start + take_number_up_to(b, SPAN_ORDER, MAX_OFFSET_US);
        APPEND(r->to->doubts, (struct doubt){to_ns(r, start), to_ns(r, end), r->owner, cause});
    }
}

static bool read_format_2(struct bit_reader b, const struct reading *r) {
    struct ends ends = {0};
    if (r->flags & HAS_AGGREGATES)
        ends = take_aggregates(&b, r);
    if (r->flags & HAS_SAMPLES)
        take_samples_back(&b, r, ends);
    if (r->flags & HAS_EXTRAS)
        take_extras(&b, r);
    if (r->flags & HAS_TICKS_OR_DOUBTS) {
        take_ticks(&b, r);
        take_doubts(&b, r);
    }
    return !failed(&b) && b.end - b.at < 8 && !take(&b, b.end - b.at);
}
