// Algorithm 2 with AggTrans, and the ends at ticks, for one path.
#include "engine.h"

#define SLOW_PATH_CUT_SECONDS 60
// In format 2 a path that has been awake for less than this has no cuts but --aggregate-size's.
// Most paths are that brief, and their silences are boundaries enough.
#define BRIEF_PATH_US (10 * SECOND_US)
// In format 2, unless it is asked for smaller aggregates than this, a HOP spaces the cuts of a fast
// path so that their windows list one packet in so many.
#define USUAL_AGGREGATE 100000
#define PACKETS_PER_LISTED 100
#define MAX_WINDOW_SIDE 65536
// A path that begins or ends this near the edge of a run lists its packets there.
#define EDGE_ZONE 1200000

void close_aggregate(struct engine *e, u32 slot, u32 end) {
    struct path *p = &e->paths.at[slot];
    if (!p->packets)
        return;
    struct aggregate closed = {
        .first = p->first, .last = p->last, .first_time = p->first_time, .last_time = p->last_time,
        .packets = p->packets, .id_sum = p->id_sum, .owner = slot, .flags = p->flags | end};
    memcpy(closed.sketch, p->sketch, sizeof p->sketch);
    PUSH(e->aggregates, closed);
    will_report(e, slot);
    e->totals.aggregates++;
    p->packets = p->id_sum = p->flags = 0;
    memset(p->sketch, 0, sizeof p->sketch);
}

// Makes sure that an aggregate is open for a packet with this id and time.
static void open_for(struct engine *e, const struct view *v, u64 id, i64 time) {
    struct path *p = v->path;
    if (p->packets && time - p->last_time > IDLE_US)
        close_aggregate(e, v->slot, END_IDLE);
    if (!p->packets) {
        if (time - p->last_time > IDLE_US)
            p->awake_since = time;
        p->first = p->last = id;
        p->first_time = p->last_time = time;
    }
}

static void add_packets(struct engine *e, const struct view *v, u32 from, u32 to) {
    if (from == to)
        return;
    struct path *p = v->path;
    open_for(e, v, v->ids[from], v->origin + v->times[from]);
    u32 sum = 0, undigested = 0;
    for (const u64 *at = v->ids + from, *end = v->ids + to; at < end; at++) {
        u64 id = *at;
        sum += id;
        undigested += !id;
        p->sketch[id / LANES % SKETCH_BUCKETS]++;
    }
    p->id_sum += sum;
    p->flags |= undigested ? UNDIGESTED : 0;
    if (undigested && e->settings.tick && !e->settings.apart)
        count_untimed(e, v->slot, v->origin + v->times[from], v->origin + v->times[from], undigested);
    p->packets += to - from;
    p->last = v->ids[to - 1];
    p->last_time = MAX(p->last_time, v->origin + v->times[to - 1]);
}

static void add_spill(struct engine *e, const struct view *v) {
    struct path *p = v->path;
    open_for(e, v, 0, p->spill_from);
    p->packets += p->spill_packets;
    p->id_sum += p->spill_sum;
    p->flags |= PARTIAL;
    p->last_time = MAX(p->last_time, p->spill_to);
    p->incomplete_until = MAX(p->incomplete_until, p->spill_to);
    if (e->settings.tick && !e->settings.apart)
        count_untimed(e, v->slot, p->spill_from, p->spill_to, p->spill_packets);
    p->spill_packets = p->spill_sum = 0;
}

// `listed` is where the last window of this step ended: overlapping windows share their ids.
static bool cut_at(struct engine *e, const struct view *v, u32 index, u32 *listed) {
    struct path *p = v->path;
    i64 window = e->settings.reorder_window, time = v->origin + v->times[index];
    // A run of copies of one packet makes one cut. Near packets without a record, the side of the
    // cut that they fell on is unknown.
    if (!p->packets || p->first == v->ids[index] || time - p->last_time > IDLE_US ||
        time - window <= p->incomplete_until ||
        (p->spill_packets && time + window >= p->spill_from))
        return false;
    u32 from = first_after(v->times, 0, index, v->times[index] - window - 1);
    u32 to = first_after(v->times, index, v->size, v->times[index] + window);
    if (index - from > MAX_WINDOW_SIDE || to - index > MAX_WINDOW_SIDE ||
        e->ids.size >= MAX_BATCH_IDS) {
        p->flags |= AMBIGUOUS_CUT;
        from = index;
        to = index + 1;
        *listed = 0;
    }
    list_ids(e, v, MAX(from, *listed), to);
    *listed = p->flags & AMBIGUOUS_CUT ? 0 : to;
    close_aggregate(e, v->slot, END_CUT);
    struct aggregate *closed = &e->aggregates.at[e->aggregates.size - 1];
    closed->cut = v->ids[index];
    closed->cut_time = time;
    closed->window = e->ids.size - (to - from);
    closed->before = index - from;
    closed->after = to - index - 1;
    e->cuts++;
    return true;
}

