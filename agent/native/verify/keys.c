// Numbers the keys of leaves. vpm/verify/reading/keys.py has the same layout.
#include <string.h>

#include "../engine/leaf.h"

enum { KEY_WORDS = 5, KEY_BYTES = 8 * KEY_WORDS, AHEAD = 16 };
// Its bytes, then zeros, and last their number.
struct key { u64 words[KEY_WORDS]; };

// Copies the start of each leaf into a row of zeros.
void cut_keys(const u8 *data, const i64 *leaf_sizes, const i64 *key_sizes, i64 count, u8 *keys) {
    for (i64 i = 0; i < count; data += leaf_sizes[i++], keys += KEY_BYTES) {
        memcpy(keys, data, key_sizes[i]);
        keys[KEY_BYTES - 1] = key_sizes[i];
    }
}

static inline u64 mix(u64 a, u64 b) {
    unsigned __int128 product = (unsigned __int128)a * b;
    return product ^ product >> 64;
}

static inline u64 hash(const struct key *key, const u64 *seeds) {
    const u64 *w = key->words;
    u64 low = mix(w[0] ^ seeds[0], w[1] ^ seeds[1]), high = mix(w[2] ^ seeds[2], w[3] ^ seeds[3]);
    return mix(low ^ w[4] ^ seeds[4], high ^ seeds[5]);
}

// Looks each key up, with its first byte replaced as `firsts` says. One that is new is added while
// fewer than `limit` are held, and is otherwise -1. A slot has a number plus one, or 0. Returns how
// many are held.
i64 number_keys(const struct key *keys, i64 count, const u8 firsts[256], const u64 seeds[6],
                u32 *slots, u64 mask, struct key *held, i64 size, i64 limit, i64 *numbers) {
    // The table is larger than the cache, so a few lookups wait for it together.
    for (i64 from = 0; from < count; from += AHEAD) {
        int some = count - from < AHEAD ? count - from : AHEAD;
        struct key wanted[AHEAD];
        u64 places[AHEAD];
        for (int i = 0; i < some; i++) {
            wanted[i] = keys[from + i];
            wanted[i].words[0] = (wanted[i].words[0] & ~0xFFULL) | firsts[(u8)wanted[i].words[0]];
            __builtin_prefetch(&slots[places[i] = hash(&wanted[i], seeds) & mask]);
        }
        for (int i = 0; i < some; i++)
            if (slots[places[i]])
                __builtin_prefetch(&held[slots[places[i]] - 1]);
        for (int i = 0; i < some; i++) {
            u64 at = places[i];
            while (slots[at] && memcmp(&held[slots[at] - 1], &wanted[i], KEY_BYTES))
                at = (at + 1) & mask;
            if (!slots[at] && size < limit) {
                held[size] = wanted[i];
                slots[at] = ++size;
            }
            numbers[from + i] = (i64)slots[at] - 1;
        }
    }
    return size;
}
