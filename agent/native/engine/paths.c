// The table of paths: open addressing from a pair of prefix codes to a slot.
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "engine.h"

#define HUGE_PAGE (2UL << 20)

// Packets are scattered over the large vectors, and with small pages each would miss the TLB.
static void *reallocate(void *old, size_t old_bytes, size_t bytes) {
    if (bytes < HUGE_PAGE / 2)
        return realloc(old, bytes);
    bytes = (bytes + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
    // Past this size alignment matters little, and realloc moves pages without copying them.
    bool aligned = bytes <= 2 * HUGE_PAGE;
    u8 *fresh = aligned ? aligned_alloc(HUGE_PAGE, bytes) : realloc(old, bytes);
    if (!fresh)
        return NULL;
    size_t into_page = (uintptr_t)fresh % getpagesize();
    madvise(fresh - into_page, bytes + into_page, MADV_HUGEPAGE);
    if (aligned && old) {
        memcpy(fresh, old, old_bytes);
        free(old);
    }
    return fresh;
}

void grow(void **items, size_t *room, size_t wanted, size_t item_size) {
    size_t old_bytes = *room * item_size;
    *room = MAX(wanted + wanted / 8, *room + *room / 2);
    if (!(*items = reallocate(*items, old_bytes, *room * item_size))) {
        fputs("vpm: out of memory; lower --max-paths, or give the agent more\n", stderr);
        _Exit(2);
    }
}

void give_back(void *items, size_t used_bytes, size_t room_bytes) {
    uintptr_t page = getpagesize(), from = ((uintptr_t)items + used_bytes + page - 1) / page * page;
    uintptr_t to = ((uintptr_t)items + room_bytes) / page * page;
    if (from + HUGE_PAGE <= to)
        madvise((void *)from, to - from, MADV_DONTNEED);
}

static void resize(struct engine *e, u64 size) {
    VECTOR(u32) fresh = {0};
    free(e->entries);
    RESERVE(fresh, size);
    e->entries = memset(fresh.at, 0, size * sizeof *fresh.at);
    e->entry_mask = size - 1;
    for (size_t i = 0; i < e->live.size; i++) {
        const struct key *key = &e->keys.at[e->live.at[i]];
        *probe(e, key->src, key->dst) = e->live.at[i];
    }
}

static u32 take_slot(struct engine *e, u64 src, u64 dst) {
    u32 slot = e->free_slots.size ? e->free_slots.at[--e->free_slots.size] : e->paths.size++;
    RESERVE(e->paths, e->paths.size);
    RESERVE(e->keys, e->paths.size);
    e->keys.at[slot] = (struct key){src, dst, INT64_MIN};
    e->paths.at[slot] = (struct path){.incomplete_until = INT64_MIN};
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

// Returns OVERFLOW_SLOT if there is no room. Established paths are never pushed out.
u32 path_add(struct engine *e, u64 src, u64 dst) {
    if (e->totals.paths >= e->settings.max_paths || src == OVERFLOW_CODE)
        return OVERFLOW_SLOT;
    if (e->live.size * 3 > e->entry_mask)
        resize(e, (e->entry_mask + 1) * 2);
    u32 slot = take_slot(e, src, dst);
    return *probe(e, src, dst) = slot;
}

// Moves later entries back into the hole, so that no probe ends early.
static void remove_entry(struct engine *e, u64 hole) {
    for (u64 i = hole + 1; e->entries[i &= e->entry_mask]; i++) {
        u64 home = path_hash(e, e->keys.at[e->entries[i]].src, e->keys.at[e->entries[i]].dst);
        if (((i - home) & e->entry_mask) >= ((i - hole) & e->entry_mask)) {
            e->entries[hole] = e->entries[i];
            hole = i;
        }
    }
    e->entries[hole] = 0;
}

// Frees the slot of each path that has nothing open, buffered or unreported.
void paths_expire(struct engine *e) {
    // A path keeps its room until it goes idle, also if a tick has closed its aggregate.
    i64 quiet_seconds = 3 + (e->settings.tick ? IDLE_US / SECOND_US : 0);
    size_t kept = 0;
    for (size_t i = 0; i < e->live.size; i++) {
        u32 slot = e->live.at[i];
        const struct path *path = &e->paths.at[slot];
        const struct key *key = &e->keys.at[slot];
        if (key->last_second < e->next_second - quiet_seconds && slot != OVERFLOW_SLOT &&
            !path->waiting.size && !path->packets && !path->spill_packets && !path->reported) {
            remove_entry(e, probe(e, key->src, key->dst) - e->entries);
            PUSH(e->free_slots, slot);
            continue;
        }
        e->live.at[kept++] = slot;
    }
    e->live.size = kept;
    e->totals.paths = kept - 1;
}
