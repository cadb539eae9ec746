// Follows where each path leaves. vpm/verify/loss/ticks/exits.py says why.
#include <string.h>

#include "../engine/leaf.h"

enum { MAX_MEMBERS = 63, NEVER = INT32_MIN / 2 };

// The columns are each cell's path, period, exits, and whether it is clean, in order of path and
// period. `last` has a row for each path: the last period of each exit, and the last clean one.
// Gives each cell the exits that are remembered after it, and with `remember` keeps them in `last`.
void follow_exits(const i64 *const *columns, i64 size, i32 *last, int members, i64 memory,
                  int remember, i64 *usual) {
    const i64 *paths = columns[0], *periods = columns[1], *exits = columns[2], *clean = columns[3];
    i32 copy[MAX_MEMBERS + 1], *row = copy;
    for (i64 i = 0; i < size; i++) {
        if (!i || paths[i] != paths[i - 1]) {
            row = last + paths[i] * (members + 1);
            row = remember ? row : memcpy(copy, row, (members + 1) * sizeof *row);
        }
        for (u64 marks = exits[i] | (u64)clean[i] << members; marks; marks &= marks - 1) {
            i32 *latest = &row[__builtin_ctzll(marks)];
            *latest = periods[i] > *latest ? periods[i] : *latest;
        }
        i64 set = 0, forgotten = row[members] - memory > NEVER ? row[members] - memory : NEVER;
        for (int member = 0; member < members; member++)
            set |= (i64)(row[member] > forgotten) << member;
        usual[i] = set;
    }
}
