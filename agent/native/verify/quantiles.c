// Reads quantiles and their bounds from histograms. vpm/verify/delay/quantiles.py says how.
#include "maths.h"

#include "delays.h"

// A binomial with a larger standard deviation is taken as normal. One has no weight to speak of
// past so many standard deviations, and a few counts more.
enum { NEARLY_NORMAL_SPREAD = 100, TAIL_DEVIATIONS = 9, TAIL_COUNTS = 20 };

// The share of the chance that is left out at each end, and where a normal one begins.
struct confidence { double tail, deviations; };
struct evidence { double samples, effective, unmatched, doubt; };
struct quantile { double estimate, low, high; };

// The order statistics, from 1, that bound a quantile. 0 and size + 1 stand for no bound.
void binomial_ranks(i64 size, double share, const struct confidence *c, i64 found[2]) {
    double mean = size * share, spread = sqrt(size * share * (1 - share));
    if (spread > NEARLY_NORMAL_SPREAD) {
        found[0] = floor(mean - c->deviations * spread + 0.5);
        found[1] = ceil(mean + c->deviations * spread + 0.5);
        return;
    }
    if (!(spread > 0)) {
        found[0] = share ? size : 0, found[1] = found[0] + 1;
        return;
    }
    i64 fewest = fmax(0, floor(mean - TAIL_DEVIATIONS * spread - TAIL_COUNTS));
    i64 most = fmin(size, ceil(mean + TAIL_DEVIATIONS * spread + TAIL_COUNTS));
    i64 count = most - fewest + 1, mode = (i64)mean - fewest, low = 0, high = count - 1;
    double weights[count], odds = share / (1 - share);
    // Outwards from the mode, so that nothing overflows.
    weights[mode] = 1;
    for (i64 i = mode + 1; i < count; i++)
        weights[i] = weights[i - 1] * (odds * (size - fewest - i + 1) / (fewest + i));
    for (i64 i = mode; i > 0; i--)
        weights[i - 1] = weights[i] * ((fewest + i) / (odds * (size - fewest - i + 1)));
    for (i64 i = 1; i < count; i++)
        weights[i] += weights[i - 1];
    while (low < count && weights[low] <= c->tail * weights[count - 1])
        low++;
    while (high > 0 && weights[high - 1] >= (1 - c->tail) * weights[count - 1])
        high--;
    found[0] = fewest + low, found[1] = fewest + high + 1;
}

static inline double within(double value, double low, double high) {
    return value > high ? high : value > low ? value : low;
}

// As `Evidence.of`.
static struct evidence evidence_of(const sums sum, double unmatched, double delivered) {
    double weight = sum[WEIGHT], missing = delivered - weight - unmatched;
    if (!weight)
        return (struct evidence){0, 0, 1, 0};
    double effective = weight * weight / sum[SQUARE] / (1 + sum[CLUSTER] / weight);
    if (missing > 0) {
        double beyond = weight - sum[COUNT];
        unmatched += missing / (1 + beyond * beyond / fmax(1, sum[SQUARE] - weight - beyond));
    }
    return (struct evidence){sum[COUNT], fmax(1, rint(effective)), unmatched / (weight + unmatched),
                             sum[DOUBT] / weight};
}

// As `Evidence.shares`.
static void places_of(const struct evidence *e, double share, const struct confidence *c,
                      double places[2]) {
    places[0] = -1, places[1] = 2;
    if (!e->effective)
        return;
    double skew = e->doubt * sqrt(fmax(0, share * (1 - share)));
    double low = within((share - skew - e->unmatched) / (1 - e->unmatched), 0, 1);
    double high = within((share + skew) / (1 - e->unmatched), 0, 1);
    i64 ranks[2];
    binomial_ranks(e->effective, low, c, ranks);
    places[0] = (ranks[0] - 0.5) / e->effective;
    if (high != low)
        binomial_ranks(e->effective, high, c, ranks);
    places[1] = (ranks[1] - 0.5) / e->effective;
}

// The first of the rows at which this much weight is reached, or else the last.
static i64 row_at(const double *reached, i64 size, double weight) {
    i64 low = 0, high = size - 1;
    while (low < high)
        if (reached[(low + high) / 2] < weight)
            low = (low + high) / 2 + 1;
        else
            high = (low + high) / 2;
    return low;
}

// `edges` is null, or has each bin's least and greatest delay where those were measured.
struct histogram { const i64 *keys; const sums *table; i64 size; int bits; const i64 (*edges)[2]; };

// The least delay that a row's bin can hold, or the greatest.
static double edge_us(const struct histogram *h, i64 row, int greatest) {
    if (h->edges)
        return h->edges[row][greatest];
    i64 key = h->keys[row], bits = h->bits;
    i64 steps = (key & ((1 << BIN_BITS) - 1)) - ZERO_BIN, size = steps < 0 ? -steps : steps;
    int shift = size >> bits > 1 ? (size >> bits) - 1 : 0;
    i64 edge = (size - ((i64)shift << bits)) << shift;
    edge += greatest == (steps >= 0) ? (1LL << shift) - 1 : 0;
    return steps < 0 ? -edge : edge;
}

