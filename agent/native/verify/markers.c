// The counting behind vpm/verify/audits/markers.py. marker_fates.py beside it has the layouts.
#include "audits.h"
#include "sort.h"

// Band j holds the highest 2**-j of the ids.
enum { BANDS = 32, MAX_PARTS = 128 };

struct mark { i64 path, time; u64 id; };
// JUDGED of vpm/verify/loss/judged.py. Pairs are upstream, then downstream.
struct judged {
    u32 path;
    u8 way, reason, partial, isolated;
    i64 packets[2], first[2], last[2];
    u16 sketch[SKETCH_BUCKETS];
};
struct period { i64 start, end; };

// Gives the markers in question that are in none of some rising periods, and returns their number.
i64 find_markers_seen(const struct side *listed, const struct signs *signs, const struct question *q,
                      const struct period *blind, i64 periods, i64 *at) {
    i64 size = find_in_question(listed, signs, q, SAMPLE_MARKER, SAMPLE_MARKER, at), count = 0;
    for (i64 n = 0; n < size; n++) {
        i64 time = listed->time[at[n]], low = 0, high = periods;
        while (low < high)
            if (blind[(low + high) / 2].end < time)
                low = (low + high) / 2 + 1;
            else
                high = (low + high) / 2;
        at[count] = at[n];
        count += low == periods || blind[low].start > time;
    }
    return count;
}

// Gives the marks of these entries, or only of those that have no partner, and their number.
i64 take_marks(const struct side *listed, const i64 *at, i64 size, i64 alone, struct mark *marks) {
    const struct side s = *listed;
    i64 count = 0;
    for (const i64 *i = at; i < at + size; i++) {
        marks[count] = (struct mark){s.path[*i], s.time[*i], s.id[*i]};
        count += !alone | (s.partner[*i] == NONE);
    }
    return count;
}

// Of one side's marks in order, gives those that a sample of the other would have taken for its
// marker if they had come on time, and returns their number.
i64 find_passed_over(const struct mark *absent, i64 size, i64 side, const struct side *listed,
                     const struct signs *signs, i64 on_time, struct mark *found) {
    const struct side other = *listed;
    // By lane: the last sample whose window opens before the marker is due.
    i64 last[LANES + 1], count = 0, j = 0;
    memset(last, 0xFF, sizeof last);
    for (const struct mark *m = absent; m < absent + size; m++) {
        i64 low = signs[m->path].lowest, high = signs[m->path].highest;
        if (low > high)
            continue;
        i64 soonest = m->time + (side ? -high : low) - on_time;
        i64 latest = m->time + (side ? -low : high) + on_time;
        while (j < other.size && other.path[j] < m->path)
            j++;
        for (; j < other.size && other.path[j] == m->path &&
               other.time[j] + WINDOW_OPENS_US * 1000LL < soonest; j++)
            last[(other.flags[j] & SAMPLE_MARKER) | (other.marker[j] < 0) ? LANES : other.id[j] % LANES] = j;
        i64 witness = last[m->id % LANES];
        if (witness == NONE || other.path[witness] != m->path ||
            other.time[witness] + WINDOW_CLOSES_US * 1000LL < latest)
            continue;
        u64 taken = other.id[other.marker[witness]];
        if (taken < m->id || (taken ^ m->id) % LANES)
            found[count++] = *m;
    }
    return count;
}

// Of some markers of one-way paths, gives the last before each common sample and whether that sample
// overtook it by far. Returns their number.
i64 find_held_back(const struct side *upstream, const struct side *downstream, const i64 *markers,
                   i64 size, const struct signs *signs, i64 way, i64 on_time, i64 *found, bool *late) {
    const struct side up = *upstream;
    i64 usable = 0, count = 0;
    for (const i64 *i = markers; i < markers + size; i++) {
        const struct signs *own = &signs[up.path[*i]];
        found[usable] = *i;
        usable += !own->two_way & (own->way == way) & (up.twin[*i] >= 0) & !(up.flags[*i] & SAMPLE_REPEATED);
    }
    for (i64 n = 0; n < usable; n++) {
        i64 i = found[n], j = i + 1, next = n + 1 < usable ? found[n + 1] : up.size;
        while (j < next && (up.partner[j] < 0 || up.flags[j] & (SAMPLE_MARKER | SAMPLE_REPEATED)))
            j++;
        if (j < next && up.path[j] == up.path[i] && up.time[j] - up.time[i] < on_time) {
            late[count] = downstream->time[up.twin[i]] > downstream->time[up.partner[j]] + on_time;
            found[count++] = i;
        }
    }
    return count;
}

// A different id that lies in a row.
struct hit { i64 row, band; };
struct settling { i64 end, longest_wait, seed, slot_bits, hits, waiting; };

// The first of the rows in this order that is of a later path, or of the mark's and ends no sooner.
// Marks come mostly in order, so it looks near the last answer first.
static i64 row_after(const struct judged *rows, const struct item *order, i64 size, i64 end,
                     const struct mark *m, i64 near) {
#define BEFORE(i) (rows[order[i].place].path < m->path || \
                   (rows[order[i].place].path == m->path && rows[order[i].place].last[end] < m->time))
    i64 low = near && !BEFORE(near - 1) ? 0 : near, high = low;
    for (i64 step = 1; high < size && BEFORE(high); step *= 2)
        low = high + 1, high = high + step < size ? high + step : size;
    while (low < high)
        if (BEFORE((low + high) / 2))
            low = (low + high) / 2 + 1;
        else
            high = (low + high) / 2;
    return low;
