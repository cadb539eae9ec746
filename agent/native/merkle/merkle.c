/* RFC 9162 Merkle trees over salted leaves. vpm/store/merkle.py is the only caller. */
#include "lanes.h"

#define SALT_BYTES 16
#define MAX_STACK 32

enum step { STEP_LEAF, STEP_HASH, STEP_JOIN };

static const uint8_t NODE_PREFIX = 1;

/* Lets tests reach the code that other processors run. There is no way back. */
void merkle_use_portable_hash(void)
{
    compress = compress_portable;
    compress_two = compress_in_turn;
}

/* `order` gets the leaves in the order of the tree: as they are, or shuffled by the seed. */
void merkle_salts(const uint8_t *seed, size_t count, int shuffled, uint8_t *salts, uint32_t *order)
{
    uint8_t hashes[LANES][HASH_BYTES], head[SALT_BYTES + 4];
    struct lanes lanes = {0};

    memcpy(head, seed, SALT_BYTES);
    for (size_t i = 0; i < count; i++) {
        uint32_t draw;

        for (size_t next = i; i % LANES == 0 && next < i + LANES; next++) {
            memcpy(head + SALT_BYTES, &(uint32_t){htobe32(next)}, 4);
            start_hash(&lanes, head, sizeof(head), head, 0, hashes[next - i]);
        }
        memcpy(salts + i * SALT_BYTES, hashes[i % LANES], SALT_BYTES);
        memcpy(&draw, hashes[i % LANES] + SALT_BYTES, sizeof(draw));
        size_t place = shuffled ? be32toh(draw) % (uint32_t)(i + 1) : i;

        order[i] = place < i ? order[place] : i;
        order[place] = i;
    }
}

/* Each hash goes to its place, or without `places` in the order of the leaves. */
static void hash_leaves(const uint8_t *salts, const uint8_t *leaves, const int64_t *lengths,
                        size_t count, const uint32_t *places, uint8_t *hashes)
{
    uint8_t head[1 + SALT_BYTES] = {0};
    struct lanes lanes = {0};

    for (size_t i = 0; i < count; leaves += lengths[i++]) {
        memcpy(head + 1, salts + i * SALT_BYTES, SALT_BYTES);
        start_hash(&lanes, head, sizeof(head), leaves, lengths[i],
                   hashes + (places ? places[i] : i) * HASH_BYTES);
    }
    finish_hashes(&lanes);
}

void merkle_hash_leaves(const uint8_t *salts, const uint8_t *leaves, const int64_t *lengths,
                        size_t count, uint8_t *hashes)
{
    hash_leaves(salts, leaves, lengths, count, NULL, hashes);
}

/* Leaves the root of one or more hashes in place of the first, and overwrites the rest. */
void merkle_root(uint8_t *hashes, size_t count)
{
    struct lanes lanes;

    lanes.used = lanes.two_blocks = 0;
    for (; count > 1; count = (count + 1) / 2) {
        for (size_t i = 0; i < count / 2; i++)
            start_hash(&lanes, &NODE_PREFIX, 1, hashes + 2 * i * HASH_BYTES, 2 * HASH_BYTES,
                       hashes + i * HASH_BYTES);
        finish_hashes(&lanes);
        if (count % 2)
            memcpy(hashes + count / 2 * HASH_BYTES, hashes + (count - 1) * HASH_BYTES, HASH_BYTES);
    }
}

/* The root of one or more leaves, at the start of `hashes`. That has room for a hash for each, and
 * `room` for two numbers and a salt. */
void merkle_tree(const uint8_t *seed, const uint8_t *leaves, const int64_t *lengths, size_t count,
                 int shuffled, uint32_t *room, uint8_t *hashes)
{
    uint32_t *order = room, *places = order + count;
    uint8_t *salts = (uint8_t *)(places + count);

    merkle_salts(seed, count, shuffled, salts, order);
    for (size_t i = 0; i < count; i++)
        places[order[i]] = i;
    hash_leaves(salts, leaves, lengths, count, places, hashes);
    merkle_root(hashes, count);
}

struct proof {
    uint8_t *step;
    uint8_t *hash;
};

static void prune(uint8_t *hashes, const uint8_t *chosen, size_t count, struct proof *proof)
{
    size_t left = 1;

    if (!memchr(chosen, 1, count)) {
        merkle_root(hashes, count);
        memcpy(proof->hash, hashes, HASH_BYTES);
        proof->hash += HASH_BYTES;
        *proof->step++ = STEP_HASH;
    } else if (count == 1) {
        *proof->step++ = STEP_LEAF;
    } else {
        while (2 * left < count)
            left *= 2;
        prune(hashes, chosen, left, proof);
        prune(hashes + left * HASH_BYTES, chosen + left, count - left, proof);
        *proof->step++ = STEP_JOIN;
    }
}

/* Needs room for 2 * count steps and count hidden hashes. Returns the number of steps. */
size_t merkle_prune(uint8_t *hashes, const uint8_t *chosen, size_t count, uint8_t *steps,
                    uint8_t *hidden)
{
    struct proof proof = {steps, hidden};

    prune(hashes, chosen, count, &proof);
    return proof.step - steps;
}

/* Runs a peer's steps. Returns 1 if they use up all the hashes and leave just a root. */
int merkle_fold(const uint8_t *steps, size_t step_count, const uint8_t *shown, size_t shown_count,
                const uint8_t *hidden, size_t hidden_count, uint8_t *root)
{
    uint8_t stack[MAX_STACK * HASH_BYTES];
    const uint8_t *next[] = {[STEP_LEAF] = shown, [STEP_HASH] = hidden};
    size_t left[] = {[STEP_LEAF] = shown_count, [STEP_HASH] = hidden_count};
    size_t depth = 0;

    for (size_t i = 0; i < step_count; i++) {
        uint8_t step = steps[i];

        if (step == STEP_JOIN && depth >= 2) {
            uint8_t *pair = stack + (--depth - 1) * HASH_BYTES;

            sha256(&NODE_PREFIX, 1, pair, 2 * HASH_BYTES, pair);
        } else if (step < STEP_JOIN && left[step] && depth < MAX_STACK) {
            memcpy(stack + depth++ * HASH_BYTES, next[step], HASH_BYTES);
            next[step] += HASH_BYTES;
            left[step]--;
        } else {
            return 0;
        }
    }
    if (depth != 1 || left[STEP_LEAF] || left[STEP_HASH])
        return 0;
    memcpy(root, stack, HASH_BYTES);
    return 1;
}
