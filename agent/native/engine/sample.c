// Marker-keyed sampling of one path, under either rule.
#include "engine.h"

// Set above an id that is from the packet's own lane, so that it beats any from another.
#define SAME_LANE ID_LIMIT
// About 24 to a lane in each window.
#define SHORTLIST 3400
// Up to this many packets, trying every pair is quicker than keeping maxima.
#define FEW 48
// Up to this many choices, searching each one's window is quicker than listing the candidates.
#define FEW_CHOICES 24

// The packets that may be markers, in order of time.
struct candidates { const u64 *ids; const i32 *times; u32 size; };

static inline u64 in_own_lane(u64 id) { return id ? id | SAME_LANE : 0; }

static inline void consider(struct engine *e, i64 threshold, u32 index, u64 id, u64 marker) {
    if (__builtin_expect(sample_score(id, marker % ID_LIMIT) >= threshold, 0) && marker && id)
        PUSH(e->choices, (struct choice){marker, index, 0});
}

// The rule as it is written, for a stride of packets at a time.
FOR_EACH_PROCESSOR static void choose_among_few(struct engine *e, const struct view *v) {
    bool unmarked = false;
    for (u32 first = v->from; first < v->to; first += STRIDE) {
        i64 markers[STRIDE] = {0}, lanes[STRIDE], opens[STRIDE];
        for (size_t i = 0; i < STRIDE; i++) {
            lanes[i] = (v->ids + first)[i] % LANES;
            opens[i] = (i64)(v->times + first)[i] + WINDOW_OPENS_US + 1;
        }
        u32 count = MIN(STRIDE, v->to - first);
        i32 closes = v->times[first + count - 1] + WINDOW_CLOSES_US;
        for (u32 j = first + 1; j < v->size && v->times[j] <= closes; j++) {
            i64 id = v->ids[j], own = in_own_lane(id), lane = v->ids[j] % LANES, time = v->times[j];
#pragma GCC unroll 1
            for (size_t i = 0; i < STRIDE; i++) {
                i64 rank = lanes[i] == lane ? own : id;
                rank = (u64)(time - opens[i]) < WINDOW_CLOSES_US - WINDOW_OPENS_US ? rank : 0;
                markers[i] = MAX(markers[i], rank);
            }
        }
        for (u32 i = 0; i < count; i++) {
            unmarked |= !markers[i];
            consider(e, e->settings.sample_threshold, first + i, v->ids[first + i], markers[i]);
        }
    }
    e->maybe_unmarked = unmarked;
}

// Every window of the step holds the pivot. So a lane's highest id in a window is the higher of a
// running maximum taken back from the pivot and one taken forward from it. `rest` has what the first
// falls to as each candidate leaves. False if some packet has no candidate in its own lane.
static bool choose_among(struct engine *e, const struct view *v, struct candidates c) {
    const u64 *ids = v->ids;
    const i32 *times = v->times;
    const size_t pivot = first_after(c.times, 0, c.size, STEP_END + WINDOW_OPENS_US - 1), to = v->to;
    const i64 threshold = e->settings.sample_threshold;
    RESERVE(e->markers, pivot);
    u64 *restrict rest = e->markers.at;
    u64 back[LANES] = {0}, ahead[LANES] = {0}, keys[LANES];
    for (size_t j = pivot; j--;) {
        u64 id = c.ids[j];
        rest[j] = back[id % LANES];
        back[id % LANES] = MAX(back[id % LANES], id);
    }
    for (int lane = 0; lane < LANES; lane++)
        keys[lane] = marker_key(back[lane]);
    for (size_t i = v->from, left = 0, right = pivot; i < to;) {
        for (; left < pivot && c.times[left] <= times[i] + WINDOW_OPENS_US; left++) {
            u32 lane = c.ids[left] % LANES;
            back[lane] = rest[left];
            keys[lane] = marker_key(MAX(back[lane], ahead[lane]));
        }
        for (; right < c.size && c.times[right] <= times[i] + WINDOW_CLOSES_US; right++) {
            u32 lane = c.ids[right] % LANES;
            ahead[lane] = MAX(ahead[lane], c.ids[right]);
            keys[lane] = marker_key(MAX(back[lane], ahead[lane]));
        }
        i32 changes = MIN(left < pivot ? c.times[left] - WINDOW_OPENS_US : INT32_MAX,
                          right < c.size ? c.times[right] - WINDOW_CLOSES_US : INT32_MAX);
        do {
            u64 id = ids[i], lane = id % LANES;
            // Only a marker of 0 has this key.
            if (__builtin_expect(!keys[lane], 0))
                return false;
            if (__builtin_expect(keyed_score(id, keys[lane]) >= threshold, 0) && id)
                PUSH(e->choices, (struct choice){MAX(back[lane], ahead[lane]) | SAME_LANE, i, 0});
        } while (++i < to && times[i] < changes);
    }
    return true;
}

