// Adds samples up to histograms.
#include <string.h>

#include "delays.h"
#include "sort.h"

static inline i64 bin_of(i64 delay_us, int bits) {
    u64 size = delay_us < 0 ? -(u64)delay_us : (u64)delay_us;
    int shift = 63 - __builtin_clzll(size | 1ULL << bits) - bits;
    i64 steps = ((i64)shift << bits) + (size >> shift);
    return ZERO_BIN + (delay_us < 0 ? -steps : steps);
}

// Adds up the samples of each group and bin, in the order in which those first come, and returns
// their number. `slots` has room for 2**slot_bits >= 2 * size.
i64 sum_by_bin(const i64 *groups, const i64 *delay_us, const sums *restrict rows, i64 size,
               i64 bits, u64 seed, i64 slot_bits, u32 *slots, i64 *keys, sums *restrict table) {
    i64 count = 0;
    memset(slots, 0, sizeof *slots << slot_bits);
    for (i64 i = 0; i < size; i++) {
        i64 key = groups[i] << BIN_BITS | bin_of(delay_us[i], bits);
        u64 mixed = key * 0x9E3779B97F4A7C15ULL;
        u64 at = (mixed ^ mixed >> 32) * (seed << 1 | 1) >> (64 - slot_bits);
        while (slots[at] && keys[slots[at] - 1] != key)
            at = (at + 1) & ((1ULL << slot_bits) - 1);
        if (!slots[at]) {
            keys[count] = key;
            memset(table[count], 0, sizeof *table);
            slots[at] = ++count;
        }
        double *sum = table[slots[at] - 1];
        for (int column = 0; column < COLUMNS; column++)
            sum[column] += rows[i][column];
    }
    return count;
}

// Adds up the rows of several tables that have one key, and returns how many keys there are. They
// rise. A row is `width` doubles if `real`, and else as many integers. `items` has room for twice
// the rows.
i64 sum_by_key(const i64 *const *keys, const u64 *const *tables, const i64 *sizes, i64 count,
               i64 width, i64 real, struct item *items, i64 *restrict found, u64 *restrict table) {
    i64 size = 0, summed = 0;
    for (i64 part = 0; part < count; part++)
        for (i64 i = 0; i < sizes[part]; i++)
            items[size++] = (struct item){keys[part][i] ^ SIGN_BIT, .row = tables[part] + i * width};
    sort(items, items + size, size);
    for (i64 i = 0; i < size; i++) {
        const u64 *row = items[i].row;
        __builtin_prefetch(items[i + 8 < size ? i + 8 : i].row);
        if (!i || items[i].key != items[i - 1].key) {
            found[summed] = items[i].key ^ SIGN_BIT;
            for (i64 j = 0; j < width; j++)
                table[summed * width + j] = row[j];
            summed++;
            continue;
        }
        u64 *sum = table + (summed - 1) * width;
        for (i64 j = 0; j < width; j++)
            if (real)
                ((double *)sum)[j] += ((const double *)row)[j];
            else
                sum[j] += row[j];
    }
    return summed;
}
