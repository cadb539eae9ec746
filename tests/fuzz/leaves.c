/* A peer's leaves, counted and then read into exact room. The input is the tick in seconds, the
 * batch's start in nanoseconds, and then each leaf after two bytes of its size. */
#include "engine/leaf_read.c"
#include "fuzz.h"

#define MAX_LEAVES 16
/* What a header lets through. */
#define MAX_START_NS (1LL << 62)
/* The most bytes of columns that a byte of leaves gives. */
#define MAX_EXPANSION 15

/* Python takes each place and size for granted. */
static void check_ids(const struct columns *all, u64 start, u64 size)
{
    assert(start + size <= (u64)all->ids.size);
}

#define EACH_COLUMN(apply) \
    apply(aggregates) apply(samples) apply(spans) apply(ids) apply(listed) apply(doubts)
#define MAKE_ROOM(name) \
    all.name.at = malloc((all.name.room = counted.name.size) * sizeof *all.name.at); \
    expanded += all.name.room * sizeof *all.name.at;
#define CHECK_AND_FREE(name) \
    assert(all.name.size == all.name.room); \
    free(all.name.at);
#define EACH_ROW(each, name) \
    for (typeof(all.name.at) each = all.name.at; each < all.name.at + all.name.size; each++)

static void decode(const u8 *data, i64 size, const i64 *sizes, i64 count, i64 base_us, i64 tick_us)
{
    struct leaf leaves[MAX_LEAVES];
    struct columns counted = {0}, all = {0};
    i64 expanded = 0;

    if (leaves_decode(data, size, sizes, count, base_us, tick_us, leaves, &counted))
        return;
    EACH_COLUMN(MAKE_ROOM)
    assert(expanded <= MAX_EXPANSION * size);
    assert(!leaves_decode(data, size, sizes, count, base_us, tick_us, leaves, &all));
    assert(tick_us || all.listed.size + all.doubts.size == 0);
    for (struct leaf *leaf = leaves; leaf < leaves + count; leaf++) {
        assert(leaf->key_size <= sizes[leaf - leaves]);
        check_ids(&all, leaf->head.start, 2ULL * leaf->head.size);
        check_ids(&all, leaf->tail.start, 2ULL * leaf->tail.size);
    }
    EACH_ROW(each, aggregates) {
        assert(each->owner < count && each->first_time <= each->last_time);
        if ((each->flags & END_MASK) == END_CUT)
            check_ids(&all, each->window, 1ULL + each->before + each->after);
    }
    EACH_ROW(each, samples)
        assert(each == all.samples.at || each[-1].owner < each->owner || each[-1].time <= each->time);
    EACH_ROW(each, listed)
        check_ids(&all, each->start, each->size);
    EACH_COLUMN(CHECK_AND_FREE)
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    i64 tick_us = take_number(&input, 1) * 1000000;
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

    decode(leaves, total, sizes, count, start_ns / 1000, tick_us);
    free(leaves);
    free(joined);
    return 0;
}