// As choose_among, with all the packets as candidates, and any lane where a packet's own has none.
// Packets and candidates then alternate at random, so the two sweeps go without a branch, side by
// side. Each turn moves a sweep's edge past a candidate or, if that is not due, goes on to the next
// packet.
static void choose_among_all(struct engine *e, const struct view *v) {
    const u64 *ids = v->ids + v->from;
    const i32 *times = v->times + v->from;
    const u32 size = v->size - v->from, count = v->to - v->from;
    const u32 pivot = first_after(times, 0, size, STEP_END + WINDOW_OPENS_US - 1);
    RESERVE(e->rest, pivot + 1);
    RESERVE(e->markers, 2 * (count + 1));
    struct highest *restrict rest = e->rest.at;
    u64 *restrict from_back = e->markers.at, *restrict from_ahead = from_back + count + 1;
    // The last lane takes the stores of the turns that move no edge.
    u64 back[LANES + 1] = {0}, ahead[LANES] = {0}, any_back = 0, any_ahead = 0;
    rest[pivot] = (struct highest){0};
    for (u32 j = pivot; j--;) {
        any_back = MAX(any_back, ids[j]);
        rest[j] = (struct highest){back[ids[j] % LANES], any_back};
        back[ids[j] % LANES] = MAX(back[ids[j] % LANES], in_own_lane(ids[j]));
    }
    for (size_t i = 0, j = 0, left = 0, right = pivot; (i < count) | (j < count);) {
        size_t leaves = (left < pivot) & (times[left] - WINDOW_OPENS_US <= times[i]);
        from_back[i] = MAX(back[ids[i] % LANES], rest[left].of_all);
        back[LANES ^ (-leaves & (LANES ^ ids[left] % LANES))] = rest[left].in_lane;
        i += !leaves & (i < count);
        left += leaves;

        size_t comes = (right < size) & (times[right] - WINDOW_CLOSES_US <= times[j]);
        u64 id = ids[right] & -comes;
        from_ahead[j] = MAX(ahead[ids[j] % LANES], any_ahead);
        ahead[id % LANES] = MAX(ahead[id % LANES], id | (u64)(id != 0) << ID_BITS);
        any_ahead = MAX(any_ahead, id);
        j += !comes & (j < count);
        right += comes;
    }
    bool unmarked = false;
    for (u32 i = 0; i < count; i++) {
        u64 marker = MAX(from_back[i], from_ahead[i]);
        unmarked |= !marker;
        consider(e, e->settings.sample_threshold, v->from + i, ids[i], marker);
    }
    e->maybe_unmarked = unmarked;
}

// On a busy path only the highest few ids can be markers, so they are tried first. If a window
// then has none in some lane, all packets are. `tall` is left holding the few, or empty.
static void choose_by_window(struct engine *e, const struct view *v) {
    u32 ahead = v->size - v->from, kept = 0;
    RENEW(e->tall, ahead);
    u32 *restrict tall = e->tall.at;
    if (ahead > 3 * SHORTLIST) {
        u64 floor = ID_LIMIT - ID_LIMIT / ahead * SHORTLIST;
        for (u32 i = v->from; (i = first_at_least(v->ids, i, v->size, floor)) < v->size; i++)
            tall[kept++] = i;
        RESERVE(e->shortlist_ids, kept);
        RESERVE(e->shortlist_times, kept);
        for (u32 i = 0; i < kept; i++) {
            e->shortlist_ids.at[i] = v->ids[tall[i]];
            e->shortlist_times.at[i] = v->times[tall[i]];
        }
        e->tall.size = kept;
        if (choose_among(e, v, (struct candidates){e->shortlist_ids.at, e->shortlist_times.at, kept}))
            return;
        e->choices.size = 0;
    }
    if (ahead <= FEW)
        choose_among_few(e, v);
    else
        choose_among_all(e, v);
    e->tall.size = 0;
}

