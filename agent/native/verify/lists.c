// Sifts the lists around ticks, in which most packets are once on each side and need no moving.
#include <stdbool.h>
#include <string.h>

#include "../engine/leaf.h"

enum { UNSEEN = -1, ODD = -2 };
// The slots are the columns of a Slots (vpm/verify/loss/ticks/migration.py).
struct slots { const i64 *start, *size, *slot, *down, *apart; };
// By side: the one row of the slots that lists this id, UNSEEN, or ODD.
struct packet { u32 id; i32 rows[2]; };

static inline bool is_plain(const struct slots *s, const struct packet *packet, i64 window) {
    if ((packet->rows[0] | packet->rows[1]) < 0)
        return false;
    i64 up = s->slot[packet->rows[0]], down = s->slot[packet->rows[1]];
    return (up < 0) == (down < 0) && down - up >= -1 && down - up <= window;
}

// The rows from each of `bounds` to the next are one path's at one tick. Gives the row and the id of
// each entry that is not of a plain packet, and returns their number. Marks the upstream rows that
// held a plain one. `table` has room for four times the entries of any path and tick, and `homes`
// for as many as they are.
i64 sift_lists(const i64 *const *columns, const i64 *bounds, i64 lists, const u32 *ids, i64 window,
               u64 seed, struct packet *table, u32 *homes, i64 *rows, u32 *kept, bool *had_plain) {
    struct slots s = {columns[0], columns[1], columns[2], columns[3], columns[4]};
    i64 count = 0;
    for (const i64 *end = bounds + lists; bounds < end; bounds++) {
        i64 entries = 0;
        for (i64 row = bounds[0]; row < bounds[1]; row++)
            entries += s.size[row];
        int bits = 64 - __builtin_clzll(entries + entries / 4 + 1);
        memset(table, 0xFF, sizeof *table << bits);
        u32 *home = homes;
        for (i64 row = bounds[0]; row < bounds[1]; row++) {
            i32 mark = s.apart[row] || s.slot[row] == SLOT_EARLIER_COPY ? ODD : row;
            i64 side = s.down[row];
            for (const u32 *id = ids + s.start[row], *last = id + s.size[row]; id < last; id++) {
                u64 at = *id * (seed | 1) >> (64 - bits);
                while (table[at].id != *id && (table[at].rows[0] & table[at].rows[1]) != UNSEEN)
                    at = (at + 1) & ((1ULL << bits) - 1);
                table[at].id = *id;
                table[at].rows[side] = table[at].rows[side] == UNSEEN ? mark : ODD;
                *home++ = at;
            }
        }
        home = homes;
        for (i64 row = bounds[0]; row < bounds[1]; row++) {
            i64 before = count;
            for (const u32 *last = home + s.size[row]; home < last; home++)
                if (!is_plain(&s, &table[*home], window))
                    rows[count] = row, kept[count++] = table[*home].id;
            had_plain[row] = !s.down[row] && count - before < s.size[row];
        }
    }
    return count;
}
