/* A peer's leaves, read twice as vpm/protocol/columns.py does. The input is the format less one, the
 * batch's start in nanoseconds, and then each leaf after two bytes of its size. */
#include "engine/leaf_read.c"
#include "fuzz.h"

#define MAX_LEAVES 16
/* What a header lets through. */
#define MAX_START_NS (1LL << 62)

enum { AGGREGATES, SAMPLES, SPANS, IDS, LISTED, DOUBTS, KINDS };

/* Python takes each place and size for granted. */
static void check_ids(const i64 totals[KINDS], u64 start, u64 size)
{
    assert(start + size <= (u64)totals[IDS]);
}

static void decode(const u8 *data, const i64 *sizes, i64 count, i64 base_us, i64 format)
{
    i64 totals[KINDS], again[KINDS];

    if (leaves_decode(data, sizes, count, base_us, format, totals, 0, 0, 0, 0, 0, 0, 0))
        return;
    struct leaf *leaves = malloc(count * sizeof *leaves);
    struct aggregate *aggregates = malloc(totals[AGGREGATES] * sizeof *aggregates);
    struct sample *samples = malloc(totals[SAMPLES] * sizeof *samples);
    struct span *spans = malloc(totals[SPANS] * sizeof *spans);
    u32 *ids = malloc(totals[IDS] * sizeof *ids);
    struct listed *listed = malloc(totals[LISTED] * sizeof *listed);
    struct doubt *doubts = malloc(totals[DOUBTS] * sizeof *doubts);

    assert(!leaves_decode(data, sizes, count, base_us, format, again, leaves, aggregates, samples,
                          spans, ids, listed, doubts));
    assert(!memcmp(totals, again, sizeof totals));
    assert(format == 2 || totals[LISTED] + totals[DOUBTS] == 0);
    for (struct leaf *leaf = leaves; leaf < leaves + count; leaf++) {
        assert(leaf->key_size <= sizes[leaf - leaves]);
        check_ids(totals, leaf->head.start, 2ULL * leaf->head.size);
        check_ids(totals, leaf->tail.start, 2ULL * leaf->tail.size);
    }
    for (struct aggregate *each = aggregates; each < aggregates + totals[AGGREGATES]; each++) {
        assert(each->owner < count && each->first_time <= each->last_time);
        if ((each->flags & END_MASK) == END_CUT)
            check_ids(totals, each->window, 1ULL + each->before + each->after);
    }
    for (struct listed *each = listed; each < listed + totals[LISTED]; each++)
        check_ids(totals, each->start, each->size);

    void *buffers[] = {leaves, aggregates, samples, spans, ids, listed, doubts};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++)
        free(buffers[i]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    i64 format = 1 + take_number(&input, 1) % 2;
    i64 start_ns = (i64)take_number(&input, 8) % (MAX_START_NS + 1);
    i64 sizes[MAX_LEAVES], count = 0, total = 0;
    u8 *joined = malloc(size);

    for (; input.left && count < MAX_LEAVES; total += sizes[count++]) {
        size_t wanted = take_number(&input, 2);

        sizes[count] = wanted < input.left ? wanted : input.left;
        memcpy(joined + total, input.at, sizes[count]);
        input.at += sizes[count];
        input.left -= sizes[count];
    }
    u8 *leaves = exact_copy(joined, total);

    decode(leaves, sizes, count, start_ns / 1000, format);
    free(leaves);
    free(joined);
    return 0;
}
