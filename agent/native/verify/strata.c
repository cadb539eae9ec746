// Weighs the common samples of format 2. vpm/verify/delay/strata.py says what the strata are, and
// groups.py beside it why there are groups.
#include "maths.h"

#include "delays.h"
#include "sides.h"
#include "sort.h"

struct drawn { i64 size, *at, *path, *time, *entrance, *exit, *partner; };

static inline bool is_draw(u32 flags) {
    return !(flags & SAMPLE_MARKER) | !!(flags & (SAMPLE_LATE_MARKER | SAMPLE_FOR_ITSELF));
}

// Takes the downstream draws of the paths that are `going`, from `first` to `last`, and returns
// their number.
i64 take_draws(const struct side *upstream, const struct side *downstream, const i64 *partners,
               const bool *going, i64 first, i64 last, const struct drawn *into) {
    const struct side up = *upstream, down = *downstream;
    const struct drawn d = *into;
    i64 size = 0;
    for (i64 i = 0; i < down.size; i++) {
        d.at[size] = i;
        size += down.inside[i] & (down.time[i] >= first) & (down.time[i] <= last) &
                is_draw(down.flags[i]) & going[down.path[i]];
    }
    for (i64 n = 0; n < size; n++) {
        i64 i = d.at[n], partner = partners[i];
        bool common = partner >= 0 && is_draw(up.flags[partner]);
        d.path[n] = down.path[i], d.exit[n] = down.member[i];
        d.partner[n] = common ? partner : NONE;
        d.time[n] = common ? up.time[partner] : down.time[i];
        d.entrance[n] = common ? up.member[partner] : NONE;
    }
    return size;
}

struct hop { double rate, skew, by_window; };
struct tuning {
    double group_samples, window_cluster, slow_skew, reorder_skew, window_us, most_moved, most_exposed;
};
// Of one entrance and exit. Its samples are the rows from `start` to `end`.
struct pair { i64 start, end, found, exposed, too_exposed, stratum_start, stratum_exposed; };
struct timed { i64 room, *path, *time, *delay_us; sums *table; };
struct untimed { i64 size, *path, *time, *exit; double *weight; };
// By path, as are `usual`: zeros, for the sum and the count of one group's delays.
struct paths { i64 size; const struct signs *signs; const bool *split; const double *rates; double (*usual)[2]; };
// By member, and then by pair. `sharing` is the odds that splitting adds.
struct mesh { i64 members; const struct hop *hops; const i64 *shifts; const double *sharing; struct pair *pairs; double *due; };

struct weigher {
    struct side up, down;
    struct drawn d;
    struct paths paths;
    struct mesh mesh;
    struct tuning tuning;
    struct timed timed;
    struct untimed untimed;
};

struct stratum {
    i64 exit;
    bool split, late;
    struct hop hop;
    // The samples that would be common if no marker were lost, and what follows from the rest.
    double due, due_each, lost_markers, cluster;
};

static inline bool for_itself(const struct weigher *w, const struct side *side, i64 i) {
    return side->flags[i] & SAMPLE_FOR_ITSELF || w->mesh.hops[side->member[i]].rate == 1;
}

static inline i64 pair_of(const struct weigher *w, i64 n) {
    return w->d.entrance[n] * w->mesh.members + w->d.exit[n];
}

static inline i64 delay_us(const struct weigher *w, i64 n) {
    i64 clocks = w->mesh.shifts[w->d.exit[n]] - w->mesh.shifts[w->d.entrance[n]];
    return floor_div(w->down.time[w->d.at[n]] - w->d.time[n] + clocks, 1000);
}

static inline void add_timed(struct weigher *w, i64 n, double weight, double skew, double cluster,
                             double due) {
    struct pair *pair = &w->mesh.pairs[pair_of(w, n)];
    i64 row = pair->end++, partner = w->d.partner[n], marker = w->up.marker[partner];
    w->timed.path[row] = w->d.path[n], w->timed.time[row] = w->d.time[n];
    double *sum = w->timed.table[row];
    sum[COUNT] = 1, sum[DELAY] = w->timed.delay_us[row] = delay_us(w, n);
    sum[WEIGHT] = weight, sum[SQUARE] = weight * weight;
    sum[DOUBT] = weight * skew, sum[CLUSTER] = weight * cluster;
    w->mesh.due[pair_of(w, n)] += due, pair->found += due != 0;
    // Whether its marker entered while it was still inside.
    pair->stratum_exposed += !(w->up.flags[partner] & SAMPLE_MARKER) && marker >= 0 &&
                             w->mesh.hops[w->d.entrance[n]].rate < 1 &&
                             w->up.time[marker] <= w->down.time[w->d.at[n]];
}

static void close_stratum(struct weigher *w, i64 exit) {
    for (i64 entrance = 0; entrance < w->mesh.members; entrance++) {
        struct pair *pair = &w->mesh.pairs[entrance * w->mesh.members + exit];
        pair->too_exposed |=
            pair->stratum_exposed > w->tuning.most_exposed * (pair->end - pair->stratum_start);
        pair->exposed += pair->stratum_exposed;
        pair->stratum_start = pair->end, pair->stratum_exposed = 0;
    }
}

