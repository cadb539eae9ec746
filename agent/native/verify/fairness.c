// The counting behind vpm/verify/audits/fairness.py.
#include "audits.h"
#include "sort.h"

enum { BANDS = 12, CUTS = 11, FEWEST_SAMPLES = 16, MAX_SORTED = 2048 };
static const double CUT_SHARES[CUTS] = {0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998};

// A bit for each way that has entries of wanted paths.
i64 find_ways(const struct side *a, const struct side *b, const struct signs *signs) {
    i64 ways = 0;
    for (const struct side *s = a; s; s = s == b ? 0 : b)
        for (i64 i = 0; i < s->size && ways != 3; i++) {
            i64 path = s->path[i];
            ways |= signs[path].wanted << (signs[path].way > 0);
            if (path == s->path[s->size - 1])
                break;
        }
    return ways;
}

i64 find_in_question(const struct side *listed, const struct signs *signs, const struct question *q,
                     i64 mask, i64 flags, i64 *at) {
    const struct side s = *listed;
    const struct question asked = *q;
    i64 count = 0;
    for (i64 i = 0; i < s.size; i++) {
        const struct signs *own = &signs[s.path[i]];
        at[count] = i;
        count += s.inside[i] & (s.time[i] >= asked.start) & (s.time[i] < asked.end) &
                 ((s.flags[i] & mask) == flags) & own->wanted & ((own->way > 0) == asked.way);
    }
    return count;
}

// Band j holds the highest 2**-j of the `room` scores that make a sample. The rest are below 0.
static inline i64 band_of(i64 score, double room) {
    union { double share; i64 bits; } rank = {(0x1p32 - 0.5 - score) / room};
    i64 band = 1022 - (rank.bits >> 52);
    return band < BANDS - 1 ? band : BANDS - 1;
}

// Of `in_band` samples with high scores, `slow` took over `cut`. Of `all`, `all_slow` did.
struct two_faced { i64 slow, in_band, all_slow, all, cut; };

// Whether the samples with high scores are slower than the rest by more than `limit` surprise, and
// if so where most. `scratch` has room for 2 * size numbers.
i64 find_two_faced(const struct side *upstream, const struct side *downstream, const i64 *at,
                   i64 size, double room, double limit, i64 *scratch, struct two_faced *found) {
    const struct side up = *upstream, down = *downstream;
    i64 *delays = scratch, *bands = scratch + size, count = 0, some = 0, cuts[CUTS];
    for (const i64 *i = at; i < at + size; i++) {
        i64 partner = up.partner[*i];
        if (partner < 0)
            continue;
        delays[count] = down.time[partner] - up.time[*i], bands[count] = band_of(up.score[*i], room);
        // Whether a marker survives does depend on delay, so only samples that kept theirs count.
        count += (down.score[partner] == up.score[*i]) & (bands[count] >= 0);
    }
    if (count < FEWEST_SAMPLES)
        return false;
    struct item items[2 * MAX_SORTED];
    for (i64 i = 0; i < count; i += count / MAX_SORTED + 1)
        items[some++].key = delays[i] ^ SIGN_BIT;
    sort(items, items + some, some);
    for (int cut = 0; cut < CUTS; cut++)
        cuts[cut] = items[(i64)(CUT_SHARES[cut] * some)].key ^ SIGN_BIT;
    // In the end: the samples of at least this band that are over at least so many cuts.
    i64 table[BANDS + 1][CUTS + 2] = {0};
    for (i64 i = 0; i < count; i++) {
        i64 over = 0;
        for (int cut = 0; cut < CUTS; cut++)
            over += delays[i] > cuts[cut];
        table[bands[i]][over]++;
    }
    for (int band = BANDS; band--;)
        for (int over = CUTS + 1; over--;)
            table[band][over] += table[band + 1][over] + table[band][over + 1] - table[band + 1][over + 1];
    double most = limit;
    for (int band = 1; band < BANDS; band++)
        for (int over = 1; over <= CUTS; over++) {
            double own = surprise(table[band][over], table[band][0], (double)table[0][over] / count, most);
            if (own > most)
                most = own, *found = (struct two_faced){table[band][over], table[band][0],
                                                        table[0][over], count, cuts[over - 1]};
        }
    return most > limit;
}
