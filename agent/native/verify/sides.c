// Makes the two sides of a stretch, and reads what their common samples show of each path.
#include <stdlib.h>

#include "sides.h"
#include "sort.h"

static inline void put(const struct side *side, i64 i, const struct sample *s, i64 member,
                       i64 start, i64 end) {
    side->member[i] = member, side->path[i] = s->owner, side->id[i] = s->id;
    side->time[i] = s->time, side->flags[i] = s->flags;
    side->inside[i] = (s->time >= start) & (s->time < end);
}

static inline i64 score_of(const struct sample *s, i64 i, i64 marker) {
    return marker == NONE ? -1 : (i64)sample_score(s[i].id, s[marker].id);
}

// A side from one HOP's samples, all but its partners. `scratch` has room for 3 * size numbers.
void list_one(const struct sample *s, i64 member, i64 threshold_rule, i64 start, i64 end,
              i32 *scratch, const struct side *into) {
    const struct side side = *into;
    i32 *markers = scratch + 2 * side.size;
    place_markers(s, side.size, threshold_rule, scratch, markers);
    for (i64 i = 0; i < side.size; i++) {
        put(&side, i, &s[i], member, start, end);
        side.marker[i] = markers[i], side.score[i] = score_of(s, i, markers[i]);
    }
}

struct hop { i64 member, size, threshold_rule; };

// The same from several HOPs' samples in a row, each of which chose by its own markers. Also puts
// the samples themselves in the side's order. `items` has room for twice as many.
void list_many(const struct sample *s, const struct hop *hops, i64 count, i64 start, i64 end,
               i32 *scratch, struct item *items, struct sample *merged, const struct side *into) {
    const struct side side = *into;
    i32 *markers = scratch + 2 * side.size, *members = scratch, *places = scratch + side.size;
    for (i64 hop = 0, from = 0; hop < count; from += hops[hop++].size) {
        place_markers(s + from, hops[hop].size, hops[hop].threshold_rule, scratch + from,
                      markers + from);
        for (i64 i = from; i < from + hops[hop].size; i++) {
            markers[i] += markers[i] == NONE ? 0 : from;
            members[i] = hops[hop].member, items[i] = (struct item){s[i].owner, .place = i};
        }
    }
    sort(items, items + side.size, side.size);
    for (i64 from = 0, to = 0; from < side.size; from = to) {
        for (u64 owner = items[from].key; to < side.size && items[to].key == owner; to++)
            items[to].key = floor_div(s[items[to].place].time, 1000) ^ SIGN_BIT;
        sort(items + from, items + side.size, to - from);
    }
    for (i64 i = 0; i < side.size; i++)
        places[items[i].place] = i;
    for (i64 i = 0; i < side.size; i++) {
        i64 at = items[i].place;
        merged[i] = s[at];
        put(&side, i, &s[at], members[at], start, end);
        side.marker[i] = markers[at] == NONE ? NONE : places[markers[at]];
        side.score[i] = score_of(s, at, markers[at]);
    }
}

// Gives a side its partners. Returns how many are ambiguous, or further off than `near`.
i64 take_partners(const struct side *own, const struct side *other, const i32 *partners, i64 near) {
    const struct side side = *own;
    i64 doubtful = 0;
    for (i64 i = 0; i < side.size; i++) {
        i64 partner = side.partner[i] = side.twin[i] = partners[i];
        side.missing[i] = partner == NONE;
        doubtful += partner < 0 ? partner == AMBIGUOUS : llabs(other->time[partner] - side.time[i]) > near;
    }
    return doubtful;
}

struct common { i64 size, repeated, lowest, highest; };