// The chance of a draw to be common, if its marker were the same at both sides.
static inline double shared(const struct weigher *w, const struct stratum *s, i64 n) {
    double rate = w->paths.rates[w->d.path[n]];
    return rate >= s->hop.rate ? 1 : rate / s->hop.rate;
}

// Sets aside the draws of a group for which no common sample stands. Returns how many others it has.
static i64 sift_group(struct weigher *w, struct stratum *s, const i64 *group, i64 size) {
    bool any = false;
    for (i64 i = 0; i < size && !any; i++)
        any = w->d.partner[group[i]] >= 0;
    // One late marker serves a whole burst, so its loss leaves nothing like that burst.
    bool bursts = s->late && !s->split;
    i64 kept = 0;
    double due = 0;
    for (const i64 *n = group; n < group + size; n++) {
        double chance = shared(w, s, *n);
        if (any && !(bursts && w->d.partner[*n] < 0 && chance == 1)) {
            kept++, due += chance;
            continue;
        }
        i64 row = w->untimed.size++;
        w->untimed.path[row] = w->d.path[*n], w->untimed.time[row] = w->d.time[*n];
        w->untimed.exit[row] = s->exit, w->untimed.weight[row] = 1 / s->hop.rate;
    }
    s->due += due;
    return kept;
}

// The chance of a sample to be taken again. One that is `d` of a window later than its path's others
// has a window that shares 1 - d with its old one, out of 1 + d in all. Under another marker it may
// still be taken, by chance.
static double taken_again(const struct weigher *w, const struct stratum *s, i64 n) {
    const double *usual = w->paths.usual[w->d.path[n]];
    double moved = fabs(delay_us(w, n) - usual[0] / usual[1]) / w->tuning.window_us;
    moved = moved < w->tuning.most_moved ? moved : w->tuning.most_moved;
    double kept = (1 - moved) / (1 + moved), rate = w->mesh.hops[w->d.entrance[n]].rate;
    return kept + (1 - kept) * (rate > s->hop.rate ? rate : s->hop.rate);
}

struct share { i64 n; double odds, skew; };

// Lets a group's common samples stand for `kept` draws.
static void weigh_group(struct weigher *w, const struct stratum *s, const i64 *group, i64 size,
                        i64 kept, struct share *shares) {
    bool by_window = s->hop.by_window && !s->late, reordered = false;
    i64 common = 0;
    for (const i64 *n = group; n < group + size; n++) {
        i64 partner = w->d.partner[*n], at = w->d.at[*n], path = w->d.path[*n];
        if (partner < 0)
            continue;
        double odds = 1, skew = s->hop.skew, rate = w->mesh.hops[w->d.entrance[*n]].rate;
        if (!for_itself(w, &w->up, partner)) {
            odds = s->hop.rate > rate ? s->hop.rate / rate : 1;
            odds *= s->split ? w->mesh.sharing[pair_of(w, *n)] : 1;
        }
        i64 marker = w->down.marker[at];
        if (by_window && !s->split && (marker < 0 || (w->down.id[marker] ^ w->down.id[at]) % LANES))
            skew = w->tuning.slow_skew;
        if (by_window && w->paths.signs[path].reordered) {
            w->paths.usual[path][0] += delay_us(w, *n), w->paths.usual[path][1]++;
            reordered = true;
        }
        shares[common++] = (struct share){*n, odds, skew * s->lost_markers};
    }
    double total = 0;
    for (struct share *each = shares; each < shares + common; total += each++->odds)
        if (reordered && w->paths.signs[w->d.path[each->n]].reordered) {
            double chance = taken_again(w, s, each->n);
            each->odds /= chance, each->skew += w->tuning.reorder_skew * (1 - chance);
        }
    double scale = kept / (total > 1e-9 ? total : 1e-9), due = by_window && !s->split ? s->due_each : 0;
    for (struct share *each = shares; each < shares + common; each++) {
        add_timed(w, each->n, each->odds * scale / s->hop.rate, each->skew, s->cluster, due);
        if (reordered)
            memset(w->paths.usual[w->d.path[each->n]], 0, sizeof *w->paths.usual);
    }
}

struct group { i64 end, kept; };
// Each has room for all the draws, and `items` for twice as many.
struct scratch { i64 room, *draws, *order; struct group *groups; struct share *shares; struct item *items; };

// Cuts the draws from `from` to `to` into so many groups, or into one.
static struct group *cut(struct group *group, i64 from, i64 to, i64 parts) {
    parts = parts > 1 ? parts : 1;
    for (i64 part = 1; part <= parts && from < to; part++)
        group++->end = from + (part * (to - from) + parts - 1) / parts;
    return group;
}

// How often `size` fits in `count`, by their exact quotient.
static i64 fits(i64 count, double size) {
    i64 times = count / size;
    return times - (fma(times, size, -count) > 0);
}

