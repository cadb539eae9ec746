// The engine's life, and the step that visits every path.
#include "engine.h"

#define SLOW_PATH 4
#define LOOK_AHEAD 4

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
        free_stage(&e->stages.at[i]);
    free_stage(&e->spare);
    for (int i = 0; i < 3; i++) {
        free(e->blocks[i].packets.at);
        free(e->blocks[i].slices.at);
    }
    for (size_t i = 0; i < e->live.size; i++)
        free(e->paths.at[e->live.at[i]].waiting.at);
    void *owned[] = {e->entries, e->paths.at, e->live.at, e->free_slots.at, e->stages.at,
                     e->awake.at, e->activity.at, e->aggregates.at, e->samples.at, e->thinned.at,
                     e->edges.at, e->ids.at, e->reporting.at, e->view_ids.at, e->rest.at,
                     e->filter.at, e->view_times.at, e->choices.at, e->tall.at, e->tall_by_lane.at,
                     e->tallies.at, e->merging.at, e->output.at, e->shortlist_ids.at,
                     e->shortlist_times.at, e->keys.at, e->listed.at, e->doubts.at, e->of_path.at,
                     e->markers.at, e->sorting.at, e};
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
    RENEW(e->view_ids, v->size + STRIDE);
    RENEW(e->view_times, v->size + STRIDE);
    v->ids = e->view_ids.at;
    v->times = e->view_times.at;
    for (i32 part = 0, at = 0; part < 3; at += v->part_sizes[part++])
        unpack(v->parts[part], v->part_sizes[part], (part - 1) * SECOND_US, v->ids + at, v->times + at);
    v->times[v->size] = 0;
    v->from = count_before(v->times, v->part_sizes[0], STEP_START);
    v->to = v->part_sizes[0] + count_before(v->times + v->part_sizes[0], v->part_sizes[1], STEP_END);
}

static bool has_packets(const struct engine *e, u32 slot) {
    return e->blocks[0].slices.at[slot].size | e->blocks[1].slices.at[slot].size |
           e->blocks[2].slices.at[slot].size;
}

static void visit(struct engine *e, struct view *v) {
    u32 slot = v->slot;
    gather(e, v);
    if (v->at_tick && slot != OVERFLOW_SLOT)
        list_tick(e, v);
    end_waiting(e, v);
    if (v->from == v->to && !v->path->packets && !v->path->spill_packets)
        return;
    size_t samples = e->samples.size, aggregates = e->aggregates.size;
    if (slot != OVERFLOW_SLOT && !e->settings.apart)
        take_samples(e, v);
    list_edges(e, v);
    partition(e, v);
    flag_repeats(e, v, samples, aggregates);
    if (e->settings.tick && e->samples.size > samples)
        start_waiting(e, v, samples);
    if (e->samples.size > samples)
        will_report(e, slot);
    end_waiting(e, v);
}

// What `visit` comes to for a path with no packet in the view, recorded or not. Returns the origin
// of the first step that has more to do, if none comes.
static i64 visit_silent(struct engine *e, struct view *v) {
    struct path *p = v->path;
    v->size = v->from = v->to = v->part_sizes[0] = v->part_sizes[1] = v->part_sizes[2] = 0;
    if (p->packets)
        partition(e, v);
    if (!p->packets)
        end_waiting(e, v);
    return p->packets ? INT64_MIN : waits_until(p);
}

// On a provider's traffic, most paths only wait to be forgotten.
static void list_awake(struct engine *e, i64 origin) {
    RESERVE(e->awake, e->live.size + 2 * LOOK_AHEAD);
    u32 *awake = e->awake.at, count = 0;
    for (size_t i = 0; i < e->live.size; i++) {
        const struct activity *path = &e->activity.at[awake[count] = e->live.at[i]];
        count += (path->last_second >= e->next_second - 3) | (path->asleep_until <= origin);
    }
    memset(awake + count, 0, 2 * LOOK_AHEAD * sizeof *awake);
    e->awake.size = count;
}

// Fetches a path that is far ahead, and what a nearer one points to.
static inline __attribute__((always_inline)) void look_ahead(const struct engine *e, const u32 *slot) {
    u32 near = slot[LOOK_AHEAD], far = slot[2 * LOOK_AHEAD];
    for (size_t byte = 0; byte < sizeof(struct path) + 56; byte += 64)
        __builtin_prefetch((const u8 *)&e->paths.at[far] + byte);
    __builtin_prefetch(e->paths.at[near].waiting.at);
    for (int part = 0; part < 3; part++) {
        const struct block *block = &e->blocks[part];
        __builtin_prefetch(&block->slices.at[far]);
        __builtin_prefetch(&block->packets.at[block->slices.at[near].start]);
    }
}

// Closes the next second. No records come after a call with `closing` set.
void engine_step(struct engine *e, int closing) {
    struct block oldest = e->blocks[0];
    e->blocks[0] = e->blocks[1];
    e->blocks[1] = e->blocks[2];
    e->blocks[2] = oldest;
    e->closing = closing;
    if (closing)
        note_staged(e);
    sort_next_second(e, &e->blocks[2]);
    struct view v = {.origin = (e->next_second - 2) * SECOND_US};
    v.at_tick = e->settings.tick && v.origin % e->settings.tick == 0;
    list_awake(e, v.origin);
    for (const u32 *slot = e->awake.at; slot < e->awake.at + e->awake.size; slot++) {
        look_ahead(e, slot);
        v.path = &e->paths.at[v.slot = *slot];
        i64 asleep_until = INT64_MIN;
        if (has_packets(e, *slot) || v.path->spill_packets || v.path->incomplete_until >= v.origin - SECOND_US)
            visit(e, &v);
        else
            asleep_until = visit_silent(e, &v);
        e->activity.at[*slot].asleep_until = asleep_until;
    }
    e->totals.pending_bytes = 8 * e->samples.size + 4 * e->ids.size + 8 * e->doubts.size +
                              60 * e->aggregates.size;
}

void engine_close_all(struct engine *e, int end) {
    for (size_t i = 0; i < e->live.size; i++) {
        close_aggregate(e, e->live.at[i], end);
        give_up_waiting(e, e->live.at[i]);
    }
    // The last batch, which is the largest, takes the place of the packets.
    for (int i = 0; i < 3 && end == END_STOP; i++)
        EMPTY(e->blocks[i].packets);
}

// The time of the first packet that is in an aggregate that is open, or NEVER.
i64 engine_oldest_open(const struct engine *e) {
    i64 oldest = NEVER;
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
