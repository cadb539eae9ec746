// Sifts the lists around ticks, in which most packets are at most once on each side.
#include <stdbool.h>
#include <string.h>

#include "../engine/leaf.h"

// A side's code is the slot that lists an id, less SLOT_INCOMPLETE, or 0 if none does.
enum { CODE_MASK = 31, DOWN_SHIFT = 5, TWICE = 1 << 2 * DOWN_SHIFT, STATES = 2 * TWICE };
// What follows from a packet's state.
enum { MOVING = 1, ODD = 2, ONE_SIDED = 4, ON_BOTH = 8 };
// Columns of a Slots (vpm/verify/loss/ticks/lists.py).
struct slots { i64 count; const i64 *start, *size, *slot; const bool *down, *apart; };
// `state` has each side's code, and TWICE if either lists it again.
struct packet { u32 id, state; };
// The packets of a downstream row that entered on the other side of the tick.
struct moved { i64 row, packets, id_sum; u16 sketch[SKETCH_BUCKETS]; };
// `window` is the last slot. The other side must list what entered from slot 0 to `last_due`.
struct job { i64 window, last_due, seed, kept, moved; };
// `table` has room for eight times the entries of any path and tick, and `homes` for as many. The
// last four have room for each row.
struct room {
    i64 size;
    struct packet *table;
    u32 *homes;
    i64 *rows;
    u32 *kept;
    struct moved *moved;
    bool *followed;
    i64 *from, *to;
};
// So many entries at a time keep the table in the nearest cache.
enum { FEW_ENTRIES = 768, MOST_PARTS_BITS = 12 };

static u8 meaning_of(int state, int window) {
    int up = (state & CODE_MASK) + SLOT_INCOMPLETE, down = (state >> DOWN_SHIFT & CODE_MASK) + SLOT_INCOMPLETE;
    bool both = up != SLOT_INCOMPLETE && down != SLOT_INCOMPLETE, far = down - up < -1 || down - up > window;
    bool odd = state & TWICE || up == SLOT_EARLIER_COPY || down == SLOT_EARLIER_COPY || (both && far);
    // One that no upstream list has entered before the tick, if the lists reach so far.
    bool moving = (up < 0) != (down < 0) && down < window;
    return moving * MOVING | odd * ODD | (both ? ON_BOTH : ONE_SIDED);
}

// Enters the ids that the rows have from `from` to `to`.
static void enter(const struct slots *s, i64 first, i64 last, const u32 *ids, u64 seed, const struct room *r) {
    struct packet *restrict table = r->table;
    u32 *restrict home = r->homes;
    i64 entries = 0;
    for (i64 row = first; row < last; row++)
        entries += r->to[row] - r->from[row];
    int bits = 64 - __builtin_clzll(4 * entries + 1);
    memset(table, 0, sizeof *table << bits);
    for (i64 row = first; row < last; row++) {
        u32 shift = s->down[row] * DOWN_SHIFT, side = CODE_MASK << shift;
        u32 code = ((s->apart[row] ? SLOT_EARLIER_COPY : s->slot[row]) - SLOT_INCOMPLETE) << shift & side;
        for (const u32 *each = ids + r->from[row], *end = ids + r->to[row]; each < end; each++) {
            u32 id = *each;
            u64 at = id * (seed << 1 | 1) >> (64 - bits);
            // In one test, since either part alone is hard to predict.
            while ((u64)(table[at].id ^ id) * table[at].state != 0)
                at = (at + 1) & ((1ULL << bits) - 1);
            table[at] = (struct packet){id, table[at].state | code | !!(table[at].state & side) * TWICE};
            *home++ = at;
        }
    }
}

// Goes through what was entered again, and sorts it out.
static void sift(const struct slots *s, i64 first, i64 last, const u8 *meanings, struct job *job,
                 const struct room *r) {
    const struct packet *table = r->table;
    const u32 *home = r->homes;
    for (i64 row = first; row < last; row++) {
        struct moved *moved = &r->moved[row];
        bool leaving = s->down[row], due = !leaving && s->slot[row] >= 0 && s->slot[row] <= job->last_due;
        u32 kept = ODD | due * ONE_SIDED, stops = kept | leaving * MOVING, seen = 0;
        for (const u32 *end = home + (r->to[row] - r->from[row]); home < end; home++) {
            struct packet packet = table[*home];
            u32 meaning = meanings[packet.state];
            if (!(meaning & stops)) {
                seen |= meaning;
            } else if (meaning & kept) {
                r->rows[job->kept] = row, r->kept[job->kept++] = packet.id;
            } else {
                moved->packets++, moved->id_sum += packet.id;
                moved->sketch[packet.id / LANES % SKETCH_BUCKETS]++;
            }
        }
        r->followed[row] |= !leaving && seen & ON_BOTH;
    }
}

// The bits of an id by which a list is best taken in parts. That needs each row's ids to rise.
static int parting_bits(const struct slots *s, i64 first, i64 last, const u32 *ids) {
    i64 entries = 0, falls = 0;
    for (i64 row = first; row < last; row++) {
        entries += s->size[row];
        for (i64 i = s->start[row] + 1; i < s->start[row] + s->size[row]; i++)
            falls += ids[i] < ids[i - 1];
    }
    int bits = 0;
    while (!falls && bits < MOST_PARTS_BITS && entries >> bits > FEW_ENTRIES + 8 * (last - first))
        bits++;
    return bits;
}

// The rows from each of `bounds` to the next are one path's at one tick. Gives the row and the id of
// each entry that is not of a plain packet, and adds up the plain ones that must be moved. Marks the
// upstream rows that held one which the other side lists too.
void sift_lists(const struct slots *s, const i64 *bounds, i64 lists, const u32 *ids, struct job *job,
                const struct room *r) {
    u8 meanings[STATES];
    for (int state = 0; state < STATES; state++)
        meanings[state] = meaning_of(state, job->window);
    for (const i64 *end = bounds + lists; bounds < end; bounds++) {
        i64 first = bounds[0], last = bounds[1], bits = parting_bits(s, first, last, ids);
        for (i64 row = first; row < last; row++)
            r->to[row] = s->start[row], r->moved[row] = (struct moved){.row = row}, r->followed[row] = false;
        for (u64 part = 1; part <= 1ULL << bits; part++) {
            for (i64 row = first; row < last; row++) {
                i64 to = r->from[row] = r->to[row], most = s->start[row] + s->size[row];
                while (to < most && ids[to] < part << (32 - bits))
                    to++;
                r->to[row] = to;
            }
            enter(s, first, last, ids, job->seed, r);
            sift(s, first, last, meanings, job, r);
        }
        for (i64 row = first; row < last; row++)
            if (r->moved[row].packets)
                r->moved[job->moved++] = r->moved[row];
    }
}
