// Flags the new samples and cuts whose id the view holds twice: which copy another HOP saw cannot
// be told.
#include "engine.h"

// Up to this many ids, a pass over the view for each is quicker than a table.
#define FEW_IDS 6
#define TILE 1024

FOR_EACH_PROCESSOR static u64 count_equal(const u64 *ids, size_t size, u64 id) {
    u64 count = 0;
    for (size_t i = 0; i < size; i++)
        count += ids[i] == id;
    return count;
}

static inline struct tally *tally_of(struct engine *e, u64 id, u64 mask) {
    for (u64 i = (id ^ e->settings.hash_seed) * 0x9E3779B97F4A7C15ULL >> 32;; i++) {
        struct tally *tally = &e->tallies.at[i & mask];
        if (!tally->id || tally->id == id)
            return tally;
    }
}

// An id sets three bits of one word, so that a filter for a busy path still fits in the cache.
static inline u32 bits_of(u32 id) { return 1U << id % 32 | 1U << (id >> 5) % 32 | 1U << (id >> 10) % 32; }
static inline u32 word_of(u64 id, u32 words) { return (u32)(id >> 15) & (words - 1); }

static inline void want_id(struct engine *e, u64 id, u64 mask, u32 words) {
    tally_of(e, id, mask)->id = id;
    e->sorting.at[word_of(id, words)] |= id ? bits_of(id) : 0;
}

FOR_EACH_PROCESSOR static void sift(const u64 *restrict ids, size_t size, const u32 *restrict filter, u32 words,
                                    u8 *restrict passed) {
    for (size_t i = 0; i < size; i++)
        passed[i] = !(bits_of(ids[i]) & ~filter[(i32)word_of(ids[i], words)]);
}

// Counts the copies of each new sample and cut. Returns the mask of the table.
static u64 tally_copies(struct engine *e, const struct view *v, size_t sample, size_t aggregate, size_t wanted) {
    u64 mask = (4ULL << (63 - __builtin_clzll(wanted))) - 1, words = (mask + 1) / 4;
    RESERVE(e->tallies, mask + 1);
    RESERVE(e->sorting, words);
    memset(e->tallies.at, 0, (mask + 1) * sizeof *e->tallies.at);
    memset(e->sorting.at, 0, words * sizeof *e->sorting.at);
    for (size_t i = sample; i < e->samples.size; i++)
        want_id(e, e->samples.at[i].id, mask, words);
    for (size_t i = aggregate; i < e->aggregates.size; i++)
        want_id(e, e->aggregates.at[i].cut, mask, words);
    for (size_t from = 0; from < v->size; from += TILE) {
        size_t size = MIN(v->size - from, TILE);
        u8 passed[TILE];
        sift(v->ids + from, size, e->sorting.at, words, passed);
        for (u8 *at = passed; (at = memchr(at, 1, passed + size - at)); at++)
            tally_of(e, v->ids[from + (at - passed)], mask)->copies++;
    }
    return mask;
}

// Without a table, `mask` is 0.
static inline bool is_repeated(struct engine *e, const struct view *v, u64 id, u64 mask) {
    return id && (mask ? tally_of(e, id, mask)->copies : count_equal(v->ids, v->size, id)) > 1;
}

void flag_repeats(struct engine *e, const struct view *v, size_t sample, size_t aggregate) {
    size_t wanted = (e->samples.size - sample) + (e->aggregates.size - aggregate);
    u64 mask = wanted > FEW_IDS ? tally_copies(e, v, sample, aggregate, wanted) : 0;
    for (; sample < e->samples.size; sample++)
        if (is_repeated(e, v, e->samples.at[sample].id, mask))
            e->samples.at[sample].flags |= SAMPLE_REPEATED;
    for (; aggregate < e->aggregates.size; aggregate++)
        if (is_repeated(e, v, e->aggregates.at[aggregate].cut, mask))
            e->aggregates.at[aggregate].flags |= AMBIGUOUS_CUT;
}
