// Sorting and grouping of the verifier's tables, whose groups are mostly a few rows long.
#include <stdbool.h>

#include "sort.h"

// Packs as many keys as fit into one, sorts by it, and leaves the ties to the keys that remain.
// Sets `first` for each item that differs from the one before.
static void sort_by(const i64 *const *keys, int count, struct item *items, struct item *spare,
                    i64 size, bool *first) {
    int packed = 0;
    for (i64 i = 0; i < size; i++)
        items[i].key = 0;
    for (int used = 0; packed < count; packed++) {
        const i64 *key = keys[packed];
        i64 low = INT64_MAX, high = INT64_MIN;
        for (i64 i = 0; i < size; i++) {
            i64 value = key[items[i].place];
            low = value < low ? value : low, high = value > high ? value : high;
        }
        int width = width_of((u64)high - (u64)low);
        if ((used += width) > 64)
            break;
        for (i64 i = 0; width && i < size; i++)
            items[i].key = items[i].key << 1 << (width - 1) | ((u64)key[items[i].place] - (u64)low);
    }
    sort(items, spare, size);
    first[0] = true;
    for (i64 i = 1; i < size; i++)
        first[i] = items[i].key != items[i - 1].key;
    for (i64 from = 0, to = 1; packed < count && from < size; from = to++) {
        while (to < size && !first[to])
            to++;
        if (to - from > 1)
            sort_by(keys + packed, count - packed, items + from, spare, to - from, first + from);
    }
}

// The stable order of one or more rows. `scratch` has room for 2 * size items.
void order_rows(const i64 *const *keys, int count, i64 size, struct item *scratch, i64 *order,
                bool *first) {
    for (i64 i = 0; i < size; i++)
        scratch[i].place = i;
    sort_by(keys, count, scratch, scratch + size, size, first);
    for (i64 i = 0; i < size; i++)
        order[i] = scratch[i].place;
}

// Gives each row its group, and each group its first row. `first` goes by `order`, if there is one.
// `starts` has room for one more than the groups.
void number_groups(const bool *first, const i64 *order, i64 size, i64 *starts, i64 *of) {
    for (i64 i = 0, groups = 0; i < size; i++) {
        i64 row = order ? order[i] : i;
        starts[groups] = row;
        groups += first[i];
        of[row] = groups - 1;
    }
}

#define SUM(a, b) ((a) + (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define UNION(a, b) ((a) | (b))
#define FOLD_ROWS(combine, width)                                                                  \
    for (i64 i = 0; i < size; i++)                                                                 \
        for (i64 j = 0; j < (width); j++)                                                          \
            into[of[i] * (width) + j] = combine(into[of[i] * (width) + j], rows[i * (width) + j]);
// Folds each row into that of its group. Most tables have the usual width.
#define FOLD(name, type, combine, usual)                                                           \
    void name(const type *restrict rows, const i64 *restrict of, i64 size, i64 width,              \
              type *restrict into) {                                                               \
        if (width == (usual))                                                                      \
            FOLD_ROWS(combine, usual)                                                              \
        else                                                                                       \
            FOLD_ROWS(combine, width)                                                              \
    }

FOLD(fold_add_int64, u64, SUM, 1)
FOLD(fold_add_uint16, u16, SUM, SKETCH_BUCKETS)
FOLD(fold_add_float64, double, SUM, 6)
FOLD(fold_minimum_int64, i64, MIN, 1)
FOLD(fold_maximum_int64, i64, MAX, 1)
FOLD(fold_bitwise_or_int64, i64, UNION, 1)
