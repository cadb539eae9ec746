// Takes in one HOP's samples, for vpm/verify/region/intake.py.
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