// Finds the packets that both sides list and that neither saw twice. Notes in the signs which paths
// cross, their lags, and where a sample overtook another by gaining more than `window` on it.
void find_common(const struct side *first, const struct side *second, i64 window,
                 struct signs *signs, i64 *at_a, i64 *at_b, struct common *found) {
    const struct side a = *first, b = *second;
    struct common c = {0, 0, INT64_MAX, -INT64_MAX};
    for (i64 i = 0; i < a.size;) {
        i64 path = a.path[i], lowest = INT64_MAX, highest = -INT64_MAX;
        i64 latest = INT64_MIN, its_lag = 0, before = c.size + c.repeated;
        bool reordered = false;
        for (; i < a.size && a.path[i] == path; i++) {
            i64 j = a.partner[i];
            if (!a.inside[i] || j < 0)
                continue;
            if ((a.flags[i] | b.flags[j]) & SAMPLE_REPEATED) {
                c.repeated++;
                continue;
            }
            i64 lag = b.time[j] - a.time[i];
            at_a[c.size] = i, at_b[c.size++] = j;
            lowest = lag < lowest ? lag : lowest, highest = lag > highest ? lag : highest;
            its_lag = b.time[j] >= latest ? lag : its_lag;
            latest = b.time[j] >= latest ? b.time[j] : latest;
            reordered |= its_lag - lag > window;
        }
        if (c.size + c.repeated == before)
            continue;
        struct signs *own = &signs[path];
        own->crosses = true, own->reordered |= reordered;
        own->lowest = lowest < own->lowest ? lowest : own->lowest;
        own->highest = highest > own->highest ? highest : own->highest;
        c.lowest = lowest < c.lowest ? lowest : c.lowest;
        c.highest = highest > c.highest ? highest : c.highest;
    }
    *found = c;
}

// Gives the times at side 0 and the lags of some of the common samples of one-way paths, by the
// HOPs' own clocks, and returns their number. They include the least lag and the greatest, and in
// each second one from `low` to `high` and one beyond, where there are any.
i64 sift_lags(const struct side *first, const struct side *second, const i64 *at_a, const i64 *at_b,
              i64 size, const i64 *shifts, const i64 *ways, const struct signs *signs, i64 low,
              i64 high, i64 *times, i64 *lags) {
    enum { REMEMBERED = 1024 };
    const struct side a = *first, b = *second;
    i64 count = 0, lowest = INT64_MAX, highest = INT64_MIN, seen[REMEMBERED];
    memset(seen, 0x7F, sizeof seen);
    for (i64 n = 0; n < size; n++) {
        i64 i = at_a[n], j = at_b[n], time = a.time[i] + shifts[a.member[i]];
        i64 lag = (b.time[j] + shifts[b.member[j]] - time) * (ways[a.path[i]] == 1 ? -1 : 1);
        i64 key = 2 * floor_div(time, SECOND_NS) + (lag < low || lag > high);
        if (signs[a.path[i]].two_way || (seen[(u64)key % REMEMBERED] == key && lag >= lowest && lag <= highest))
            continue;
        seen[(u64)key % REMEMBERED] = key, times[count] = time, lags[count++] = lag;
        lowest = lag < lowest ? lag : lowest, highest = lag > highest ? lag : highest;
    }
    return count;
}

// For the paths that leave by this side: counts the entries that the other lacks, less the rest.
void count_strangers(const struct side *own, i64 side, const i64 *ways, struct signs *signs) {
    const struct side s = *own;
    for (i64 i = 0; i < s.size;) {
        i64 path = s.path[i], votes = 0;
        for (; i < s.size && s.path[i] == path; i++)
            votes += s.inside[i] * (2 * s.missing[i] - 1);
        signs[path].strangers += ways[path] != side ? votes : 0;
    }
}

// Gives each entry its place among those of its path's part, and each part its size.
void place_in_parts(const struct side *s, const i64 *parts, i64 *sizes, i64 *places) {
    for (i64 i = 0; i < s->size; i++)
        places[i] = sizes[parts[s->path[i]]]++;
}

// Copies a side, part after part. Its indices are then within a part.
void part_side(const struct side *whole, const i64 *parts, const i64 *starts, const i64 *own,
               const i64 *theirs, const struct side *into) {
    const struct side s = *whole, to = *into;
    for (i64 i = 0; i < s.size; i++) {
        i64 at = starts[parts[s.path[i]]] + own[i];
        to.member[at] = s.member[i], to.path[at] = s.path[i], to.id[at] = s.id[i];
        to.time[at] = s.time[i], to.flags[at] = s.flags[i], to.missing[at] = s.missing[i];
        to.score[at] = s.score[i], to.inside[at] = s.inside[i];
        to.partner[at] = s.partner[i] < 0 ? s.partner[i] : theirs[s.partner[i]];
        to.twin[at] = s.twin[i] < 0 ? s.twin[i] : theirs[s.twin[i]];
        to.marker[at] = s.marker[i] < 0 ? s.marker[i] : own[s.marker[i]];
    }
}
