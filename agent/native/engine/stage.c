// Takes records in any order, and hands them on a second at a time, by path and by time.
#include "engine.h"

#define LOOK_AHEAD 12
#define LONGEST_SPILL (3600LL * SECOND_US)

static struct stage *stage_of(struct engine *e, i64 second) {
    size_t low = e->first_stage, high = e->stages.size;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (e->stages.at[middle].second < second)
            low = middle + 1;
        else
            high = middle;
    }
    if (low == e->stages.size || e->stages.at[low].second != second) {
        RESERVE(e->stages, e->stages.size + 1);
        struct stage *stage = &e->stages.at[low];
        memmove(stage + 1, stage, (e->stages.size++ - low) * sizeof *stage);
        *stage = e->spare;
        stage->second = second;
        e->spare = (struct stage){0};
    }
    return &e->stages.at[low];
}

void free_stage(struct stage *stage) {
    free(stage->packets.at);
    free(stage->slots.at);
}

// A packet of a second that is closed counts as the first of the open ones.
static i64 not_late(struct engine *e, i64 time_ns, i64 packets) {
    i64 open_ns = MAX(e->next_second * NS_PER_SECOND, e->settings.start * 1000);
    if (time_ns >= open_ns)
        return time_ns;
    e->totals.late += packets;
    e->totals.late_from_ns = MIN(e->totals.late_from_ns, time_ns);
    e->totals.late_to_ns = open_ns;
    return open_ns;
}

static void spill(struct engine *e, u32 slot, i64 packets, u32 id_sum, i64 first_ns, i64 last_ns) {
    struct path *path = &e->paths.at[slot];
    i64 from = floor_div(first_ns, 1000);
    i64 to = MIN(MAX(from, floor_div(last_ns, 1000)), from + LONGEST_SPILL);
    path->spill_from = path->spill_packets ? MIN(path->spill_from, from) : from;
    path->spill_to = path->spill_packets ? MAX(path->spill_to, to) : to;
    path->spill_packets += packets;
    path->spill_sum += id_sum;
    if (slot != OVERFLOW_SLOT) {
        e->totals.unrecorded += packets;
        return;
    }
    e->totals.overflowed += packets;
    e->totals.overflow_from_ns = MIN(e->totals.overflow_from_ns, first_ns);
    e->totals.overflow_to_ns = MAX(e->totals.overflow_to_ns, MAX(first_ns, last_ns));
}

static inline struct packet packet_of(u64 digest, u32 ns) {
    return (struct packet){digest >> 16, digest >> 48, ns + ns / 1000 * ((1 << MOMENT_SHIFT) - 1000)};
}

// Makes room for the slots of `more` packets, and writes out those that `only_slot` stood for.
static u32 *more_slots(struct stage *stage, size_t more) {
    size_t size = stage->packets.size;
    RESERVE(stage->slots, size + more);
    u32 *slots = stage->slots.at, only = stage->only_slot;
    for (size_t i = stage->slots.size; i < size; i++)
        slots[i] = only;
    return slots + size;
}

// Returns the latest time. The first record counts as of `first_ns`.
static i64 stage_on_one_path(struct stage *stage, const struct record *records, u32 count, i64 first_ns,
                             u32 slot) {
    size_t size = stage->packets.size;
    if (!size)
        stage->only_slot = slot;
    if (stage->slots.size || slot != stage->only_slot) {
        u32 *slots = more_slots(stage, count);
        for (u32 i = 0; i < count; i++)
            slots[i] = slot;
        stage->slots.size = size + count;
    }
    struct packet *restrict packets = stage->packets.at + size;
    i64 second_ns = stage->second * NS_PER_SECOND, latest_ns = first_ns, disorder = 0;
    packets[0] = packet_of(records->digest, first_ns - second_ns);
    for (u32 i = 1; i < count; i++) {
        i64 time_ns = records[i].time_ns;
        packets[i] = packet_of(records[i].digest, time_ns - second_ns);
        disorder |= time_ns - latest_ns;
        latest_ns = MAX(latest_ns, time_ns);
    }
    stage->disordered |= disorder < 0 || (size && packets[0].moment < packets[-1].moment);
    stage->packets.size += count;
    return latest_ns;
}