// As Python's `round(ms, 3)`, which goes by the exact value.
static double rounded(double ms) {
    double us = rint(ms * 1000), error = fma(ms, 1000, -us);
    return (error > 0.5 ? us + 1 : error < -0.5 ? us - 1 : us) / 1000;
}

// Gives a quantile for each share, with NaN for what is unknown. `reached` has room for the rows.
static void read_histogram(const struct histogram *h, const struct evidence *e, const double *shares,
                           i64 count, const struct confidence *c, double *reached,
                           struct quantile *found) {
    const sums *table = h->table;
    i64 size = h->size;
    double total = 0, places[2];
    for (i64 i = 0; i < size; i++)
        reached[i] = total += table[i][WEIGHT];
    for (i64 i = 0; i < count; i++) {
        found[i] = (struct quantile){NAN, NAN, NAN};
        if (!size)
            continue;
        i64 row = row_at(reached, size, shares[i] * total);
        // A ledger's sums are rounded, which can put a mean outside its bin.
        double mean_us =
            within(table[row][DELAY] / table[row][COUNT], edge_us(h, row, 0), edge_us(h, row, 1));
        found[i].estimate = rounded(mean_us / 1000);
        places_of(e, shares[i], c, places);
        // Each of a delay's two times is rounded down to a microsecond.
        if (places[0] > 0)
            found[i].low = (edge_us(h, row_at(reached, size, places[0] * total), 0) - 1) / 1000;
        if (places[1] < 1)
            found[i].high = (edge_us(h, row_at(reached, size, places[1] * total), 1) + 1) / 1000;
    }
}

void read_quantiles(const i64 *keys, const sums *table, i64 size, i64 bits, const i64 (*edges)[2],
                    i64 measured, const struct evidence *e, const double *shares, i64 count,
                    const struct confidence *c, double *reached, struct quantile *found) {
    struct histogram h = {keys, table, size, bits, measured ? edges : 0};
    read_histogram(&h, e, shares, count, c, reached, found);
}

struct group { i64 from, to; double unmatched; };

// The rows of a group's bins among rising keys. Adds them up in `sum`.
static struct group group_of(const i64 *keys, const sums *table, i64 size, i64 group, sums sum) {
    i64 low = 0, high = size;
    while (low < high)
        if (keys[(low + high) / 2] >> BIN_BITS < group)
            low = (low + high) / 2 + 1;
        else
            high = (low + high) / 2;
    struct group found = {low, low, 0};
    if (low < size && group >= 0 && keys[low] == (group << BIN_BITS | UNMATCHED_BIN))
        found = (struct group){low + 1, low + 1, table[low][WEIGHT]};
    for (; found.to < size && keys[found.to] >> BIN_BITS == group; found.to++)
        for (int column = 0; column < COLUMNS; column++)
            sum[column] += table[found.to][column];
    return found;
}

// For each group: the number of its samples, and a quantile for each share.
void group_quantiles(const i64 *keys, const sums *table, i64 size, i64 bits, const i64 *groups,
                     const i64 *delivered, i64 wanted, const double *shares, i64 count,
                     const struct confidence *c, double *reached, i64 *samples,
                     struct quantile *found) {
    for (i64 i = 0; i < wanted; i++) {
        sums sum = {0};
        struct group g = group_of(keys, table, size, groups[i], sum);
        struct evidence e = evidence_of(sum, g.unmatched, delivered[i]);
        samples[i] = e.samples;
        struct histogram h = {keys + g.from, table + g.from, g.to - g.from, bits, 0};
        read_histogram(&h, &e, shares, count, c, reached, found + i * count);
    }
}

// For each of some rising groups: the number of its samples, and their mean delay or 0.
void group_means(const i64 *keys, const sums *table, i64 size, const i64 *groups, i64 wanted,
                 double *samples, double *means) {
    for (i64 i = 0, at = 0; i < wanted; i++) {
        double count = 0, delay = 0;
        for (; at < size && keys[at] >> BIN_BITS <= groups[i]; at++)
            if (keys[at] >> BIN_BITS == groups[i])
                count += table[at][COUNT], delay += table[at][DELAY];
        samples[i] = count, means[i] = delay / (count > 1 ? count : 1);
    }
}

static double bound_at(const double *values, const double *shares, i64 size, double pivot,
                       double divergence) {
    double logs = 0;
    for (i64 i = 0; i < size; i++)
        logs += log(pivot - values[i]) * shares[i];
    return pivot - exp(logs - divergence);
}

// The least of the bounds on a mean that some rising pivots give. vpm/verify/delay/bounds.py says
// why each is one. They are convex in the pivot, so halving finds the least.
void least_bound(const double *values, const double *shares, i64 size, const double *pivots,
                 i64 count, double divergence, double *found) {
    i64 low = 0, high = count - 1;
    while (low < high) {
        i64 middle = (low + high) / 2;
        double here = bound_at(values, shares, size, pivots[middle], divergence);
        double next = bound_at(values, shares, size, pivots[middle + 1], divergence);
        if (here <= next)
            high = middle, *found = here;
        else
            low = middle + 1, *found = next;
    }
}
