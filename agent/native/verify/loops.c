// The verifier's loops over samples and ids. Samples are sorted by path, then by time.
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "sides.h"
#include "sort.h"

// The most copies of one id that are looked at. With more, none is matched.
enum { LONGEST_CHAIN = 64, AHEAD = 16 };
enum { FEW_SAMPLES = 16, MANY_SAMPLES = 2048, HIGH_ONE_IN = 16 };

static inline u64 bucket(const struct sample *s, u64 seed, int bits) {
    return (((u32)s->id ^ s->owner * 0xD6E8FEB86659FD93ULL) * (seed | 1)) >> (64 - bits);
}

// Joins the parts, unless they are out of order. Those of one busy path are not.
static bool join_in_order(const struct sample *const *parts, const i64 *sizes, i64 count,
                          struct sample *ordered) {
    struct sample last = {.time = INT64_MIN};
    for (i64 part = 0; part < count; part++)
        for (const struct sample *s = parts[part]; s < parts[part] + sizes[part]; s++) {
            if (s->owner < last.owner || (s->owner == last.owner && s->time < last.time))
                return false;
            *ordered++ = last = *s;
        }
    return true;
}

// A packet that is listed for itself may have only its short id.
static inline bool same_id(u64 a, u64 b) { return a == b || a == (u32)b || (u32)a == b; }

#define EACH_SAMPLE(s)                        \
    for (i64 part = 0; part < count; part++) \
        for (const struct sample *s = parts[part], *end = s + sizes[part]; s < end; s++)

// Stable. Returns their number.
static i64 order_by_path(const struct sample *const *parts, const i64 *sizes, i64 count,
                         struct item *items, struct sample *ordered) {
    i64 size = 0;
    u32 last = 0, *starts = (u32 *)items;
    EACH_SAMPLE(s)
        size++, last = s->owner > last ? s->owner : last;
    if (last < 4 * size) {
        memset(starts, 0, (last + 2ULL) * sizeof *starts);
        EACH_SAMPLE(s)
            starts[s->owner + 1ULL]++;
        for (u32 path = 0; path < last; path++)
            starts[path + 1] += starts[path];
        EACH_SAMPLE(s)
            ordered[starts[s->owner]++] = *s;
        return size;
    }
    struct item *item = items;
    EACH_SAMPLE(s)
        *item++ = (struct item){s->owner, .row = s};
    sort(items, items + size, size);
    for (i64 i = 0; i < size; i++)
        ordered[i] = *(const struct sample *)items[i].row;
    return size;
}

static void order_by_time(struct sample *s, i64 size, struct item *items) {
    for (i64 i = 0; i < size; i++)
        items[i] = (struct item){s[i].time ^ SIGN_BIT, .place = i};
    sort(items, items + size, size);
    const struct sample *copy = memcpy(items + size, s, size * sizeof *s);
    for (i64 i = 0; i < size; i++)
        s[i] = copy[items[i].place];
}

// Joins parts into one, in order of path and time. `items` has room for three times the samples.
void order_samples(const struct sample *const *parts, const i64 *sizes, i64 count,
                   struct item *items, struct sample *ordered) {
    if (join_in_order(parts, sizes, count, ordered))
        return;
    const struct sample *end = ordered + order_by_path(parts, sizes, count, items, ordered);
    // Most paths' samples come in order of time.
    for (struct sample *s = ordered + 1; s < end; s++) {
        if ((s->owner != s[-1].owner) | (s->time >= s[-1].time))
            continue;
        struct sample *first = s;
        while (first > ordered && first[-1].owner == s->owner)
            first--;
        while (s + 1 < end && s[1].owner == s->owner)
            s++;
        order_by_time(first, s + 1 - first, items);
    }
}