// As stage_on_one_path, for any records.
static i64 stage_on_any_paths(struct engine *e, struct stage *stage, const struct record *records,
                              u32 count, i64 first_ns) {
    u32 found[RECORDS_AT_ONCE], *restrict slots = more_slots(stage, count), staged = 0;
    find_slots(e, records, count, found);
    size_t size = stage->packets.size, room = e->settings.max_stage - size;
    struct packet *restrict packets = stage->packets.at + size;
    i64 second = stage->second, second_ns = second * NS_PER_SECOND, latest_ns = first_ns, disorder = 0;
    for (u32 i = 0; i < count; i++) {
        const struct record *record = &records[i];
        i64 time_ns = i ? record->time_ns : first_ns;
        u32 slot = __builtin_expect(found[i] != 0, 1) ? found[i] : slot_of(e, record->src, record->dst, second);
        disorder |= time_ns - latest_ns;
        latest_ns = MAX(latest_ns, time_ns);
        if (__builtin_expect(slot == OVERFLOW_SLOT || staged >= room, 0)) {
            note_packets(e, slot, second);
            spill(e, slot, 1, record->digest >> 16, time_ns, time_ns);
        } else {
            packets[staged] = packet_of(record->digest, time_ns - second_ns);
            slots[staged++] = slot;
        }
    }
    stage->disordered |= disorder < 0 || (size && staged && packets[0].moment < packets[-1].moment);
    stage->slots.size = stage->packets.size += staged;
    return latest_ns;
}

// Stages records until one is of another second. Returns how many it took, which is at least one.
static u32 add_to_one_stage(struct engine *e, const struct record *records, u32 limit) {
    i64 first_ns = not_late(e, records->time_ns, 1), second = floor_div(first_ns, NS_PER_SECOND);
    i64 from_ns = MAX(second * NS_PER_SECOND, e->settings.start * 1000);
    u64 length_ns = NS_PER_SECOND - (from_ns - second * NS_PER_SECOND), other_paths = 0;
    u32 count = 1;
    for (; count < limit && (u64)records[count].time_ns - from_ns < length_ns; count++)
        other_paths |= (records[count].src ^ records->src) | (records[count].dst ^ records->dst);
    struct stage *stage = stage_of(e, second);
    RESERVE(stage->packets, stage->packets.size + count + STRIDE);
    bool fits = (i64)stage->packets.size + count <= e->settings.max_stage;
    u32 slot = fits && !other_paths ? slot_of(e, records->src, records->dst, second) : OVERFLOW_SLOT;
    i64 latest_ns = slot == OVERFLOW_SLOT ? stage_on_any_paths(e, stage, records, count, first_ns)
                                          : stage_on_one_path(stage, records, count, first_ns, slot);
    e->totals.latest_ns = MAX(e->totals.latest_ns, latest_ns);
    return count;
}

void engine_add_records(struct engine *e, const struct record *records, i64 count) {
    for (i64 done = 0; done < count;)
        done += add_to_one_stage(e, records + done, MIN(count - done, RECORDS_AT_ONCE));
    e->totals.packets += count;
}

void engine_add_counts(struct engine *e, const struct count *counts, i64 count) {
    for (const struct count *c = counts; c < counts + count; c++) {
        if (!c->packets)
            continue;
        i64 first_ns = not_late(e, c->first_ns, c->packets);
        u32 slot = slot_of(e, c->src, c->dst, floor_div(first_ns, NS_PER_SECOND));
        e->totals.latest_ns = MAX(e->totals.latest_ns, MAX(first_ns, c->last_ns));
        spill(e, slot, c->packets, c->id_sum, first_ns, c->last_ns);
        e->totals.packets += c->packets;
    }
}

// Returns how many found no room, in the batch or among the paths.
i64 engine_add_doubts(struct engine *e, const struct doubted *doubts, i64 count, i64 cause) {
    i64 refused = 0;
    for (const struct doubted *d = doubts; d < doubts + count; d++) {
        u32 slot = slot_of(e, d->src, d->dst, e->next_second);
        i64 start = floor_div(d->start_ns, 1000), end = MAX(start, floor_div(d->end_ns, 1000));
        if (slot == OVERFLOW_SLOT || e->doubts.size >= MAX_BATCH_DOUBTS ||
            llabs(start - e->next_second * SECOND_US) > LONGEST_SPILL || end - start > LONGEST_SPILL) {
            refused++;
            continue;
        }
        PUSH(e->doubts, (struct doubt){start, end, slot, cause});
        will_report(e, slot);
    }
    return refused;
}

// Doing this as each packet is staged would cost it a cache miss. Most are sorted before it matters.
void note_staged(struct engine *e) {
    for (size_t i = e->first_stage; i < e->stages.size; i++) {
        struct stage *stage = &e->stages.at[i];
        for (size_t packet = stage->noted; packet < stage->slots.size; packet++)
            note_packets(e, stage->slots.at[packet], stage->second);
        stage->noted = stage->slots.size;
    }
}