// Cuts `tall` down to the packets high enough to be a chosen marker or to rival one, and lists them
// by lane. Lane i of `tall_by_lane` ends at `ends[i]`.
static void list_tall(struct engine *e, const struct view *v, u32 ends[LANES]) {
    u64 floors[LANES], everywhere = ID_LIMIT;
    u32 *restrict tall = e->tall.at;
    if (!e->tall.size) {
        e->tall.size = v->size - v->from;
        for (u32 i = 0, size = e->tall.size, from = v->from; i < size; i++)
            tall[i] = from + i;
    }
    memset(floors, 0xFF, sizeof floors);
    for (size_t i = 0; i < e->choices.size; i++) {
        u64 marker = e->choices.at[i].marker, *floor = &floors[v->ids[e->choices.at[i].index] % LANES];
        *floor = marker & SAME_LANE ? MIN(*floor, marker % ID_LIMIT) : 1;
        everywhere = MIN(everywhere, marker);
    }
    for (int lane = 0; lane < LANES; lane++) {
        floors[lane] = MIN(floors[lane], everywhere);
        ends[lane] = 0;
    }
    size_t kept = 0;
    const u64 *ids = v->ids;
    for (size_t i = 0, size = e->tall.size; i < size; i++) {
        u64 id = ids[tall[kept] = tall[i]];
        kept += id >= floors[id % LANES];
    }
    e->tall.size = kept;
    for (size_t i = 0; i < kept; i++)
        ends[ids[tall[i]] % LANES]++;
    for (u32 lane = 0, start = 0; lane < LANES; lane++) {
        start += ends[lane];
        ends[lane] = start - ends[lane];
    }
    RESERVE(e->tall_by_lane, e->tall.size);
    for (size_t i = 0; i < e->tall.size; i++)
        e->tall_by_lane.at[ends[v->ids[e->tall.at[i]] % LANES]++] = e->tall.at[i];
}

// The first of these packets that is later than `time`.
static const u32 *later_than(const struct view *v, const u32 *at, const u32 *end, i64 time) {
    while (at < end) {
        const u32 *middle = at + (end - at) / 2;
        if (v->times[*middle] > time)
            end = middle;
        else
            at = middle + 1;
    }
    return at;
}

static inline u64 rank_for(u64 id, u32 lane) { return id | (id % LANES == lane ? SAME_LANE : 0); }

FOR_EACH_PROCESSOR static u32 first_equal(const u64 *ids, u32 from, u32 to, u64 id) {
    for (; from + 2 * STRIDE <= to; from += 2 * STRIDE) {
        u64 any = 0;
#pragma GCC unroll 1
        for (size_t i = 0; i < 2 * STRIDE; i++)
            any |= ((ids + from)[i] ^ id) - 1;
        if (any >> 63)
            break;
    }
    while (from < to && ids[from] != id)
        from++;
    return from;
}

static inline bool outranks(u64 id, u32 lane, u64 marker) { return (id != 0) & (rank_for(id, lane) > marker); }

// As find_markers, for one choice and with no list, by a look at all of its window.
static void find_marker(const struct engine *e, const struct view *v, struct choice *c) {
    i64 margin = e->settings.firm_margin;
    i64 opens = v->times[c->index] + WINDOW_OPENS_US, closes = v->times[c->index] + WINDOW_CLOSES_US;
    u32 first = first_after(v->times, c->index, v->size, opens), lane = v->ids[c->index] % LANES;
    u32 past = first_after(v->times, first, v->size, closes);
    u32 index = first_equal(v->ids, first, past, c->marker % ID_LIMIT);
    bool firm = v->times[index] > opens + margin && v->times[index] <= closes - margin;
    for (u32 i = first; i > v->from && v->times[i - 1] > opens - margin; i--)
        firm &= !outranks(v->ids[i - 1], lane, c->marker);
    for (u32 i = past; i < v->size && v->times[i] <= closes + margin; i++)
        firm &= !outranks(v->ids[i], lane, c->marker);
    mark(v, index);
    c->flags = firm ? SAMPLE_FIRM : 0;
}

