/* A peer's packed leaves, after vpm/store/packing.py has expanded the frames. The input is a byte
 * for the count, two each for the sizes of `fresh` and `long_sizes`, and then the eight columns. */
#include "fuzz.h"
#include "packing/packing.c"

enum { HEADS = 1, OF_EACH = 5, BODIES = 7, COLUMNS };

static u8 *unpack(u8 *const *columns, const size_t *sizes, size_t count, size_t *size,
                  i64 *lengths)
{
    struct column from[COLUMNS];

    for (int i = 0; i < COLUMNS; i++)
        from[i] = (struct column){columns[i], columns[i] + sizes[i]};
    *size = sizes[BODIES];
    for (size_t i = 0; i < count; i++)
        *size += columns[HEADS][i];
    u8 *out = malloc(*size);

    if (leaves_unpack((struct packed *)from, count, out, lengths))
        return out;
    free(out);
    return NULL;
}

/* Whatever the leaves hold, packing them again loses nothing. */
static void check_round_trip(const u8 *joined, size_t total, const i64 *lengths, size_t count)
{
    u8 *columns[COLUMNS];
    i64 lengths_again[256];
    size_t sizes[COLUMNS], size_again;
    struct column to[COLUMNS];

    for (int i = 0; i < COLUMNS; i++)
        to[i].at = columns[i] = malloc(i < OF_EACH ? count : total);
    leaves_pack(joined, lengths, count, (struct packed *)to);
    for (int i = 0; i < COLUMNS; i++)
        sizes[i] = to[i].at - columns[i];
    u8 *again = unpack(columns, sizes, count, &size_again, lengths_again);

    assert(again && size_again == total && !memcmp(again, joined, total));
    assert(!memcmp(lengths, lengths_again, count * sizeof *lengths));
    for (int i = 0; i < COLUMNS; i++)
        free(columns[i]);
    free(again);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    size_t count = take_number(&input, 1), sizes[COLUMNS] = {count, count, count, count, count};
    u8 *columns[COLUMNS];

    for (int i = OF_EACH; i < BODIES; i++)
        sizes[i] = take_number(&input, 2);
    size_t stated = OF_EACH * count + sizes[OF_EACH] + sizes[OF_EACH + 1];

    if (stated > input.left)
        return 0;
    sizes[BODIES] = input.left - stated;
    for (int i = 0; i < COLUMNS; input.at += sizes[i++])
        columns[i] = exact_copy(input.at, sizes[i]);
    i64 lengths[256];
    u8 *joined = unpack(columns, sizes, count, &size, lengths);

    if (joined)
        check_round_trip(joined, size, lengths, count);
    free(joined);
    for (int i = 0; i < COLUMNS; i++)
        free(columns[i]);
    return 0;
}