// Puts the draws in `order`, in groups of about `size`. A busy path has groups of its own, since it
// may lose markers where the others do not. The rest share theirs. Returns the end of the groups.
static struct group *in_groups(const struct weigher *w, const i64 *draws, i64 count, double size,
                               const struct scratch *scratch) {
    const i64 *path = w->d.path;
    struct group *group = scratch->groups;
    if (path[draws[0]] == path[draws[count - 1]]) {
        memcpy(scratch->order, draws, count * sizeof *draws);
        return cut(group, 0, count, count / size);
    }
    i64 busy = 0, rest = 0;
    for (i64 from = 0, to = 0; from < count; from = to) {
        while (to < count && path[draws[to]] == path[draws[from]])
            to++;
        if (to - from >= size)
            group = cut(group, busy, busy + to - from, fits(to - from, size));
        for (const i64 *n = draws + from; n < draws + to; n++)
            if (to - from >= size)
                scratch->order[busy++] = *n;
            else
                scratch->items[rest++] = (struct item){w->down.time[w->d.at[*n]] ^ SIGN_BIT, .place = *n};
    }
    sort(scratch->items, scratch->items + rest, rest);
    for (i64 i = 0; i < rest; i++)
        scratch->order[busy + i] = scratch->items[i].place;
    return cut(group, busy, count, fits(rest, size));
}

static void weigh_stratum(struct weigher *w, struct stratum s, const i64 *draws, i64 count,
                          const struct scratch *scratch) {
    i64 common = 0;
    // Wide, so that a mean of equal chances is that chance.
    long double chances = 0;
    for (const i64 *n = draws; n < draws + count; n++)
        common += w->d.partner[*n] >= 0, chances += shared(w, &s, *n);
    double chance = chances / count, expected = s.split ? (double)common / count : chance;
    double size = w->tuning.group_samples / (expected > 1.0 / count ? expected : 1.0 / count);
    struct group *end = in_groups(w, draws, count, size, scratch), *group = scratch->groups;
    for (i64 from = 0; group < end; from = group++->end)
        group->kept = sift_group(w, &s, scratch->order + from, group->end - from);
    if (!common)
        return;
    s.due_each = s.due / common, s.lost_markers = common < s.due ? 1 - common / s.due : 0;
    s.cluster = s.lost_markers * (s.hop.by_window ? w->tuning.window_cluster
                                                  : PACKETS_PER_THRESHOLD_MARKER * s.hop.rate * chance);
    group = scratch->groups;
    for (i64 from = 0; group < end; from = group++->end)
        weigh_group(w, &s, scratch->order + from, group->end - from, group->kept, scratch->shares);
    close_stratum(w, s.exit);
}

// Each exit has a stratum for each of these.
enum { LATE = 1, SPLIT = 2, KINDS = 4 };

// Gives each pair of HOPs its rows of `timed`, and returns the number of `untimed` rows. The mesh's
// pairs and `due` begin as zeros, and so do `starts`, of which there are KINDS * members + 1.
i64 weigh_draws(const struct side *up, const struct side *down, const struct drawn *drawn,
                const struct paths *paths, const struct mesh *mesh, const struct tuning *tuning,
                const struct scratch *scratch, i64 *starts, const struct timed *timed,
                const struct untimed *untimed) {
    struct weigher w = {*up, *down, *drawn, *paths, *mesh, *tuning, *timed, *untimed};
    i64 members = w.mesh.members, *strata = scratch->order;
    w.untimed.size = 0;
    for (i64 n = 0; n < w.d.size; n++) {
        i64 at = w.d.at[n];
        if (w.d.partner[n] >= 0)
            w.mesh.pairs[pair_of(&w, n)].end++;
        strata[n] = for_itself(&w, &w.down, at) ? NONE
                                                : KINDS * w.d.exit[n] + SPLIT * w.paths.split[w.d.path[n]] +
                                                      LATE * !!(w.down.flags[at] & SAMPLE_LATE_MARKER);
        starts[strata[n] + 1] += strata[n] != NONE;
    }
    for (i64 pair = 0, rows = 0; pair < members * members; pair++) {
        struct pair *own = &w.mesh.pairs[pair];
        own->start = own->stratum_start = rows;
        rows += own->end, own->end = own->start;
    }
    for (i64 stratum = 0; stratum < KINDS * members; stratum++)
        starts[stratum + 1] += starts[stratum];
    for (i64 n = 0; n < w.d.size; n++)
        if (strata[n] != NONE)
            scratch->draws[starts[strata[n]]++] = n;
        else if (w.d.partner[n] >= 0)
            add_timed(&w, n, for_itself(&w, &w.up, w.d.partner[n]) ? 1 : 1 / w.mesh.hops[w.d.entrance[n]].rate,
                      0, 0, 0);
    for (i64 exit = 0; exit < members; exit++)
        close_stratum(&w, exit);
    for (i64 i = 0, from = 0; i < KINDS * members; from = starts[i++]) {
        struct stratum s = {.exit = i / KINDS, .split = i & SPLIT, .late = i & LATE, .hop = w.mesh.hops[i / KINDS]};
        if (from < starts[i])
            weigh_stratum(&w, s, scratch->draws + from, starts[i] - from, scratch);
    }
    return w.untimed.size;
}
