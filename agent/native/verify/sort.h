// A radix sort, for the other files of this folder.
#pragma once
#include <string.h>

#include "../engine/leaf.h"

struct item {
    u64 key;
    union { i64 place; const void *row; };
};
// With this flipped, signed numbers sort as keys.
#define SIGN_BIT (1ULL << 63)
enum { FEW_ITEMS = 24, MAX_DIGIT_BITS = 11 };

static inline int width_of(u64 range) { return range ? 64 - __builtin_clzll(range) : 0; }

static void insertion_sort(struct item *items, i64 size) {
    for (i64 i = 1, j; i < size; i++) {
        struct item item = items[i];
        for (j = i; j && items[j - 1].key > item.key; j--)
            items[j] = items[j - 1];
        items[j] = item;
    }
}

// Stable, from the top bits in which the keys differ. Each level takes at least 5 of the 64.
static void sort(struct item *items, struct item *spare, i64 size) {
    if (size <= FEW_ITEMS)
        return insertion_sort(items, size);
    u64 low = items[0].key, high = low, falls = 0;
    for (i64 i = 1; i < size; i++) {
        u64 key = items[i].key;
        low = key < low ? key : low, high = key > high ? key : high;
        falls |= key < items[i - 1].key;
    }
    if (!falls)
        return;
    int bits = width_of(size) < MAX_DIGIT_BITS ? width_of(size) : MAX_DIGIT_BITS;
    int shift = width_of(high - low) > bits ? width_of(high - low) - bits : 0;
    u32 digits = ((high - low) >> shift) + 1, ends[digits + 1];
    memset(ends, 0, sizeof ends);
    for (i64 i = 0; i < size; i++)
        ends[((items[i].key - low) >> shift) + 1]++;
    for (u32 digit = 0; digit < digits; digit++)
        ends[digit + 1] += ends[digit];
    for (i64 i = 0; i < size; i++)
        spare[ends[(items[i].key - low) >> shift]++] = items[i];
    memcpy(items, spare, size * sizeof *items);
    if (!shift)
        return;
    for (u32 digit = 0, from = 0; digit < digits; from = ends[digit++])
        if (ends[digit] - from > FEW_ITEMS)
            sort(items + from, spare, ends[digit] - from);
    // One pass finishes all the small buckets.
    insertion_sort(items, size);
}
