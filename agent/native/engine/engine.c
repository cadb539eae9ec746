// The engine's life, and the step that visits every path.
#include "engine.h"

#define SLOW_PATH 4

struct engine *engine_new(const struct settings *settings) {
    VECTOR(struct engine) one = {0};
    RESERVE(one, 1);
    *one.at = (struct engine){
        .settings = *settings,
        .totals = {.latest_ns = INT64_MIN, .late_from_ns = NEVER,
                   .overflow_from_ns = NEVER, .overflow_to_ns = INT64_MIN},
        .next_second = settings->first_second};
    for (int i = 0; i < 3; i++)
        RESERVE(one.at->blocks[i].packets, STRIDE);
    paths_start(one.at);
    return one.at;
}

void engine_free(struct engine *e) {
    for (size_t i = e->first_stage; i < e->stages.size; i++)
        free(e->stages.at[i].packets.at);
    for (int i = 0; i < 3; i++) {
        free(e->blocks[i].packets.at);
        free(e->blocks[i].slices.at);
    }
    for (size_t i = 0; i < e->live.size; i++)
        free(e->paths.at[e->live.at[i]].waiting.at);
    void *owned[] = {e->entries, e->paths.at, e->live.at, e->free_slots.at, e->stages.at,
                     e->spare.packets.at, e->aggregates.at, e->samples.at, e->thinned.at,
                     e->edges.at, e->ids.at, e->reporting.at, e->view_ids.at, e->rest.at,
                     e->filter.at, e->view_times.at, e->choices.at, e->tall.at, e->tall_by_lane.at,
                     e->tallies.at, e->merging.at, e->output.at, e->shortlist_ids.at,
                     e->shortlist_times.at, e->keys.at, e->listed.at, e->doubts.at, e->of_path.at,
                     e->held.at, e->markers.at, e->sorting.at, e};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++)
        free(owned[i]);
}

struct totals *engine_totals(struct engine *e) { return &e->totals; }

// The first index in [from, to) whose id is at least `floor`, or `to`.
FOR_EACH_PROCESSOR u32 first_at_least(const u64 *ids, u32 from, u32 to, u64 floor) {
    for (; from + 4 * STRIDE <= to; from += 4 * STRIDE) {
        u64 all_below = -1;
        for (size_t i = 0; i < 4 * STRIDE; i++)
            all_below &= (ids + from)[i] - floor;
        if (!(all_below >> 63))
            break;
    }
    while (from < to && ids[from] < floor)
        from++;
    return from;
}

// Takes at least SLOW_PATH packets, so that a slow path costs no mispredicted branch.
static inline void unpack(const struct packet *restrict packets, size_t size, i32 shift,
                          u64 *restrict ids, i32 *restrict times) {
#define UNPACK(count) \
    for (size_t i = 0; i < (count); i++) { \
        ids[i] = (u64)(packets[i].high & ~CHOSE_A_SAMPLE) << 32 | packets[i].low; \
        times[i] = (i32)(packets[i].moment >> MOMENT_SHIFT) + shift; \
    }
    if (size <= SLOW_PATH)
        UNPACK(SLOW_PATH)
    else
        UNPACK((size + STRIDE - 1) / STRIDE * STRIDE)
}

static inline u32 count_before(const i32 *times, u32 size, i32 time) {
    if (size > SLOW_PATH)
        return first_after(times, 0, size, time - 1);
    u32 count = 0;
    for (u32 i = 0; i < SLOW_PATH; i++)
        count += (i < size) & (times[i] < time);
    return count;
}

FOR_EACH_PROCESSOR static void gather(struct engine *e, struct view *v) {
    v->size = 0;
    for (int part = 0; part < 3; part++) {
        struct slice slice = e->blocks[part].slices.at[v->slot];
        v->parts[part] = e->blocks[part].packets.at + slice.start;
        v->size += v->part_sizes[part] = slice.size;
    }
    RESERVE(e->view_ids, v->size + STRIDE);
    RESERVE(e->view_times, v->size + STRIDE);
    v->ids = e->view_ids.at;
    v->times = e->view_times.at;
    for (i32 part = 0, at = 0; part < 3; at += v->part_sizes[part++])
        unpack(v->parts[part], v->part_sizes[part], (part - 1) * SECOND_US, v->ids + at, v->times + at);
    v->times[v->size] = 0;
    v->from = count_before(v->times, v->part_sizes[0], STEP_START);
    v->to = v->part_sizes[0] + count_before(v->times + v->part_sizes[0], v->part_sizes[1], STEP_END);
}

