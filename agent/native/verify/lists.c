// Sifts the lists around ticks, in which most packets are at most once on each side.
#include <stdbool.h>
#include <string.h>

#include "../engine/leaf.h"

enum { UNSEEN = (int16_t)0x8080, ODD = SLOT_EARLIER_COPY };
// Columns of a Slots (vpm/verify/loss/ticks/lists.py).
struct slots { i64 count; const i64 *start, *size, *slot; const bool *down, *apart; };
// By side: the one slot that lists this id, UNSEEN, or ODD.
struct packet { u32 id; int16_t slots[2]; };
// The packets of a downstream row that entered on the other side of the tick.
struct moved { i64 row, packets, id_sum; u16 sketch[SKETCH_BUCKETS]; };
// `window` is the last slot. The other side must list what entered from slot 0 to `last_due`.
struct job { i64 window, last_due, seed, kept, moved; };
// `table` has room for four times the entries of any path and tick, and `homes` for as many.
struct room { i64 size; struct packet *table; u32 *homes; i64 *rows; u32 *kept; struct moved *moved; bool *followed; };

static void enter(const struct slots *s, i64 from, i64 to, const u32 *ids, u64 seed,
                  struct packet *restrict table, u32 *restrict home) {
    i64 entries = 0;
    for (i64 row = from; row < to; row++)
        entries += s->size[row];
    int bits = 64 - __builtin_clzll(entries + entries / 4 + 1);
    memset(table, (u8)UNSEEN, sizeof *table << bits);
    for (i64 row = from; row < to; row++) {
        int mark = s->apart[row] ? ODD : s->slot[row], side = s->down[row];
        for (const u32 *id = ids + s->start[row], *last = id + s->size[row]; id < last; id++) {
            u64 at = *id * (seed << 1 | 1) >> (64 - bits);
            while ((table[at].id != *id) & ((table[at].slots[0] != UNSEEN) | (table[at].slots[1] != UNSEEN)))
                at = (at + 1) & ((1ULL << bits) - 1);
            table[at].id = *id;
            table[at].slots[side] = table[at].slots[side] == UNSEEN ? mark : ODD;
            *home++ = at;
        }
    }
}

// The rows from each of `bounds` to the next are one path's at one tick. Gives the row and the id of
// each entry that is not of a plain packet, and adds up the plain ones that must be moved. Marks the
// upstream rows that held one which the other side lists too.
void sift_lists(const struct slots *s, const i64 *bounds, i64 lists, const u32 *ids, struct job *job,
                const struct room *room) {
    const struct room r = *room;
    i64 window = job->window, kept = 0, moves = 0;
    for (const i64 *end = bounds + lists; bounds < end; bounds++) {
        enter(s, bounds[0], bounds[1], ids, job->seed, r.table, r.homes);
        const u32 *home = r.homes;
        for (i64 row = bounds[0]; row < bounds[1]; row++) {
            struct moved moved = {.row = row};
            bool leaving = s->down[row], followed = false;
            bool due = !leaving && s->slot[row] >= 0 && s->slot[row] <= job->last_due;
            for (const u32 *last = home + s->size[row]; home < last; home++) {
                struct packet packet = r.table[*home];
                i64 up = packet.slots[0], down = packet.slots[1];
                bool both = (up != UNSEEN) & (down != UNSEEN);
                bool unfollowed = both & ((down - up < -1) | (down - up > window));
                if ((up == ODD) | (down == ODD) | unfollowed | (due & !both)) {
                    r.rows[kept] = row, r.kept[kept++] = packet.id;
                    continue;
                }
                followed |= both;
                if (!leaving)
                    continue;
                // One that no upstream list has entered before the tick, if the lists reach so far.
                u32 moving = ((up < 0) != (down < 0)) & (down < window);
                moved.packets += moving, moved.id_sum += packet.id * moving;
                moved.sketch[packet.id / LANES % SKETCH_BUCKETS] += moving;
            }
            r.followed[row] = followed && !leaving;
            if (moved.packets)
                r.moved[moves++] = moved;
        }
    }
    job->kept = kept, job->moved = moves;
}
