// Takes records in any order, and hands them on a second at a time, by path and by time.
#include "engine.h"

#define LOOK_AHEAD 12
#define SORTED_STRETCH 1024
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

static inline u32 slot_of(struct engine *e, u64 src, u64 dst, i64 second) {
    u32 slot = *probe(e, src, dst);
    if (!slot)
        slot = path_add(e, src, dst);
    if (e->keys.at[slot].last_second < second)
        e->keys.at[slot].last_second = second;
    return slot;
}

// Fetches the entry of a record far ahead, and by then knows where a nearer one's key is.
static inline __attribute__((always_inline)) void
look_ahead(const struct engine *e, const struct record *record) {
    const struct record *near = record + LOOK_AHEAD, *far = near + LOOK_AHEAD;
    __builtin_prefetch(&e->entries[path_hash(e, far->src, far->dst) & e->entry_mask]);
    const struct key *key = &e->keys.at[e->entries[path_hash(e, near->src, near->dst) & e->entry_mask]];
    __builtin_prefetch(&key->src);
    __builtin_prefetch(&key->last_second);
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

// Stages records until one is of another second. Returns how many it took, which is at least one.
static i64 add_to_one_stage(struct engine *e, const struct record *records, i64 count) {
    i64 time_ns = not_late(e, records->time_ns, 1), second = floor_div(time_ns, NS_PER_SECOND);
    i64 second_ns = second * NS_PER_SECOND, from_ns = MAX(second_ns, e->settings.start * 1000);
    struct stage *stage = stage_of(e, second);
    i64 latest_ns = e->totals.latest_ns, size = stage->packets.size, i = 0;
    u32 slot = OVERFLOW_SLOT;
    do {
        const struct record *record = &records[i];
        if (!i || record->src != record[-1].src || record->dst != record[-1].dst) {
            if (i + 2 * LOOK_AHEAD < count)
                look_ahead(e, record);
            slot = slot_of(e, record->src, record->dst, second);
        }
        latest_ns = MAX(latest_ns, time_ns);
        if (slot == OVERFLOW_SLOT || size >= e->settings.max_stage) {
            spill(e, slot, 1, record->digest >> 16, time_ns, time_ns);
        } else {
            RESERVE(stage->packets, (size_t)size + 1);
            u32 ns = time_ns - second_ns, moment = ns + ns / 1000 * ((1 << MOMENT_SHIFT) - 1000);
            stage->packets.at[size++] = (struct staged){record->digest >> 16, moment, slot};
        }
    } while (++i < count && (time_ns = records[i].time_ns) >= from_ns &&
             time_ns - second_ns < NS_PER_SECOND);
    stage->packets.size = size;
    e->totals.latest_ns = latest_ns;
    return i;
}

void engine_add_records(struct engine *e, const struct record *records, i64 count) {
    for (i64 done = 0; done < count;)
        done += add_to_one_stage(e, records + done, count - done);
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

// Whether every packet is of one path, and no packet is earlier than the one before it.
FOR_EACH_PROCESSOR static bool copy_if_sorted(const struct staged *restrict staged, size_t size,
                                              struct packet *restrict packets) {
    packets[0] = (struct packet){staged->id, staged->id >> 32, staged->moment};
    for (size_t done = 1; done < size; done += SORTED_STRETCH) {
        u32 unsorted = 0;
        for (size_t i = done; i < MIN(size, done + SORTED_STRETCH); i++) {
            unsorted |= (staged[i].slot ^ staged[i - 1].slot) | (staged[i].moment < staged[i - 1].moment);
            packets[i] = (struct packet){staged[i].id, staged[i].id >> 32, staged[i].moment};
        }
        if (unsorted)
            return false;
    }
    return true;
}

static void sort_stage(struct engine *e, const struct stage *stage, struct block *block) {
    const struct staged *staged = stage->packets.at;
    size_t size = stage->packets.size;
    struct slice *slices = block->slices.at;
    RESERVE(block->packets, size + STRIDE);
    struct packet *packets = block->packets.at;
    if (size && copy_if_sorted(staged, size, packets)) {
        slices[staged->slot].size = size;
        return;
    }
    bool in_order = true;
    for (size_t i = 0, previous = 0; i < size; previous = staged[i++].moment) {
        slices[staged[i].slot].size++;
        in_order &= previous <= staged[i].moment;
    }
    u32 start = 0;
    for (size_t i = 0; i < e->live.size; i++) {
        struct slice *slice = &slices[e->live.at[i]];
        slice->start = start;
        start += slice->size;
        slice->size = 0;
    }
    bool scattered = e->live.size > 64;
    for (size_t i = 0; i < size; i++) {
        if (scattered && i + 2 * LOOK_AHEAD < size) {
            const struct slice *ahead = &slices[staged[i + LOOK_AHEAD].slot];
            __builtin_prefetch(&slices[staged[i + 2 * LOOK_AHEAD].slot]);
            __builtin_prefetch(&packets[ahead->start + ahead->size], 1);
        }
        struct slice *slice = &slices[staged[i].slot];
        packets[slice->start + slice->size++] =
            (struct packet){staged[i].id, staged[i].id >> 32, staged[i].moment};
    }
    for (size_t i = 0; i < e->live.size && !in_order; i++) {
        struct slice slice = slices[e->live.at[i]];
        RESERVE(e->merging, slice.size / 2);
        sort_by_time(packets + slice.start, slice.size, e->merging.at);
    }
}

// Moves the next second's first packets into the buffer that has just been emptied, so that only
// one buffer ever grows to a second's size.
static void pass_on(struct stage *emptied, struct stage *next) {
    size_t size = next->packets.size;
    if (!size || size > emptied->packets.size / 2)
        return;
    memcpy(emptied->packets.at, next->packets.at, size * sizeof *next->packets.at);
    struct stage small = *next;
    next->packets = emptied->packets;
    next->packets.size = size;
    emptied->packets = small.packets;
}

void sort_next_second(struct engine *e, struct block *block) {
    for (size_t i = 0; i < e->live.size; i++)
        block->slices.at[e->live.at[i]] = (struct slice){0};
    struct stage *stage = e->stages.at + e->first_stage;
    if (e->first_stage < e->stages.size && stage->second == e->next_second) {
        sort_stage(e, stage, block);
        if (e->first_stage + 1 < e->stages.size)
            pass_on(stage, stage + 1);
        free(e->spare.packets.at);
        e->spare = *stage;
        e->spare.packets.size = 0;
        if (++e->first_stage * 2 >= e->stages.size) {
            e->stages.size -= e->first_stage;
            memmove(e->stages.at, stage + 1, e->stages.size * sizeof *stage);
            e->first_stage = 0;
        }
    }
    e->next_second++;
}
