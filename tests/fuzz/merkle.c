/* A peer's proof. The input is the numbers of shown and of hidden hashes, and then the steps. The
 * same bytes also serve as leaves, of which a proof is made and checked. */
#include "fuzz.h"
#include "merkle/merkle.c"

#define MAX_LEAVES 40

/* What merkle_fold must answer, by counting alone. */
static int is_tree(const uint8_t *steps, size_t count, size_t shown, size_t hidden)
{
    long depth = 0;

    for (size_t i = 0; i < count; i++) {
        depth += steps[i] == STEP_JOIN ? -1 : 1;
        if (steps[i] > STEP_JOIN || depth < 1 || depth > MAX_STACK)
            return 0;
        shown -= steps[i] == STEP_LEAF;
        hidden -= steps[i] == STEP_HASH;
    }
    return depth == 1 && !shown && !hidden;
}

static void fold_any_steps(struct input input)
{
    size_t shown_count = take_number(&input, 1), hidden_count = take_number(&input, 1);
    uint8_t *shown = calloc(shown_count, HASH_BYTES), *hidden = calloc(hidden_count, HASH_BYTES);
    uint8_t root[HASH_BYTES];

    assert(merkle_fold(input.at, input.left, shown, shown_count, hidden, hidden_count, root) ==
           is_tree(input.at, input.left, shown_count, hidden_count));
    free(shown);
    free(hidden);
}

static void prove_and_check(const uint8_t *data, size_t size)
{
    size_t count = 0, shown_count = 0, hidden_count = 0;
    int64_t lengths[MAX_LEAVES];
    uint8_t choices[MAX_LEAVES], seed[SALT_BYTES] = {0}, root[HASH_BYTES];

    /* A leaf's first byte gives its length, and whether it is shown. */
    for (size_t at = 0; at < size && count < MAX_LEAVES; at += lengths[count++]) {
        lengths[count] = data[at] / 2u + 1 < size - at ? data[at] / 2u + 1 : size - at;
        shown_count += choices[count] = data[at] % 2;
    }
    if (!count)
        return;
    size_t all = count * HASH_BYTES;
    uint8_t *chosen = exact_copy(choices, count), *salts = malloc(count * SALT_BYTES);
    uint8_t *hashes = malloc(all), *whole = malloc(all), *shown = malloc(shown_count * HASH_BYTES);
    uint8_t *steps = malloc(2 * count), *hidden = malloc(all);

    uint32_t order[MAX_LEAVES];

    merkle_salts(seed, count, 1, salts, order);
    for (size_t i = 0; i < count; i++)
        assert(order[i] < count);
    merkle_hash_leaves(salts, data, lengths, count, hashes);
    for (size_t i = 0, next = 0; i < count; i++)
        if (chosen[i])
            memcpy(shown + next++ * HASH_BYTES, hashes + i * HASH_BYTES, HASH_BYTES);
    size_t step_count = merkle_prune(hashes, chosen, count, steps, hidden);
    for (size_t i = 0; i < step_count; i++)
        hidden_count += steps[i] == STEP_HASH;
    assert(merkle_fold(steps, step_count, shown, shown_count, hidden, hidden_count, root));

    /* The root to compare with comes from the hash that processors without SHA instructions use. */
    __typeof__(compress) fastest = compress;
    merkle_use_portable_hash();
    merkle_hash_leaves(salts, data, lengths, count, whole);
    merkle_root(whole, count);
    compress = fastest;
    assert(!memcmp(root, whole, HASH_BYTES));

    uint8_t *buffers[] = {chosen, salts, hashes, whole, shown, steps, hidden};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++)
        free(buffers[i]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fold_any_steps((struct input){data, size});
    /* Hashing is far slower than folding, which is what meets a peer's bytes. */
    if (size % 8 == 0)
        prove_and_check(data, size);
    return 0;
}