// The share of the path's packets that are cuts.
static double cut_share(const struct engine *e, const struct view *v) {
    // A path's first step may hold only an instant of it, so the packets ahead count too.
    double rate = MAX(v->path->recent_packets / v->path->recent_seconds, (v->size - v->from) / 2.2);
    double asked = 1.0 / e->settings.aggregate_size, slow = 1 / (rate * SLOW_PATH_CUT_SECONDS + 1);
    if (!e->settings.tick)
        return MAX(asked, slow);
    double window = rate * 2 * e->settings.reorder_window / SECOND_US;
    if (e->settings.aggregate_size >= USUAL_AGGREGATE)
        asked = MIN(asked, 1 / (window * PACKETS_PER_LISTED + 1));
    bool brief = v->origin - v->path->last_time > IDLE_US || v->origin - v->path->awake_since < BRIEF_PATH_US;
    return brief ? asked : MAX(asked, slow);
}

static void partition_range(struct engine *e, const struct view *v, u32 from, u32 to) {
    if (from == to)
        return;
    double share = cut_share(e, v);
    u64 threshold = share >= 1 ? 1 : ID_LIMIT - (u64)(ID_LIMIT * share);
    i64 allowed = e->settings.apart ? 0 : 4 + 4 * share * (to - from);
    u32 listed = 0;
    for (u32 i = from; allowed && e->cuts < MAX_BATCH_CUTS; i++) {
        if ((i = first_at_least(v->ids, i, to, threshold)) == to)
            break;
        add_packets(e, v, from, i);
        from = i;
        allowed -= cut_at(e, v, i, &listed);
    }
    add_packets(e, v, from, to);
}

// The packets from `from` to `to` are those before the time `end`.
static void partition_until(struct engine *e, const struct view *v, u32 from, u32 to, i64 end) {
    struct path *p = v->path;
    if (p->spill_packets && p->spill_from < end) {
        u32 spilled = first_after(v->times, from, to, p->spill_from - v->origin);
        partition_range(e, v, from, spilled);
        add_spill(e, v);
        from = spilled;
    }
    partition_range(e, v, from, to);
}

void partition(struct engine *e, const struct view *v) {
    struct path *p = v->path;
    i64 end = v->origin + STEP_END;
    p->recent_packets = p->recent_packets * 0.9f + (v->to - v->from);
    p->recent_seconds = p->recent_seconds * 0.9f + 1;
    u32 from = v->from;
    if (v->at_tick) {
        from = v->part_sizes[0];
        partition_until(e, v, v->from, from, v->origin);
        close_aggregate(e, v->slot, END_FORCED | AT_TICK);
    }
    partition_until(e, v, from, v->to, end);
    if (p->packets && end - p->last_time > IDLE_US)
        close_aggregate(e, v->slot, END_IDLE);
    else if (p->packets && end - p->first_time > LONGEST_AGGREGATE_US)
        close_aggregate(e, v->slot, END_FORCED);
}

// Their ids are followed by their times, counted from the first one's.
static void list_edge(struct engine *e, const struct view *v, bool is_tail, u32 near) {
    u32 size = MIN(near, EDGE_MAX_PACKETS), from = is_tail ? v->to - size : v->from;
    if (e->ids.size >= MAX_BATCH_IDS)
        return;
    PUSH(e->edges, (struct edge){v->origin + v->times[from], v->slot, is_tail, e->ids.size, size});
    list_ids(e, v, from, from + size);
    for (u32 i = from; i < from + size; i++)
        PUSH(e->ids, v->times[i] - v->times[from]);
    will_report(e, v->slot);
}

// Two HOPs never start or stop on the same packet. With these lists a verifier sets aside just the
// packets that only one of them could have seen.
void list_edges(struct engine *e, const struct view *v) {
    struct path *p = v->path;
    if (v->from == v->to)
        return;
    bool complete = !p->spill_packets && p->incomplete_until < v->origin - SECOND_US;
    i32 first = v->times[v->from], last = v->times[v->to - 1];
    if (!p->begun && complete && v->origin + first < e->settings.start + EDGE_ZONE)
        list_edge(e, v, false, first_after(v->times, v->from, v->size, first + EDGE_US) - v->from);
    p->begun = true;
    if (e->closing && complete && v->to == v->size &&
        e->activity.at[v->slot].last_second < e->next_second)
        list_edge(e, v, true, v->to - first_after(v->times, 0, v->to, last - EDGE_US - 1));
}
