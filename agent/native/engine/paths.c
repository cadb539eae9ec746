// The table of paths: open addressing from a pair of prefix codes to a slot.
#include <stdio.h>

#include "engine.h"

void grow(void **items, size_t *room, size_t wanted, size_t item_size) {
    *room = MAX(wanted + wanted / 8, *room + *room / 2);
    if (!(*items = realloc(*items, *room * item_size))) {
        fputs("vpm: out of memory; lower --max-paths, or give the agent more\n", stderr);
        _Exit(2);
    }
}

static void resize(struct engine *e, u64 size) {
    struct entry *old = e->entries;
    u64 old_size = old ? e->entry_mask + 1 : 0;
    VECTOR(struct entry) fresh = {0};
    RESERVE(fresh, size);
    e->entries = memset(fresh.at, 0, size * sizeof *fresh.at);
    e->entry_mask = size - 1;
    for (u64 i = 0; i < old_size; i++)
        if (old[i].slot)
            *probe(e, old[i].src, old[i].dst) = old[i];
    free(old);
}

static u32 take_slot(struct engine *e, u64 src, u64 dst) {
    u32 slot = e->free_slots.size ? e->free_slots.at[--e->free_slots.size] : e->paths.size++;
    RESERVE(e->paths, e->paths.size);
    e->paths.at[slot] = (struct path){.src = src, .dst = dst, .incomplete_until = INT64_MIN};
    for (int i = 0; i < 3; i++) {
        RESERVE(e->blocks[i].slices, e->paths.size);
        e->blocks[i].slices.at[slot] = (struct slice){0};
    }
    PUSH(e->live, slot);
    e->totals.paths = e->live.size - 1;
    return slot;
}

void paths_start(struct engine *e) {
    resize(e, 64);
    take_slot(e, OVERFLOW_CODE, OVERFLOW_CODE);
}

// Returns NULL if there is no room. Established paths are never pushed out.
struct entry *path_add(struct engine *e, u64 src, u64 dst) {
    if (e->totals.paths >= e->settings.max_paths || src == OVERFLOW_CODE)
        return NULL;
    if (e->live.size * 3 > e->entry_mask)
        resize(e, (e->entry_mask + 1) * 2);
    struct entry *entry = probe(e, src, dst);
    *entry = (struct entry){src, dst, INT64_MIN, take_slot(e, src, dst)};
    return entry;
}

// Moves later entries back into the hole, so that no probe ends early.
static void remove_entry(struct engine *e, u64 hole) {
    for (u64 i = hole + 1; e->entries[i &= e->entry_mask].slot; i++) {
        u64 home = path_hash(e, e->entries[i].src, e->entries[i].dst);
        if (((i - home) & e->entry_mask) >= ((i - hole) & e->entry_mask)) {
            e->entries[hole] = e->entries[i];
            hole = i;
        }
    }
    e->entries[hole] = (struct entry){0};
}

// Frees the slot of each path that has nothing open, buffered or unreported.
void paths_expire(struct engine *e) {
    size_t kept = 0;
    for (size_t i = 0; i < e->live.size; i++) {
        u32 slot = e->live.at[i];
        struct path *path = &e->paths.at[slot];
        if (slot != OVERFLOW_SLOT && !path->packets && !path->spill_packets && !path->reported) {
            struct entry *entry = probe(e, path->src, path->dst);
            if (entry->last_second < e->next_second - 3) {
                remove_entry(e, entry - e->entries);
                PUSH(e->free_slots, slot);
                continue;
            }
        }
        e->live.at[kept++] = slot;
    }
    e->live.size = kept;
    e->totals.paths = kept - 1;
}
