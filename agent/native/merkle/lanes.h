/* SHA-256 of many short messages. Some are padded first and then hashed a block at a time, so that
 * the processor overlaps their rounds and never waits for bytes that it has only just stored. */
#pragma once

#include "sha256.h"

#define LANES 16
#define LANE_BYTES (2 * BLOCK_BYTES)
/* The padding takes 9 bytes or more. */
#define LONGEST_IN_A_LANE (LANE_BYTES - 9)

struct lanes {
    _Alignas(64) uint8_t padded[LANES][LANE_BYTES];
    uint8_t *outs[LANES];
    unsigned used, two_blocks;
};

/* The block at this offset, of each lane in a set. */
static inline void compress_lanes(struct lanes *lanes, uint32_t states[][8], unsigned set, size_t offset)
{
    while (set) {
        unsigned one = __builtin_ctz(set);

        if (!(set &= set - 1))
            return compress(states[one], lanes->padded[one] + offset);
        unsigned other = __builtin_ctz(set);

        set &= set - 1;
        compress_two((uint32_t *[]){states[one], states[other]},
                     (const uint8_t *[]){lanes->padded[one] + offset, lanes->padded[other] + offset});
    }
}

static void finish_hashes(struct lanes *lanes)
{
    uint32_t states[LANES][8];

    for (unsigned lane = 0; lane < lanes->used; lane++)
        memcpy(states[lane], FIRST_STATE, sizeof(FIRST_STATE));
    compress_lanes(lanes, states, (1u << lanes->used) - 1, 0);
    compress_lanes(lanes, states, lanes->two_blocks, BLOCK_BYTES);
    for (unsigned lane = 0; lane < lanes->used; lane++)
        for (int i = 0; i < 8; i++)
            memcpy(lanes->outs[lane] + 4 * i, &(uint32_t){htobe32(states[lane][i])}, 4);
    lanes->used = lanes->two_blocks = 0;
}

/* As `sha256`, but `out` may be written as late as the next `finish_hashes`. */
__attribute__((always_inline)) static inline void
start_hash(struct lanes *lanes, const uint8_t *head, size_t head_bytes, const uint8_t *tail,
           size_t tail_bytes, uint8_t *out)
{
    size_t size = head_bytes + tail_bytes;

    if (size > LONGEST_IN_A_LANE)
        return sha256(head, head_bytes, tail, tail_bytes, out);
    uint8_t *padded = lanes->padded[lanes->used];
    unsigned two_blocks = size > LONGEST_IN_A_LANE - BLOCK_BYTES;
    uint64_t bits = htobe64(8 * size);

    memset(padded, 0, BLOCK_BYTES);
    memset(padded + BLOCK_BYTES, 0, BLOCK_BYTES);
    memcpy(padded, head, head_bytes);
    /* A size that the compiler knows only to be small would make this a slow `rep movs`. */
    if (!__builtin_constant_p(tail_bytes))
        __asm__("" : "+r"(tail_bytes));
    memcpy(padded + head_bytes, tail, tail_bytes);
    padded[size] = 0x80;
    memcpy(padded + (1 + two_blocks) * BLOCK_BYTES - sizeof(bits), &bits, sizeof(bits));
    lanes->two_blocks |= two_blocks << lanes->used;
    lanes->outs[lanes->used] = out;
    if (++lanes->used == LANES)
        finish_hashes(lanes);
}
