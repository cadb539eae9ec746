// Radix sorts, which take the same time whatever a sender makes of the values.
#include "engine.h"

#define FEW_NUMBERS 40

// Turns the count of each byte into the place of its first item.
static void to_places(u32 counts[256]) {
    for (u32 byte = 0, place = 0; byte < 256; byte++) {
        place += counts[byte];
        counts[byte] = place - counts[byte];
    }
}

void sort_numbers(u32 *numbers, size_t size, u32 *scratch) {
    if (size <= FEW_NUMBERS) {
        for (size_t i = 1; i < size; i++) {
            u32 moving = numbers[i];
            size_t j = i;
            for (; j && numbers[j - 1] > moving; j--)
                numbers[j] = numbers[j - 1];
            numbers[j] = moving;
        }
        return;
    }
    u32 places[4][256] = {0};
    for (size_t i = 0; i < size; i++)
        for (int pass = 0; pass < 4; pass++)
            places[pass][(u8)(numbers[i] >> 8 * pass)]++;
    for (int pass = 0; pass < 4; pass++) {
        u32 *from = pass % 2 ? scratch : numbers, *to = pass % 2 ? numbers : scratch;
        to_places(places[pass]);
        for (size_t i = 0; i < size; i++)
            to[places[pass][(u8)(from[i] >> 8 * pass)]++] = from[i];
    }
}

struct coded { u8 code[8]; u32 place; };

// Stable. A byte that all the codes share costs no pass.
static void sort_by_code(u32 *order, size_t size, const u64 *codes, struct coded *from, struct coded *to) {
    u64 differing = 0;
    for (size_t i = 0; i < size; i++) {
        memcpy(from[i].code, &codes[2 * (from[i].place = order[i])], 8);
        differing |= codes[2 * i] ^ codes[0];
    }
    for (int byte = 0; byte < 8; byte++) {
        if (!(u8)(differing >> 8 * byte))
            continue;
        u32 places[256] = {0};
        for (size_t i = 0; i < size; i++)
            places[from[i].code[byte]]++;
        to_places(places);
        for (size_t i = 0; i < size; i++)
            to[places[from[i].code[byte]]++] = from[i];
        struct coded *sorted = to;
        to = from;
        from = sorted;
    }
    for (size_t i = 0; i < size; i++)
        order[i] = from[i].place;
}

// Sorts the places in `order` by their pairs of `codes`.
void paths_sort(const u64 *codes, u32 *order, i64 size) {
    VECTOR(struct coded) scratch = {0};
    RESERVE(scratch, 2 * (size_t)size + 1);
    sort_by_code(order, size, codes + 1, scratch.at, scratch.at + size);
    sort_by_code(order, size, codes, scratch.at, scratch.at + size);
    free(scratch.at);
}
