// Delay evidence for the packets that have no marker in their window, in format 2.
//
// Such a packet takes its marker from its path's next packets. With none in time it is listed for
// itself, within a budget, and past that it is counted as untimed. Only the last 100 ms before a
// silence of over a second are ever such packets, so a path waits with one burst's end at most.
#include "engine.h"

// For each unit of the sample rate: what any path may list, and what each packet adds to that.
#define BASE_LISTINGS 25600
#define LISTINGS_PER_PACKET 2
#define MAX_LISTINGS 65536
#define MAX_WAITING 2000000
#define FIRST_ROOM 16
// A path that has had fewer steps than about five gets only a share of that room, so that a flood
// of new paths leaves the rest to those that were there before.
#define ESTABLISHED_SECONDS 4
#define MAX_WAITING_IF_NEW 500000
#define USUAL_TICK_US (10 * SECOND_US)

static double sample_rate(const struct engine *e) { return 1 - e->settings.sample_threshold / 0x1p32; }

void count_untimed(struct engine *e, u32 slot, i64 from, i64 to, i64 packets) {
    for (; packets > UINT32_MAX; packets -= UINT32_MAX)
        PUSH(e->thinned, (struct span){from, to, slot, UINT32_MAX});
    PUSH(e->thinned, (struct span){from, to, slot, packets});
    will_report(e, slot);
}

static void list_waiting(struct engine *e, u32 slot, const struct waiting *packet, u32 flag) {
    // No marker chose a packet that stands for itself, and it chose none, so its short id will do.
    u64 id = flag == SAMPLE_FOR_ITSELF ? (u32)packet->id : packet->id;
    PUSH(e->samples, (struct sample){id, packet->time, slot, packet->flags | flag});
    will_report(e, slot);
    e->totals.samples++;
}

// Of equal ids, the earliest come first.
static void list_highest(struct engine *e, u32 slot, const struct waiting *at, size_t size, size_t listed) {
    RESERVE(e->markers, 2 * size);
    RESERVE(e->sorting, size);
    for (size_t i = 0; i < size; i++) {
        e->markers.at[2 * i] = ID_LIMIT - 1 - at[i].id;
        e->markers.at[2 * i + 1] = 0;
        e->sorting.at[i] = i;
    }
    paths_sort(e->markers.at, e->sorting.at, size);
    for (size_t i = 0; i < listed; i++)
        list_waiting(e, slot, &at[e->sorting.at[i]], SAMPLE_FOR_ITSELF);
}

// The highest ids, so that two HOPs, and two rates, list the same packets as far as they can.
static void list_for_themselves(struct engine *e, u32 slot, struct waiting *at, size_t size) {
    struct path *p = &e->paths.at[slot];
    double earned = sample_rate(e) * (BASE_LISTINGS + LISTINGS_PER_PACKET * p->packets_since_listing);
    size_t room = MAX_BATCH_SAMPLES - MIN(e->samples.size, MAX_BATCH_SAMPLES);
    size_t listed = MIN(MIN(size, room), MIN((size_t)(earned + 0.5), MAX_LISTINGS));
    if (listed < size) {
        count_untimed(e, slot, at[0].time, at[size - 1].time, size - listed);
        list_highest(e, slot, at, size, listed);
    } else {
        for (size_t i = 0; i < size; i++)
            list_waiting(e, slot, &at[i], SAMPLE_FOR_ITSELF);
    }
    p->packets_since_listing = 0;
}

static void sample_by(struct engine *e, const struct view *v, u32 marker, struct waiting *at,
                      size_t size) {
    size_t chosen = 0;
    for (size_t i = 0; i < size; i++)
        chosen += sample_score(at[i].id, v->ids[marker]) >= e->settings.sample_threshold;
    if (!v->ids[marker] || chosen > allowance(size, sample_rate(e)) ||
        e->samples.size + chosen > MAX_BATCH_SAMPLES)
        return count_untimed(e, v->slot, at[0].time, at[size - 1].time, size);
    for (size_t i = 0; i < size; i++)
        if (sample_score(at[i].id, v->ids[marker]) >= e->settings.sample_threshold)
            list_waiting(e, v->slot, &at[i], SAMPLE_LATE_MARKER);
    if (chosen)
        mark(v, marker);
}

static void stop_waiting(struct engine *e, struct path *p) {
    e->waiting -= p->waiting.size;
    free(p->waiting.at);
    memset(&p->waiting, 0, sizeof p->waiting);
    p->last_listed = false;
}

void give_up_waiting(struct engine *e, u32 slot) {
    struct path *p = &e->paths.at[slot];
    if (p->waiting.size)
        list_for_themselves(e, slot, p->waiting.at, p->waiting.size);
    stop_waiting(e, p);
}

// The index after which the first silence of over a window's length begins, from `index` on.
static u32 last_before_silence(const struct view *v, u32 index) {
    for (u32 next;; index = next) {
        i64 reach = v->times[index] + WINDOW_CLOSES_US - WINDOW_OPENS_US;
        if ((next = first_after(v->times, index, v->size, reach) - 1) == index)
            return index;
    }
}