// Flags the new samples and cuts whose id the view holds twice: which copy another HOP saw cannot
// be told.
static void flag_repeats(struct engine *e, const struct view *v, size_t sample, size_t aggregate) {
    size_t wanted = (e->samples.size - sample) + (e->aggregates.size - aggregate);
    if (!wanted)
        return;
    u64 mask = start_tallies(e, wanted);
    for (size_t i = sample; i < e->samples.size; i++)
        want_id(e, e->samples.at[i].id, mask);
    for (size_t i = aggregate; i < e->aggregates.size; i++)
        want_id(e, e->aggregates.at[i].cut, mask);
    for (const u64 *id = v->ids, *end = id + v->size; id < end; id++)
        if (maybe_wanted(e, *id, mask))
            tally_of(e, *id, mask)->copies++;
    for (struct sample *s = e->samples.at + sample; s < e->samples.at + e->samples.size; s++)
        if (tally_of(e, s->id, mask)->copies > 1)
            s->flags |= SAMPLE_REPEATED;
    for (; aggregate < e->aggregates.size; aggregate++) {
        struct aggregate *a = &e->aggregates.at[aggregate];
        if (a->cut && tally_of(e, a->cut, mask)->copies > 1)
            a->flags |= AMBIGUOUS_CUT;
    }
}

// Closes the next second. No records come after a call with `closing` set.
void engine_step(struct engine *e, int closing) {
    struct block oldest = e->blocks[0];
    e->blocks[0] = e->blocks[1];
    e->blocks[1] = e->blocks[2];
    e->blocks[2] = oldest;
    e->closing = closing;
    sort_next_second(e, &e->blocks[2]);
    struct view v = {.origin = (e->next_second - 2) * SECOND_US};
    bool tick = at_tick(e, &v);
    for (size_t i = 0; i < e->live.size; i++) {
        u32 slot = v.slot = e->live.at[i];
        v.path = &e->paths.at[slot];
        gather(e, &v);
        if (tick && slot != OVERFLOW_SLOT)
            list_tick(e, &v);
        end_waiting(e, &v);
        if (v.from == v.to && !v.path->packets && !v.path->spill_packets)
            continue;
        size_t samples = e->samples.size, aggregates = e->aggregates.size;
        if (slot != OVERFLOW_SLOT && !e->settings.apart)
            take_samples(e, &v);
        list_edges(e, &v);
        partition(e, &v);
        flag_repeats(e, &v, samples, aggregates);
        if (e->settings.tick && e->samples.size > samples)
            start_waiting(e, &v, samples);
        if (e->samples.size > samples)
            will_report(e, slot);
        end_waiting(e, &v);
    }
    e->totals.pending_bytes = 8 * e->samples.size + 4 * e->ids.size + 8 * e->doubts.size +
                              60 * (e->aggregates.size - e->held.size);
}

void engine_close_all(struct engine *e, int end) {
    for (size_t i = 0; i < e->live.size; i++) {
        close_aggregate(e, e->live.at[i], end);
        give_up_waiting(e, e->live.at[i]);
    }
}

// The time of the first packet that is in an aggregate that is open or held back, or NEVER.
i64 engine_oldest_open(const struct engine *e) {
    i64 oldest = NEVER;
    for (size_t i = 0; i < e->held.size; i++)
        oldest = MIN(oldest, e->aggregates.at[i].first_time);
    for (size_t i = 0; i < e->live.size; i++) {
        const struct path *path = &e->paths.at[e->live.at[i]];
        if (path->packets)
            oldest = MIN(oldest, path->first_time);
    }
    return oldest;
}

// Fills in each path's codes and recent packets a second. There is room for totals.paths + 1.
void engine_rates(const struct engine *e, u64 *codes, float *rates) {
    for (size_t i = 0; i < e->live.size; i++) {
        const struct path *path = &e->paths.at[e->live.at[i]];
        codes[2 * i] = e->keys.at[e->live.at[i]].src;
        codes[2 * i + 1] = e->keys.at[e->live.at[i]].dst;
        rates[i] = path->packets ? path->recent_packets / path->recent_seconds : 0;
    }
}