// A stable merge sort that costs one pass over packets that are already in order.
static void sort_by_time(struct packet *packets, size_t size, struct packet *scratch) {
    if (size <= 16) {
        for (size_t i = 1; i < size; i++) {
            struct packet moving = packets[i];
            size_t j = i;
            for (; j && packets[j - 1].moment > moving.moment; j--)
                packets[j] = packets[j - 1];
            packets[j] = moving;
        }
        return;
    }
    size_t half = size / 2, start = half;
    sort_by_time(packets, half, scratch);
    sort_by_time(packets + half, size - half, scratch);
    while (start && packets[start - 1].moment > packets[half].moment)
        start--;
    memcpy(scratch, packets + start, (half - start) * sizeof *packets);
    const struct packet *left = scratch, *left_end = scratch + (half - start);
    const struct packet *right = packets + half, *right_end = packets + size;
    for (struct packet *out = packets + start; left < left_end; out++)
        *out = right < right_end && right->moment < left->moment ? *right++ : *left++;
}

static void sort_by_path(struct engine *e, const struct stage *stage, struct block *block) {
    const struct packet *restrict staged = stage->packets.at;
    const u32 *restrict slots = stage->slots.at;
    size_t size = stage->packets.size;
    RENEW(block->packets, size + STRIDE);
    block->packets.size = size;
    struct slice *restrict slices = block->slices.at;
    struct packet *restrict packets = block->packets.at;
    for (size_t i = 0; i < size; i++)
        slices[slots[i]].size++;
    u32 start = 0;
    for (size_t i = 0; i < e->live.size; i++) {
        struct slice *slice = &slices[e->live.at[i]];
        note_packets(e, e->live.at[i], slice->size ? stage->second : INT64_MIN);
        slice->start = start;
        start += slice->size;
        slice->size = 0;
    }
    bool scattered = e->live.size > 64;
    for (size_t i = 0; i < size; i++) {
        if (scattered && i + 2 * LOOK_AHEAD < size) {
            const struct slice *ahead = &slices[slots[i + LOOK_AHEAD]];
            __builtin_prefetch(&slices[slots[i + 2 * LOOK_AHEAD]]);
            __builtin_prefetch(&packets[ahead->start + ahead->size].moment, 1);
        }
        struct slice *slice = &slices[slots[i]];
        packets[slice->start + slice->size++] = staged[i];
    }
}

static void sort_stage(struct engine *e, struct stage *stage, struct block *block) {
    if (stage->slots.size) {
        sort_by_path(e, stage, block);
    } else if (stage->packets.size) {
        packet_vector spent = block->packets;
        block->slices.at[stage->only_slot].size = stage->packets.size;
        block->packets = stage->packets;
        stage->packets = spent;
    }
    for (size_t i = 0; i < e->live.size && stage->disordered; i++) {
        struct slice slice = block->slices.at[e->live.at[i]];
        RESERVE(e->merging, slice.size / 2);
        sort_by_time(block->packets.at + slice.start, slice.size, e->merging.at);
    }
}

// Moves the newest second's first items into the buffer that has just been emptied, so that no more
// buffers grow to a second's size than there are whole seconds waiting.
#define PASS_ON(emptied, next) \
    if ((next).size && (next).size <= (emptied).size / 2 && (next).size + STRIDE <= (emptied).room) { \
        __auto_type small = next; \
        memcpy((emptied).at, small.at, small.size * sizeof *small.at); \
        next = emptied; \
        (next).size = small.size; \
        emptied = small; \
    }

void sort_next_second(struct engine *e, struct block *block) {
    for (size_t i = 0; i < e->live.size; i++)
        block->slices.at[e->live.at[i]] = (struct slice){0};
    struct stage *stage = e->stages.at + e->first_stage;
    if (e->first_stage < e->stages.size && stage->second == e->next_second) {
        sort_stage(e, stage, block);
        struct stage *newest = e->stages.at + e->stages.size - 1;
        if (newest != stage) {
            PASS_ON(stage->packets, newest->packets)
            PASS_ON(stage->slots, newest->slots)
        }
        free_stage(&e->spare);
        e->spare = *stage;
        e->spare.packets.size = e->spare.slots.size = e->spare.noted = e->spare.disordered = 0;
        if (e->closing) {
            free_stage(&e->spare);
            e->spare = (struct stage){0};
        }
        if (++e->first_stage * 2 >= e->stages.size) {
            e->stages.size -= e->first_stage;
            memmove(e->stages.at, stage + 1, e->stages.size * sizeof *stage);
            e->first_stage = 0;
        }
    }
    e->next_second++;
}
