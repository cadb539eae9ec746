// Takes in what one HOP lists.
#include <stdbool.h>

#include "../engine/leaf.h"

// Copies the samples of the leaves that are used, each with its path in place of its leaf, to those
// of its side, and counts them.
void part_samples(const struct sample *samples, i64 size, const i64 *paths, const i64 *sides,
                  const bool *used, struct sample *first, struct sample *second, i64 counts[2]) {
    struct sample *into[] = {first, second};
    for (i64 i = 0; i < size;) {
        u32 leaf = samples[i].owner, path = paths[leaf];
        struct sample *to = into[sides[leaf]];
        for (; i < size && samples[i].owner == leaf; i++)
            if (used[leaf])
                *to = samples[i], to++->owner = path;
        into[sides[leaf]] = to;
    }
    counts[0] = into[0] - first, counts[1] = into[1] - second;
}

struct look { const i64 *paths, *directions; i64 short_ends; };

// A short id needs its path to be unique.
static inline struct sample sighting(struct look look, u64 id, bool whole, i64 time, u32 leaf) {
    u64 path = look.paths[leaf];
    id = look.short_ends && !whole ? (path % 0xFFFF + 1) << 32 | (u32)id : id;
    return (struct sample){id, time, path, look.directions[leaf]};
}

// For vpm/verify/network/survey.py: gives the samples that were seen once and then the first and the
// last packets of the aggregates, with their paths and directions. Returns their number.
i64 take_sightings(const struct sample *samples, i64 size, const struct aggregate *aggregates,
                   i64 count, const i64 *paths, const i64 *directions, i64 short_ends, u64 tag_limit,
                   struct sample *found) {
    struct look look = {paths, directions, short_ends};
    struct sample *to = found;
    for (const struct sample *s = samples; s < samples + size; s++)
        if (!(s->flags & SAMPLE_REPEATED))
            *to++ = sighting(look, s->id, s->id > UINT32_MAX, s->time, s->owner);
    for (const struct aggregate *a = aggregates; a < aggregates + count; a++)
        if (a->first >= tag_limit)
            *to++ = sighting(look, a->first, false, a->first_time, a->owner);
    for (const struct aggregate *a = aggregates; a < aggregates + count; a++)
        if (a->last >= tag_limit)
            *to++ = sighting(look, a->last, false, a->last_time, a->owner);
    return to - found;
}
