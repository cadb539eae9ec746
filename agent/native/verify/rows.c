// Adds up what HOPs counted. vpm/verify/loss/ticks/cells.py has the same layouts, and their meaning.
#include <stdbool.h>

#include "sides.h"
#include "sort.h"

enum { AHEAD = 8, PERIOD_BITS = 40 };

struct carried { i64 flags, joins, aside, foreign, unlisted, cuts; };
struct row {
    i64 path, period, member, side, packets, id_sum, first, last;
    struct carried carried;
    u16 sketch[SKETCH_BUCKETS];
};

static inline i64 least(i64 a, i64 b) { return a < b ? a : b; }
static inline i64 most(i64 a, i64 b) { return a > b ? a : b; }
// A peer chooses its counts, so sums wrap.
static inline i64 plus(i64 a, i64 b) { return (u64)a + (u64)b; }

static inline void carry(struct carried *sum, const struct carried *more) {
    sum->flags |= more->flags;
    sum->joins = most(sum->joins, more->joins);
    sum->aside = plus(sum->aside, more->aside);
    sum->foreign = plus(sum->foreign, more->foreign);
    sum->unlisted += more->unlisted;
    sum->cuts += more->cuts;
}

static inline void add_row(struct row *sum, const struct row *row) {
    sum->packets = plus(sum->packets, row->packets);
    sum->id_sum = (u32)(sum->id_sum + row->id_sum);
    sum->first = least(sum->first, row->first);
    sum->last = most(sum->last, row->last);
    carry(&sum->carried, &row->carried);
    for (int bucket = 0; bucket < SKETCH_BUCKETS; bucket++)
        sum->sketch[bucket] += row->sketch[bucket];
}

struct counting { i64 member, shift, tick_ns, kept_flags, spans_ticks; };

// Makes a row of each aggregate whose leaf is used, and returns their number. The other arrays have
// an entry for each leaf.
i64 make_rows(const struct aggregate *aggregates, i64 size, const i64 *paths, const i64 *sides,
              const bool *used, const struct counting *counting, struct row *rows) {
    const struct counting c = *counting;
    struct row *row = rows;
    for (const struct aggregate *a = aggregates; a < aggregates + size; a++) {
        if (!used[a->owner])
            continue;
        i64 period = floor_div(plus(a->first_time, c.shift), c.tick_ns);
        i64 joins = floor_div(plus(a->last_time, c.shift), c.tick_ns);
        *row = (struct row){paths[a->owner], period, c.member, sides[a->owner], a->packets, a->id_sum,
                            a->first_time, a->last_time,
                            .carried = {(a->flags & c.kept_flags) | (joins > period ? c.spans_ticks : 0), .joins = joins}};
        memcpy(row++->sketch, a->sketch, sizeof a->sketch);
    }
    return row - rows;
}

// Gives one row for each path, period, side and HOP, in that order, and returns their number.
// `items` has room for twice the rows. Periods are seconds or longer, so 40 bits hold any.
i64 sum_rows(const struct row *const *parts, const i64 *sizes, i64 count, struct item *items,
             struct row *sums) {
    i64 size = 0, summed = 0;
    for (i64 part = 0; part < count; part++)
        for (const struct row *row = parts[part]; row < parts[part] + sizes[part]; row++) {
            u64 period = row->period + (1LL << (PERIOD_BITS - 1));
            items[size++] = (struct item){(u64)row->path << PERIOD_BITS | period, .row = row};
        }
    sort(items, items + size, size);
    for (i64 from = 0, to = 0; from < size; from = to) {
        for (u64 cell = items[from].key; to < size && items[to].key == cell; to++) {
            const char *coming = items[least(to + AHEAD, size - 1)].row;
            for (unsigned line = 0; line < sizeof(struct row); line += 64)
                __builtin_prefetch(coming + line);
            const struct row *row = items[to].row;
            items[to].key = row->side << 32 | row->member;
        }
        sort(items + from, items + size, to - from);
        for (i64 i = from; i < to; i++)
            if (i > from && items[i].key == items[i - 1].key) {
                add_row(&sums[summed - 1], items[i].row);
            } else {
                sums[summed] = *(const struct row *)items[i].row;
                sums[summed].id_sum = (u32)sums[summed].id_sum;
                summed++;
            }
    }
    return summed;
}

// How many cells `balance_rows` will give.
i64 count_cells(const struct row *rows, i64 size, i64 before) {
    i64 count = size && rows[0].period < before;
    for (const struct row *row = rows + 1; row < rows + size; row++)
        count += (row->period < before) & ((row->path != row[-1].path) | (row->period != row[-1].period));
    return count;
}

// The columns that `balance_rows` fills, each with room for all the cells.
struct cells {
    i64 *path, *period, *entered, *left, *id_sum;
    u16 (*sketch)[SKETCH_BUCKETS];
    i64 (*first)[2], (*last)[2];
    i64 *flags, *joins, *aside, *foreign, *unlisted, *cuts, *entrances, *exits;
};

// From summed rows, of which `down` says which left. Gives each row its cell, or -1 if it is not
// `before` that period. The sets hold only the HOPs below 63.
void balance_rows(const struct row *rows, const bool *down, i64 size, i64 before,
                  const struct cells *columns, i64 *of) {
    const struct cells c = *columns;
    i64 n = 0;
    for (i64 i = 0; i < size;) {
        if (rows[i].period >= before) {
            of[i++] = -1;
            continue;
        }
        i64 path = rows[i].path, period = rows[i].period, packets[2] = {0}, sets[2] = {0};
        i64 first[2] = {INT64_MAX, INT64_MAX}, last[2] = {-INT64_MAX, -INT64_MAX};
        struct carried sum = {.joins = INT64_MIN};
        u16 sketch[SKETCH_BUCKETS] = {0};
        u32 id_sum = 0;
        for (; i < size && rows[i].path == path && rows[i].period == period; of[i++] = n) {
            const struct row *row = &rows[i];
            int side = down[i], sign = 1 - 2 * side;
            packets[side] = plus(packets[side], row->packets);
            sets[side] |= row->packets > 0 && row->member < 63 ? 1LL << row->member : 0;
            first[side] = least(first[side], row->first);
            last[side] = most(last[side], row->last);
            id_sum += sign * row->id_sum;
            carry(&sum, &row->carried);
            for (int bucket = 0; bucket < SKETCH_BUCKETS; bucket++)
                sketch[bucket] += sign * row->sketch[bucket];
        }
        c.path[n] = path, c.period[n] = period, c.id_sum[n] = id_sum;
        c.entered[n] = packets[0], c.left[n] = packets[1];
        c.entrances[n] = sets[0], c.exits[n] = sets[1];
        c.flags[n] = sum.flags, c.joins[n] = sum.joins, c.aside[n] = sum.aside;
        c.foreign[n] = sum.foreign, c.unlisted[n] = sum.unlisted, c.cuts[n] = sum.cuts;
        memcpy(c.sketch[n], sketch, sizeof sketch);
        memcpy(c.first[n], first, sizeof first);
        memcpy(c.last[n++], last, sizeof last);
    }
}