// Flags each choice's marker, and the choice as firm if moving its window by the margin either
// way would not change that marker. False if crafted ids make this too much work.
static bool find_markers(struct engine *e, const struct view *v) {
    if (!e->tall.size && e->choices.size <= FEW_CHOICES) {
        for (size_t i = 0; i < e->choices.size; i++)
            find_marker(e, v, &e->choices.at[i]);
        return true;
    }
    u32 ends[LANES];
    list_tall(e, v, ends);
    i64 margin = e->settings.firm_margin, budget = 4096 + 64LL * v->size;
    for (struct choice *c = e->choices.at; c < e->choices.at + e->choices.size; c++) {
        u32 lane = v->ids[c->index] % LANES;
        budget -= c->marker & SAME_LANE ? ends[lane] - (lane ? ends[lane - 1] : 0) : e->tall.size;
    }
    if (budget < 0)
        return false;
    // Windows only move on, so no marker comes before the last that was found in the same list.
    u32 resume[LANES + 1] = {0};
    for (struct choice *c = e->choices.at; c < e->choices.at + e->choices.size; c++) {
        u32 lane = v->ids[c->index] % LANES, start = lane ? ends[lane - 1] : 0;
        bool own = c->marker & SAME_LANE;
        const u32 *list = own ? e->tall_by_lane.at + start : e->tall.at;
        const u32 *end = list + (own ? ends[lane] - start : e->tall.size);
        i64 opens = v->times[c->index] + WINDOW_OPENS_US, closes = v->times[c->index] + WINDOW_CLOSES_US;
        const u32 *first = later_than(v, list, end, opens), *past = later_than(v, first, end, closes);
        bool firm = false, rivalled = false;
        for (const u32 *at = first; at > list && v->times[at[-1]] > opens - margin; at--)
            rivalled |= rank_for(v->ids[at[-1]], lane) > c->marker;
        for (const u32 *at = past; at < end && v->times[*at] <= closes + margin; at++)
            rivalled |= rank_for(v->ids[*at], lane) > c->marker;
        u32 *place = &resume[own ? lane : LANES];
        for (*place = MAX(*place, first - list); list + *place < past; ++*place) {
            u32 index = list[*place];
            if (rank_for(v->ids[index], lane) != c->marker)
                continue;
            firm = v->times[index] > opens + margin && v->times[index] <= closes - margin;
            mark(v, index);
            break;
        }
        c->flags = firm && !rivalled ? SAMPLE_FIRM : 0;
    }
    return true;
}

static u32 next_marker(const struct view *v, u32 index) {
    return index < v->size ? first_at_least(v->ids, index, v->size, MARKER_THRESHOLD) : index;
}

// Algorithm 1. Markers are choices too, flagged as such.
static void choose_by_threshold(struct engine *e, const struct view *v) {
    i64 margin = e->settings.firm_margin, previous_time = INT32_MIN;
    for (u32 i = v->from; i-- && v->times[i] >= STEP_START - margin;)
        if (v->ids[i] >= MARKER_THRESHOLD)
            previous_time = MAX(previous_time, v->times[i]);
    u32 marker = next_marker(v, v->from);
    for (u32 i = v->from; i < v->to && marker < v->size; i = marker + 1, marker = next_marker(v, i)) {
        u32 rival = next_marker(v, marker + 1);
        bool alone = rival == v->size || v->times[rival] - v->times[marker] > margin;
        for (; i < MIN(marker, v->to); i++) {
            i32 wait = v->times[marker] - v->times[i];
            if (sample_score(v->ids[i], v->ids[marker]) < e->settings.sample_threshold ||
                wait > THRESHOLD_MARKER_WAIT_US || !v->ids[i])
                continue;
            bool firm = alone && wait > margin && wait <= THRESHOLD_MARKER_WAIT_US - margin &&
                        v->times[i] - previous_time > margin;
            PUSH(e->choices, (struct choice){v->ids[marker], i, firm ? SAMPLE_FIRM : 0});
        }
        if (marker < v->to)
            PUSH(e->choices, (struct choice){0, marker, SAMPLE_MARKER | SAMPLE_FIRM});
        previous_time = v->times[marker];
    }
}

// Under the threshold rule, the step's packets that no marker follows in time.
static u32 count_unmarked(const struct view *v) {
    u32 count = 0;
    for (u32 i = v->from, marker; i < v->to; i = marker + 1) {
        marker = next_marker(v, i);
        i64 deadline = marker < v->size ? v->times[marker] - THRESHOLD_MARKER_WAIT_US : INT32_MAX;
        count += first_after(v->times, i, MIN(marker, v->to), deadline - 1) - i;
    }
    return count;
}