// Pairs the samples of one path and id that are at most `reach` apart, where only one pairing is
// possible. `scratch` has room for 2**bits + b_size numbers.
void match_samples(const struct sample *a, i64 a_size, const struct sample *b, i64 b_size,
                   i64 reach, u64 seed, int bits, i32 *scratch, i32 *of_a, i32 *of_b) {
    i32 *heads = memset(scratch, 0xFF, sizeof *scratch << bits), *next = scratch + (1LL << bits);
    for (i32 j = 0; j < b_size; j++) {
        __builtin_prefetch(&heads[bucket(&b[j + AHEAD < b_size ? j + AHEAD : j], seed, bits)]);
        i32 *head = &heads[bucket(&b[j], seed, bits)];
        next[j] = *head;
        *head = j;
        of_b[j] = NONE;
    }
    for (i32 i = 0; i < a_size; i++) {
        __builtin_prefetch(&heads[bucket(&a[i + AHEAD < a_size ? i + AHEAD : i], seed, bits)]);
        of_a[i] = NONE;
        for (i32 copies = 0, j = heads[bucket(&a[i], seed, bits)]; j != NONE; j = next[j]) {
            // What else shares the bucket depends on the seed, and no result may.
            if ((u32)a[i].id != (u32)b[j].id || a[i].owner != b[j].owner)
                continue;
            if (++copies > LONGEST_CHAIN) {
                // The copies past the limit are not looked at, so they must not seem unmatched.
                of_a[i] = AMBIGUOUS;
                if (of_b[j] == AMBIGUOUS)
                    break;
                of_b[j] = AMBIGUOUS;
            } else if (same_id(a[i].id, b[j].id) && llabs(a[i].time - b[j].time) <= reach) {
                of_a[i] = of_a[i] == NONE ? j : AMBIGUOUS;
                of_b[j] = of_b[j] == NONE ? i : AMBIGUOUS;
            }
        }
    }
    for (i32 i = 0; i < a_size; i++)
        if (of_a[i] >= 0 && of_b[of_a[i]] != i)
            of_a[i] = AMBIGUOUS;
    for (i32 j = 0; j < b_size; j++)
        if (of_b[j] >= 0 && of_a[of_b[j]] != j)
            of_b[j] = AMBIGUOUS;
}

// Candidates in order of time, each with a lower id than the one before.
struct queue { i32 *front, *back; };

static inline void enqueue(struct queue *q, const struct sample *s, i32 index) {
    while (q->back > q->front && s[q->back[-1]].id < s[index].id)
        q->back--;
    *q->back++ = index;
}

static inline i32 highest_after(struct queue *q, const struct sample *s, i64 time) {
    while (q->front < q->back && s[*q->front].time <= time)
        q->front++;
    return q->front < q->back ? *q->front : NONE;
}

// Looks at each entry in one sample's window. Returns their number.
static inline i32 scan_window(const struct sample *s, i32 i, i32 to, i32 *markers) {
    u64 best = 0;
    i32 j = i + 1;
    for (markers[i] = NONE; j < to && s[j].time <= s[i].time + WINDOW_CLOSES_US * 1000LL; j++) {
        u64 rank = s[j].id + 1 + ((s[i].id ^ s[j].id) % LANES ? 0 : ID_LIMIT);
        if (s[j].time > s[i].time + WINDOW_OPENS_US * 1000LL && rank > best)
            best = rank, markers[i] = j;
    }
    return j - i;
}

// Most paths have so few samples that it is quicker to look at each than to keep queues.
static void markers_of_few(const struct sample *s, i32 from, i32 to, i32 *markers) {
    for (i32 i = from; i < to; i++)
        scan_window(s, i, to, markers);
}

// On a busy path nearly every window has a very high id in each lane, so only those are queued.
// Returns the sample at which it gave up, because too many had none.
static i32 markers_of_many(const struct sample *s, i32 from, i32 to, i32 *scratch, i32 *markers) {
    i32 *high = scratch, *end = high, sizes[LANES] = {0};
    for (i32 i = from; i < to; i++)
        *end = i, end += s[i].id >= ID_LIMIT - ID_LIMIT / HIGH_ONE_IN;
    for (const i32 *each = high; each < end; each++)
        sizes[s[*each].id % LANES]++;
    struct queue lanes[LANES];
    scratch = end;
    for (int lane = 0; lane < LANES; scratch += sizes[lane++])
        lanes[lane] = (struct queue){scratch, scratch};
    for (i64 i = from, scanned = 0; i < to; i++) {
        for (; high < end && s[*high].time <= s[i].time + WINDOW_CLOSES_US * 1000LL; high++)
            enqueue(&lanes[s[*high].id % LANES], s, *high);
        markers[i] = highest_after(&lanes[s[i].id % LANES], s, s[i].time + WINDOW_OPENS_US * 1000LL);
        if (markers[i] != NONE)
            continue;
        if (high == end || scanned > 2 * (i - from + MANY_SAMPLES))
            return i;
        scanned += scan_window(s, i, to, markers);
    }
    return to;
}

static void window_markers(const struct sample *s, i32 from, i32 to, i32 *scratch, i32 *markers) {
    if (to - from >= MANY_SAMPLES)
        from = markers_of_many(s, from, to, scratch, markers);
    if (to - from <= FEW_SAMPLES)
        return markers_of_few(s, from, to, markers);
    i32 sizes[LANES] = {0};
    for (i32 i = from; i < to; i++)
        sizes[s[i].id % LANES]++;
    struct queue lanes[LANES];
    for (int lane = 0; lane < LANES; scratch += sizes[lane++])
        lanes[lane] = (struct queue){scratch, scratch};
    struct queue any = {scratch, scratch};
    for (i32 i = from, j = from, queued = from; i < to; i++) {
        for (; j < to && s[j].time <= s[i].time + WINDOW_CLOSES_US * 1000LL; j++)
            enqueue(&lanes[s[j].id % LANES], s, j);
        i64 opens = s[i].time + WINDOW_OPENS_US * 1000LL;
        if ((markers[i] = highest_after(&lanes[s[i].id % LANES], s, opens)) != NONE)
            continue;
        // A busy path seldom has an empty lane, so this queue is filled only when it is needed.
        for (queued = queued > i ? queued : i; queued < j; queued++)
            enqueue(&any, s, queued);
        markers[i] = highest_after(&any, s, opens);
    }
}

