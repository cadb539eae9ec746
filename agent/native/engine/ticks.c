// The list of one path's packets around a tick, from which a verifier tells which period each
// packet entered in. The tick is the view's origin.
#include "engine.h"

static void add_group(struct engine *e, const struct view *v, i32 slot, u32 start) {
    if (e->ids.size == start)
        return;
    RESERVE(e->sorting, e->ids.size - start);
    sort_numbers(e->ids.at + start, e->ids.size - start, e->sorting.at);
    PUSH(e->listed, (struct listed){v->origin, v->slot, start, e->ids.size - start, slot});
    will_report(e, v->slot);
}

// The entry of the table that names a packet with this id, by its index plus 1, or is free.
static inline u32 *entry_of(const struct engine *e, const struct view *v, u64 id, u64 mask) {
    for (u64 i = (id ^ e->settings.hash_seed) * 0x9E3779B97F4A7C15ULL >> 32;; i++) {
        u32 *entry = &e->sorting.at[i & mask];
        if (!*entry || v->ids[*entry - 1] == id)
            return entry;
    }
}

// A bitmap of ids, which spares nearly every packet a search in a table.
static inline void add_to_filter(struct engine *e, u64 id, u64 mask) {
    e->filter.at[id / 64 & mask] |= (u64)(id != 0) << id % 64;
}

static inline bool maybe_wanted(const struct engine *e, u64 id, u64 mask) {
    return e->filter.at[id / 64 & mask] >> id % 64 & 1;
}

// Without these, a copy that entered before the list begins would pass for one that entered after.
static void list_earlier_copies(struct engine *e, const struct view *v, u32 from, u32 to) {
    if (!from || from == to)
        return;
    u64 mask = (4ULL << (63 - __builtin_clzll(to - from))) - 1, words = mask / 4;
    RESERVE(e->sorting, mask + 1);
    RESERVE(e->filter, words + 1);
    memset(e->sorting.at, 0, (mask + 1) * sizeof *e->sorting.at);
    memset(e->filter.at, 0, (words + 1) * sizeof *e->filter.at);
    for (u32 i = from; i < to; i++) {
        *entry_of(e, v, v->ids[i], mask) = i + 1;
        add_to_filter(e, v->ids[i], words);
    }
    for (u32 i = 0; i < from && e->ids.size <= MAX_BATCH_IDS; i++)
        if (maybe_wanted(e, v->ids[i], words) && *entry_of(e, v, v->ids[i], mask))
            PUSH(e->ids, v->ids[i]);
}

static void list_as_incomplete(struct engine *e, const struct view *v) {
    PUSH(e->ids, 0);
    add_group(e, v, SLOT_INCOMPLETE, e->ids.size - 1);
}

void list_tick(struct engine *e, const struct view *v) {
    const struct path *p = v->path;
    i32 slots = e->settings.tick_window / TICK_SLOT_US + 1;
    u32 from = first_after(v->times, 0, v->size, -TICK_SLOT_US - 1);
    u32 to = first_after(v->times, from, v->size, slots * TICK_SLOT_US - 1);
    size_t listed = e->ids.size;
    if (p->incomplete_until >= v->origin - SECOND_US ||
        (p->spill_packets && p->spill_from < v->origin + slots * TICK_SLOT_US) ||
        (from < to && listed + (to - from) > MAX_BATCH_IDS))
        return list_as_incomplete(e, v);
    list_earlier_copies(e, v, from, to);
    if (from < to && e->ids.size + (to - from) > MAX_BATCH_IDS) {
        e->ids.size = listed;
        return list_as_incomplete(e, v);
    }
    add_group(e, v, SLOT_EARLIER_COPY, listed);
    while (from < to) {
        i32 slot = floor_div(v->times[from], TICK_SLOT_US);
        u32 start = e->ids.size, end = first_after(v->times, from, to, (slot + 1) * TICK_SLOT_US - 1);
        list_ids(e, v, from, end);
        add_group(e, v, slot, start);
        from = end;
    }
}
