// The table of paths: open addressing from a pair of prefix codes to a slot.
#include "engine.h"

static inline u64 path_hash(const struct engine *e, u64 src, u64 dst) {
    // The seed is secret, so that nobody can craft paths that collide.
    u64 seed = e->settings.hash_seed;
    __uint128_t product = (__uint128_t)(src ^ seed) * (dst ^ (seed * 0x9E3779B97F4A7C15ULL >> 1));
    return ((u64)product ^ (u64)(product >> 64)) * 0x9E3779B97F4A7C15ULL >> 32;
}

static inline u32 *probe(const struct engine *e, u64 src, u64 dst) {
    for (u64 hash = path_hash(e, src, dst);; hash++) {
        u32 *entry = &e->entries[hash & e->entry_mask];
        if (!*entry || (e->keys.at[*entry].src == src && e->keys.at[*entry].dst == dst))
            return entry;
    }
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
    RESERVE(e->activity, e->paths.size);
    e->keys.at[slot] = (struct key){src, dst};
    e->activity.at[slot] = (struct activity){INT64_MIN, INT64_MIN};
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
static u32 path_add(struct engine *e, u64 src, u64 dst) {
    if (e->totals.paths >= e->settings.max_paths || src == OVERFLOW_CODE)
        return OVERFLOW_SLOT;
    if (e->live.size * 2 > e->entry_mask)
        resize(e, (e->entry_mask + 1) * 2);
    u32 slot = take_slot(e, src, dst);
    return *probe(e, src, dst) = slot;
}

// Adds the path if it is new, and notes that it has packets in this second.
u32 slot_of(struct engine *e, u64 src, u64 dst, i64 second) {
    u32 slot = *probe(e, src, dst);
    if (!slot)
        slot = path_add(e, src, dst);
    note_packets(e, slot, second);
    return slot;
}

// As `probe`, for up to RECORDS_AT_ONCE records. Each round takes one step of every search that goes
// on, without a branch, so that their cache misses overlap.
void find_slots(const struct engine *e, const struct record *records, u32 count, u32 *restrict slots) {
    const u32 *entries = e->entries, mask = e->entry_mask;
    const struct key *keys = e->keys.at;
    u32 places[RECORDS_AT_ONCE], searching[RECORDS_AT_ONCE], found[RECORDS_AT_ONCE];
    bool goes_on[RECORDS_AT_ONCE];
    for (u32 i = 0; i < count; i++) {
        places[i] = path_hash(e, records[i].src, records[i].dst) & mask;
        searching[i] = i;
    }
    for (u32 round = 0; count; round++) {
        u32 left = 0;
        for (u32 n = 0; n < count; n++)
            found[n] = entries[(places[searching[n]] + round) & mask];
        // A processor may drop prefetches that come this fast, but not loads.
        for (u32 n = 0; n < count; n++)
            (void)*(const volatile u64 *)&keys[found[n]];
        for (u32 n = 0; n < count; n++) {
            const struct record *record = &records[searching[n]];
            u32 slot = slots[searching[n]] = found[n];
            goes_on[n] = (slot != 0) & (((keys[slot].src ^ record->src) | (keys[slot].dst ^ record->dst)) != 0);
        }
        // In a loop of its own, or each load above would wait for the place of the store before it.
        for (u32 n = 0; n < count; left += goes_on[n++])
            searching[left] = searching[n];
        count = left;
    }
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
    note_staged(e);
    for (size_t i = 0; i < e->live.size; i++) {
        u32 slot = e->live.at[i];
        const struct path *path = &e->paths.at[slot];
        const struct key *key = &e->keys.at[slot];
        if (e->activity.at[slot].last_second < e->next_second - quiet_seconds && slot != OVERFLOW_SLOT &&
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