static void threshold_markers(const struct sample *s, i32 from, i32 to, i32 *markers) {
    for (i32 i = to, next = NONE; i-- > from;) {
        markers[i] = next != NONE && s[next].time - s[i].time <= THRESHOLD_MARKER_WAIT_US * 1000LL ? next : NONE;
        next = s[i].id >= MARKER_THRESHOLD ? i : next;
    }
}

// Repeats each sampling decision. A sample's marker is listed and beats every packet that could be
// its marker, so it also beats every listed one. `scratch` has room for 2 * size numbers.
void place_markers(const struct sample *s, i64 size, bool threshold_rule, i32 *scratch,
                   i32 *markers) {
    for (i32 from = 0, to = 0; from < size; from = to) {
        while (to < size && s[to].owner == s[from].owner)
            to++;
        if (threshold_rule)
            threshold_markers(s, from, to, markers);
        else
            window_markers(s, from, to, scratch, markers);
    }
}

void find_markers(const struct sample *s, i64 size, int threshold_rule, i32 *scratch, i32 *markers,
                  i64 *scores) {
    place_markers(s, size, threshold_rule, scratch, markers);
    for (i32 i = 0; i < size; i++)
        scores[i] = markers[i] == NONE ? -1 : (i64)sample_score(s[i].id, s[markers[i]].id);
}

struct window { const u32 *ids; i64 before, after; };
// Each count is A's less B's. `sides` has a bit for each window that holds the id.
struct copies { u32 id; i32 before, after, sides; };
struct table { struct copies *at; u64 seed; int bits; };

static inline struct copies *copies_of(struct table t, u32 id) {
    u64 at = id * (t.seed | 1) >> (64 - t.bits);
    while (t.at[at].sides && t.at[at].id != id)
        at = (at + 1) % (1ULL << t.bits);
    return &t.at[at];
}

// Whether the middle half of what two windows share holds an id that only this one has.
static int has_intruder(struct table t, struct window w) {
    i64 first = 0, last = w.before + w.after;
    while (first < last && copies_of(t, w.ids[first])->sides != 3)
        first++;
    while (first < last && copies_of(t, w.ids[last])->sides != 3)
        last--;
    for (i64 i = first + (last - first) / 4; i < last - (last - first) / 4; i++)
        if (copies_of(t, w.ids[i])->sides != 3)
            return 1;
    return 0;
}

// Finds the short ids that crossed a cut between two HOPs. Copies of one packet cannot be told
// apart, so as few as possible are taken to have crossed. `moved` gets the ids that are before the
// cut at A alone from its start, and those before it at B alone from its end. Returns a bit for
// each window that has an intruder.
int migrate(const u32 *a, i64 a_before, i64 a_after, const u32 *b, i64 b_before, i64 b_after,
            u64 seed, int bits, struct copies *scratch, u32 *moved, i64 room, i64 counts[2]) {
    counts[0] = counts[1] = 0;
    i64 before = a_before < b_before ? a_before : b_before;
    i64 after = a_after < b_after ? a_after : b_after;
    // A packet that crossed is in the part before the cut of one window and after it of the other.
    if (!(a_before > before && b_after > after) && !(b_before > before && a_after > after) &&
        !memcmp(a + a_before - before, b + b_before - before, (before + 1 + after) * sizeof *a))
        return 0;
    struct table table = {memset(scratch, 0, sizeof *scratch << bits), seed, bits};
    struct window windows[] = {{a, a_before, a_after}, {b, b_before, b_after}};
    for (int side = 0; side < 2; side++) {
        struct window w = windows[side];
        for (i64 i = 0; i < w.before + 1 + w.after; i++) {
            struct copies *copies = copies_of(table, w.ids[i]);
            copies->id = w.ids[i];
            copies->sides |= 1 << side;
            *(i < w.before ? &copies->before : &copies->after) += side ? -1 : 1;
        }
    }
    for (struct copies *c = scratch; c < scratch + (1ULL << bits); c++) {
        for (; c->before > 0 && c->after < 0; c->before--, c->after++)
            moved[counts[0]++] = c->id;
        for (; c->before < 0 && c->after > 0; c->before++, c->after--)
            moved[room - ++counts[1]] = c->id;
    }
    return has_intruder(table, windows[0]) | has_intruder(table, windows[1]) << 1;
}