// Adds the packets with an empty window to the choices, in their place. One that chose a sample
// cannot wait, since that sample cannot be checked without it.
static void add_unmarked(struct engine *e, const struct view *v) {
    struct slice unmarked = find_unmarked(v);
    size_t at = e->choices.size;
    if (!unmarked.size)
        return;
    while (at && e->choices.at[at - 1].index > unmarked.start)
        at--;
    RESERVE(e->choices, e->choices.size + unmarked.size);
    u32 digested = 0;
    for (u32 i = 0; i < unmarked.size; i++)
        digested += v->ids[unmarked.start + i] != 0;
    struct choice *choice = e->choices.at + at;
    memmove(choice + digested, choice, (e->choices.size - at) * sizeof *choice);
    e->choices.size += digested;
    for (u32 i = unmarked.start; i < unmarked.start + unmarked.size; i++)
        if (v->ids[i])
            *choice++ = (struct choice){
                0, i, packet_at(v, i)->high & CHOSE_A_SAMPLE ? SAMPLE_FOR_ITSELF : SAMPLE_WAITING};
}

// False if sampling has to be given up for this step.
static bool choose(struct engine *e, const struct view *v) {
    const struct path *path = v->path;
    u32 packets = v->to - v->from;
    double rate = 1 - e->settings.sample_threshold / 0x1p32;
    if (path->incomplete_until >= v->origin + STEP_START ||
        (path->spill_packets && path->spill_from < v->origin + 2 * SECOND_US))
        return false;
    if (!packets)
        return true;
    if (!e->settings.sample_threshold) {
        for (u32 i = v->from; i < v->to; i++)
            if (v->ids[i])
                PUSH(e->choices, (struct choice){0, i, SAMPLE_FIRM});
    } else if (e->settings.threshold_rule) {
        choose_by_threshold(e, v);
        rate += 1.0 / PACKETS_PER_THRESHOLD_MARKER;
    } else {
        choose_by_window(e, v);
    }
    if (e->choices.size > allowance(packets, rate) ||
        e->samples.size + e->choices.size > MAX_BATCH_SAMPLES)
        return false;
    bool by_window = e->settings.sample_threshold && !e->settings.threshold_rule;
    return !by_window || !e->choices.size || find_markers(e, v);
}

FOR_EACH_PROCESSOR static u32 next_that_chose(const struct packet *packets, u32 from, u32 to) {
    for (; from + 4 * STRIDE <= to; from += 4 * STRIDE) {
        u32 any = 0;
        for (size_t i = 0; i < 4 * STRIDE; i++)
            any |= (packets + from)[i].high;
        if (any & CHOSE_A_SAMPLE)
            break;
    }
    while (from < to && !(packets[from].high & CHOSE_A_SAMPLE))
        from++;
    return from;
}

static void list_sample(struct engine *e, const struct view *v, u32 index, u32 flags) {
    PUSH(e->samples, (struct sample){v->ids[index], v->origin + v->times[index], v->slot, flags});
}

// The choices, and between them the packets that chose a sample, in order of time.
static void list_samples(struct engine *e, const struct view *v) {
    const struct choice *choice = e->choices.at, *last = choice + e->choices.size;
    for (u32 part = 0, start = 0; part < 2 && v->path->marked; start += v->part_sizes[part++]) {
        const struct packet *packets = v->parts[part] - start;
        u32 end = MIN(start + v->part_sizes[part], v->to);
        for (u32 i = MAX(start, v->from); (i = next_that_chose(packets, i, end)) < end; i++) {
            bool chosen = false;
            for (; choice < last && choice->index <= i; choice++) {
                list_sample(e, v, choice->index, choice->flags);
                chosen = choice->index == i;
            }
            if (!chosen)
                list_sample(e, v, i, SAMPLE_MARKER);
            v->path->marked--;
        }
    }
    for (; choice < last; choice++)
        list_sample(e, v, choice->index, choice->flags);
}

void take_samples(struct engine *e, struct view *v) {
    size_t listed = e->samples.size;
    e->choices.size = 0;
    e->maybe_unmarked = false;
    if (!choose(e, v)) {
        e->choices.size = 0;
        e->totals.thinned++;
        count_untimed(e, v->slot, v->origin + STEP_START, v->origin + STEP_END, v->to - v->from);
    } else if (e->settings.tick && e->settings.sample_threshold) {
        u32 untimed = e->settings.threshold_rule ? count_unmarked(v) : 0;
        if (untimed)
            count_untimed(e, v->slot, v->origin + v->times[v->from], v->origin + v->times[v->from], untimed);
        if (!e->settings.threshold_rule && e->maybe_unmarked)
            add_unmarked(e, v);
    }
    v->path->packets_since_listing += v->to - v->from;
    list_samples(e, v);
    e->totals.samples += e->samples.size - listed;
}