// The step's packets that have no packet in their window.
struct slice find_unmarked(const struct view *v) {
    if (v->from == v->to)
        return (struct slice){0};
    u32 last = last_before_silence(v, v->from), end = MIN(last + 1, v->to);
    u32 start = first_after(v->times, v->from, end, v->times[last] - WINDOW_OPENS_US - 1);
    if (last + 1 < v->size)
        end = first_after(v->times, start, end, v->times[last + 1] - WINDOW_CLOSES_US - 1);
    return (struct slice){start, end - start};
}

// Takes the new samples that are flagged as waiting out of the receipts.
void start_waiting(struct engine *e, const struct view *v, size_t first_sample) {
    struct path *p = v->path;
    size_t kept = first_sample, refused = 0;
    size_t room = p->recent_seconds < ESTABLISHED_SECONDS ? MAX_WAITING_IF_NEW : MAX_WAITING;
    for (size_t i = first_sample; i < e->samples.size; i++) {
        struct sample s = e->samples.at[i];
        if (!(s.flags & SAMPLE_WAITING)) {
            e->samples.at[kept++] = s;
        } else if (e->waiting >= room) {
            refused++;
        } else {
            if (!p->waiting.room)
                RESERVE(p->waiting, MIN(e->samples.size - i, FIRST_ROOM));
            PUSH(p->waiting, (struct waiting){s.time, s.id, s.flags & SAMPLE_REPEATED});
            e->waiting++;
        }
    }
    e->totals.samples -= e->samples.size - kept;
    e->samples.size = kept;
    if (refused)
        count_untimed(e, v->slot, v->origin + v->times[v->from], v->origin + v->times[v->to - 1], refused);
}

// The highest id in the 100 ms from `next` on. Two HOPs agree on it though those packets swap places.
static u32 late_marker(const struct view *v, u32 next) {
    u32 highest = next, end = first_after(v->times, next, v->size, v->times[next] + WINDOW_OPENS_US);
    for (u32 i = next + 1; i < end; i++)
        if (v->ids[i] > v->ids[highest])
            highest = i;
    return highest;
}

// The origin of the first step that finds it too late for a marker, or NEVER if no packet waits.
i64 waits_until(const struct path *p) {
    if (!p->waiting.size)
        return NEVER;
    return p->waiting.at[p->waiting.size - 1].time + LATE_MARKER_WAIT_US - 2 * SECOND_US + 1;
}

// Whether the last packet that waits would end an aggregate under the default tick. That is so for
// every HOP alike, whatever its own. `next` is the path's first packet after its window.
static bool ends_aggregate(const struct view *v, u32 next) {
    const struct path *p = v->path;
    struct waiting last = p->waiting.at[p->waiting.size - 1];
    bool resumes = next < v->size;
    if (last.id != p->last || last.time != p->last_time ||
        (resumes ? next && v->origin + v->times[next - 1] != last.time : p->packets))
        return false;
    i64 silent_until = v->origin + (resumes ? v->times[next] : STEP_END);
    return silent_until - last.time > IDLE_US ||
           floor_div(silent_until, USUAL_TICK_US) > floor_div(last.time, USUAL_TICK_US);
}

// Settles the waiting packets if their marker is in the view, or can no longer come.
void end_waiting(struct engine *e, const struct view *v) {
    struct path *p = v->path;
    if (!p->waiting.size)
        return;
    struct waiting *at = p->waiting.at;
    size_t size = p->waiting.size, overdue = 0;
    i64 last = at[size - 1].time - v->origin;
    u32 next = first_after(v->times, 0, v->size, last + WINDOW_CLOSES_US);
    if (!p->last_listed && ends_aggregate(v, next)) {
        // The aggregate has its short id and time, so beside that a listing costs next to nothing.
        list_waiting(e, v->slot, &at[size = --p->waiting.size], SAMPLE_FOR_ITSELF);
        p->last_listed = true;
        e->waiting--;
        if (!size)
            return stop_waiting(e, p);
        last = at[size - 1].time - v->origin;
    }
    if (p->spill_packets && p->spill_from < v->origin + 2 * SECOND_US) {
        // The next packet may be one that left no record.
        count_untimed(e, v->slot, at[0].time, at[size - 1].time, size);
    } else if (next < v->size) {
        if (!e->closing && v->times[next] + WINDOW_OPENS_US >= 2 * SECOND_US)
            return;
        while (overdue < size && v->origin + v->times[next] - at[overdue].time > LATE_MARKER_WAIT_US)
            overdue++;
        if (overdue < size)
            sample_by(e, v, late_marker(v, next), at + overdue, size - overdue);
        if (overdue)
            list_for_themselves(e, v->slot, at, overdue);
    } else {
        if (waits_until(p) <= v->origin)
            give_up_waiting(e, v->slot);
        return;
    }
    stop_waiting(e, p);
}

// The time of the first packet that waits for a marker, or NEVER.
i64 engine_oldest_waiting(const struct engine *e) {
    i64 oldest = NEVER;
    for (size_t i = 0; e->waiting && i < e->live.size; i++) {
        const struct path *p = &e->paths.at[e->live.at[i]];
        if (p->waiting.size)
            oldest = MIN(oldest, (i64)p->waiting.at[0].time);
    }
    return oldest;
}