#undef BEFORE
}

// For rows in order of path: gives the hits in order of row, and moves to the front the marks that
// no row settles and that are recent. `items` has room for twice the rows and twice the marks, and
// `slots` for 2**slot_bits >= 2 * size.
void settle_marks(const struct judged *rows, i64 count, struct mark *marks, i64 size,
                  struct settling *job, struct item *items, u64 *slots, struct hit *hits) {
    i64 end = job->end, used = 0, waiting = 0, found = 0, newest = INT64_MIN;
    for (i64 from = 0, to = 0; from < count; from = to) {
        i64 before = used;
        for (; to < count && rows[to].path == rows[from].path; to++)
            if (rows[to].packets[end])
                items[used++] = (struct item){rows[to].last[end] ^ SIGN_BIT, .place = to};
        sort(items + before, items + count, used - before);
    }
    struct item *settled = items + used;
    memset(slots, 0, sizeof *slots << job->slot_bits);
    for (i64 i = 0, place = 0; i < size; i++) {
        struct mark m = marks[i];
        place = row_after(rows, items, used, end, &m, place);
        if (place == used || rows[items[place].place].path != m.path) {
            marks[waiting++] = m, newest = m.time > newest ? m.time : newest;
            continue;
        }
        if (m.time < rows[items[place].place].first[end])
            continue;
        // Copies of a packet share one fate.
        u64 id = m.id % ID_LIMIT, at = id * ((u64)job->seed << 1 | 1) >> (64 - job->slot_bits);
        while (slots[at] && slots[at] != id + 1)
            at = (at + 1) & ((1ULL << job->slot_bits) - 1);
        if (!slots[at])
            settled[found++] = (struct item){items[place].place, .place = ID_BITS - width_of(ID_LIMIT - 1 - id)};
        slots[at] = id + 1;
    }
    sort(settled, settled + found, found);
    for (i64 i = 0; i < found; i++)
        hits[i] = (struct hit){settled[i].key, settled[i].place < BANDS ? settled[i].place : BANDS - 1};
    job->hits = found, job->waiting = 0;
    for (i64 i = 0; i < waiting; i++)
        if (marks[i].time >= newest - job->longest_wait)
            marks[job->waiting++] = marks[i];
}

// How many of the first hits are in each band.
struct tally { const struct hit *hits; i64 size, taken, in_band[BANDS]; };

// Takes in the hits up to this place and before this row. Gives how many reach each band.
static void reach(struct tally *t, i64 place, i64 row, i32 reaching[BANDS]) {
    for (; t->taken < place && t->taken < t->size && t->hits[t->taken].row < row; t->taken++)
        t->in_band[t->hits[t->taken].band]++;
    for (i64 band = BANDS, sum = 0; band--;)
        reaching[band] = sum += t->in_band[band];
}

// From row `first` up to `last`, so many hits are in a band or a higher one.
struct excess { i64 first, last, hits, band, expected; };

// Whether some run of rows has over `limit` surprise in its hits, and if so which has most. `trials`
// has the packets before each row and after the last. Each of `offsets` cancels two hits.
i64 find_excess(const double *trials, const struct hit *hits, i64 size, const struct hit *offsets,
                i64 cancelling, double limit, struct excess *found) {
    i64 step = (size + MAX_PARTS - 1) / MAX_PARTS, parts = (size + step - 1) / step;
    i64 firsts[MAX_PARTS + 1], lasts[MAX_PARTS + 1];
    // At each edge of a part: the hits before it, the offsets before the row of the hit
    // that follows it, and those up to and with the row of the one before it.
    i32 before[MAX_PARTS + 1][BANDS], opening[MAX_PARTS + 1][BANDS], closing[MAX_PARTS + 1][BANDS];
    struct tally own = {.hits = hits, .size = size}, early = {.hits = offsets, .size = cancelling}, late = early;
    for (i64 part = 0; part <= parts; part++) {
        i64 edge = part < parts ? part * step : size;
        firsts[part] = edge < size ? hits[edge].row : 0, lasts[part] = edge ? hits[edge - 1].row + 1 : 0;
        reach(&own, edge, INT64_MAX, before[part]);
        if (cancelling) {
            reach(&early, cancelling, firsts[part], opening[part]);
            reach(&late, cancelling, lasts[part], closing[part]);
        }
    }
    double most = limit;
    // The runs of `chance.blocks`.
    for (i64 length = 1; length <= 1LL << width_of(parts - 1); length *= 2)
        for (i64 from = 0; from < parts - length / 2; from += length > 1 ? length / 2 : 1) {
            i64 to = from + length < parts ? from + length : parts, seen;
            double packets = trials[lasts[to]] - trials[firsts[from]], share = 1;
            for (int band = 0; band < BANDS && (seen = before[to][band] - before[from][band]); band++, share /= 2) {
                double net = seen - (cancelling ? 2 * (closing[to][band] - opening[from][band]) : 0);
                // Only a count above its mean is any surprise, and most are below.
                double own = net > packets * share ? surprise(net, packets > net ? packets : net, share, most) : 0;
                if (own > most)
                    most = own, *found = (struct excess){firsts[from], lasts[to], seen, band, ceil(packets * share)};
            }
        }
    return most > limit;
}
