// What the audits' loops share.
#pragma once
#include "maths.h"

#include "sides.h"

// The entries of wanted paths that go one way, from `start` to `end`.
struct question { i64 way, start, end; };

// Gives the places of those in question whose flags under `mask` are `flags`, and their number.
i64 find_in_question(const struct side *listed, const struct signs *signs, const struct question *q,
                     i64 mask, i64 flags, i64 *at);

// As `surprise` of vpm/verify/audits/chance.py, but it may give 0 for one of `least` or less.
static inline double surprise(double hits, double trials, double share, double least) {
    double size = trials > 1 ? trials : 1, most = 1 - 1e-15;
    double expected = share < 1e-30 ? 1e-30 : share > most ? most : share;
    double seen = hits / size > most ? most : hits / size, over = seen - expected;
    // Chi-squared is never below the divergence, and needs no logarithm.
    if (over <= 0 || size * over * over <= least * expected * (1 - expected))
        return 0;
    return size * (seen * log(seen / expected) + (1 - seen) * (log1p(-seen) - log1p(-expected)));
}
