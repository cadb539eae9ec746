// Histograms of delays, and the ranks that bound a quantile. vpm/verify/delay/quantiles.py says
// what they mean.
#include <string.h>

#include "../engine/leaf.h"

enum { COLUMNS = 6, BIN_BITS = 24, ZERO_BIN = 1 << (BIN_BITS - 1) };

static inline i64 bin_of(i64 delay_us, int bits) {
    u64 size = delay_us < 0 ? -(u64)delay_us : (u64)delay_us;
    int shift = 63 - __builtin_clzll(size | 1ULL << bits) - bits;
    i64 steps = ((i64)shift << bits) + (size >> shift);
    return ZERO_BIN + (delay_us < 0 ? -steps : steps);
}

// Adds up the samples of each group and bin, in the order in which those first come, and returns
// their number. `columns` has a row for each column, and `slots` room for 2**slot_bits >= 2 * size.
i64 sum_by_bin(const i64 *groups, const i64 *delay_us, const double *columns, i64 size, int bits,
               u64 seed, int slot_bits, u32 *slots, i64 *keys, double (*table)[COLUMNS]) {
    i64 count = 0;
    memset(slots, 0, sizeof *slots << slot_bits);
    for (i64 i = 0; i < size; i++) {
        i64 key = groups[i] << BIN_BITS | bin_of(delay_us[i], bits);
        u64 mixed = key * 0x9E3779B97F4A7C15ULL;
        u64 at = (mixed ^ mixed >> 32) * (seed | 1) >> (64 - slot_bits);
        while (slots[at] && keys[slots[at] - 1] != key)
            at = (at + 1) & ((1ULL << slot_bits) - 1);
        if (!slots[at]) {
            keys[count] = key;
            memset(table[count], 0, sizeof *table);
            slots[at] = ++count;
        }
        for (int column = 0; column < COLUMNS; column++)
            table[slots[at] - 1][column] += columns[column * size + i];
    }
    return count;
}

// For a binomial with all its weight from `fewest` to `most`: the first count at which its
// distribution exceeds `tail`, and the first at which it reaches 1 - tail.
void binomial_tails(i64 size, double share, i64 fewest, i64 most, double tail, i64 found[2]) {
    i64 count = most - fewest + 1, mode = (i64)(size * share) - fewest;
    double weights[count], odds = share / (1 - share);
    // Outwards from the mode, so that nothing overflows.
    weights[mode] = 1;
    for (i64 i = mode + 1; i < count; i++)
        weights[i] = weights[i - 1] * (odds * (size - fewest - i + 1) / (fewest + i));
    for (i64 i = mode; i > 0; i--)
        weights[i - 1] = weights[i] * ((fewest + i) / (odds * (size - fewest - i + 1)));
    for (i64 i = 1; i < count; i++)
        weights[i] += weights[i - 1];
    found[0] = found[1] = fewest;
    for (i64 i = 0; i < count; i++) {
        found[0] += weights[i] <= tail * weights[count - 1];
        found[1] += weights[i] < (1 - tail) * weights[count - 1];
    }
}
