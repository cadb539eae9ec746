/* SHA-256 (FIPS 180-4) for many short messages, where a library's set-up outweighs the hashing. */
#pragma once

#include <endian.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define HASH_BYTES 32
#define BLOCK_BYTES 64

static const uint32_t ROUND_CONSTANTS[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

static const uint32_t FIRST_STATE[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                                        0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};

static inline uint32_t rotate(uint32_t word, int bits)
{
    return word >> bits | word << (32 - bits);
}

static void compress_portable(uint32_t state[8], const uint8_t *block)
{
    uint32_t w[64], v[8];

    for (int i = 0; i < 16; i++, block += 4)
        w[i] = (uint32_t)block[0] << 24 | block[1] << 16 | block[2] << 8 | block[3];
    for (int i = 16; i < 64; i++)
        w[i] = w[i - 16] + (rotate(w[i - 15], 7) ^ rotate(w[i - 15], 18) ^ w[i - 15] >> 3) +
               w[i - 7] + (rotate(w[i - 2], 17) ^ rotate(w[i - 2], 19) ^ w[i - 2] >> 10);
    memcpy(v, state, sizeof(v));
#pragma GCC unroll 8
    for (int i = 0; i < 64; i++) {
        uint32_t first = v[7] + (rotate(v[4], 6) ^ rotate(v[4], 11) ^ rotate(v[4], 25)) +
                         ((v[4] & v[5]) ^ (~v[4] & v[6])) + ROUND_CONSTANTS[i] + w[i];
        uint32_t second = (rotate(v[0], 2) ^ rotate(v[0], 13) ^ rotate(v[0], 22)) +
                          ((v[0] & v[1]) ^ (v[0] & v[2]) ^ (v[1] & v[2]));

        v[7] = v[6], v[6] = v[5], v[5] = v[4], v[4] = v[3] + first;
        v[3] = v[2], v[2] = v[1], v[1] = v[0], v[0] = first + second;
    }
    for (int i = 0; i < 8; i++)
        state[i] += v[i];
}

static void (*compress)(uint32_t state[8], const uint8_t *block) = compress_portable;

static void compress_in_turn(uint32_t *const states[2], const uint8_t *const blocks[2])
{
    compress(states[0], blocks[0]);
    compress(states[1], blocks[1]);
}

/* A block of each of two messages. */
static void (*compress_two)(uint32_t *const states[2], const uint8_t *const blocks[2]) = compress_in_turn;

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

#define WITH_SHA __attribute__((target("sha,sse4.1")))

/* One or two blocks. Each round waits for the last, so two take little longer than one. */
WITH_SHA __attribute__((always_inline)) static inline void
compress_together(int count, uint32_t *const *states, const uint8_t *const *blocks)
{
    const __m128i big_endian = _mm_set_epi8(12, 13, 14, 15, 8, 9, 10, 11, 4, 5, 6, 7, 0, 1, 2, 3);
    /* The instructions want the state as these two vectors, named from lane 0 up. */
    __m128i feba_in[2], hgdc_in[2], feba[2], hgdc[2], words[2][4];

#pragma GCC unroll 2
    for (int n = 0; n < count; n++) {
        __m128i badc = _mm_shuffle_epi32(_mm_loadu_si128((const __m128i *)states[n]), 0xb1);
        __m128i hgfe = _mm_shuffle_epi32(_mm_loadu_si128((const __m128i *)states[n] + 1), 0x1b);

        feba[n] = feba_in[n] = _mm_alignr_epi8(badc, hgfe, 8);
        hgdc[n] = hgdc_in[n] = _mm_blend_epi16(hgfe, badc, 0xf0);
    }
#pragma GCC unroll 16
    for (int i = 0; i < 16; i++) {
#pragma GCC unroll 2
        for (int n = 0; n < count; n++) {
            __m128i next, *w = words[n];

            if (i < 4) {
                next = _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)blocks[n] + i), big_endian);
            } else {
                __m128i last = w[(i + 3) % 4];

                next = _mm_sha256msg1_epu32(w[i % 4], w[(i + 1) % 4]);
                next = _mm_add_epi32(next, _mm_alignr_epi8(last, w[(i + 2) % 4], 4));
                next = _mm_sha256msg2_epu32(next, last);
            }
            w[i % 4] = next;
            next = _mm_add_epi32(next, _mm_loadu_si128((const __m128i *)ROUND_CONSTANTS + i));
            hgdc[n] = _mm_sha256rnds2_epu32(hgdc[n], feba[n], next);
            feba[n] = _mm_sha256rnds2_epu32(feba[n], hgdc[n], _mm_shuffle_epi32(next, 0x0e));
        }
    }
#pragma GCC unroll 2
    for (int n = 0; n < count; n++) {
        __m128i abef = _mm_shuffle_epi32(_mm_add_epi32(feba[n], feba_in[n]), 0x1b);
        __m128i ghcd = _mm_shuffle_epi32(_mm_add_epi32(hgdc[n], hgdc_in[n]), 0xb1);

        _mm_storeu_si128((__m128i *)states[n], _mm_blend_epi16(abef, ghcd, 0xf0));
        _mm_storeu_si128((__m128i *)states[n] + 1, _mm_alignr_epi8(ghcd, abef, 8));
    }
}

WITH_SHA static void compress_x86(uint32_t state[8], const uint8_t *block)
{
    compress_together(1, &state, &block);
}

WITH_SHA static void compress_two_x86(uint32_t *const states[2], const uint8_t *const blocks[2])
{
    compress_together(2, states, blocks);
}

__attribute__((constructor)) static void choose_compress(void)
{
    unsigned a, b, c, d;

    if (__get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_SHA))
        compress = compress_x86, compress_two = compress_two_x86;
}
#endif

/* Hashes head || tail. The head is shorter than a block. `out` may overlap either. */
__attribute__((always_inline)) static inline void
sha256(const uint8_t *head, size_t head_bytes, const uint8_t *tail, size_t tail_bytes, uint8_t *out)
{
    uint32_t state[8];
    uint64_t bits = htobe64(8 * (uint64_t)(head_bytes + tail_bytes));
    uint8_t block[BLOCK_BYTES] = {0};
    size_t filled = head_bytes;

    memcpy(state, FIRST_STATE, sizeof(state));
    memcpy(block, head, head_bytes);
    if (filled + tail_bytes >= BLOCK_BYTES) {
        memcpy(block + filled, tail, BLOCK_BYTES - filled);
        tail += BLOCK_BYTES - filled;
        tail_bytes -= BLOCK_BYTES - filled;
        compress(state, block);
        for (; tail_bytes >= BLOCK_BYTES; tail += BLOCK_BYTES, tail_bytes -= BLOCK_BYTES)
            compress(state, tail);
        memset(block, 0, BLOCK_BYTES);
        filled = 0;
    }
    memcpy(block + filled, tail, tail_bytes);
    block[filled + tail_bytes] = 0x80;
    if (filled + tail_bytes >= BLOCK_BYTES - 8) {
        compress(state, block);
        memset(block, 0, BLOCK_BYTES);
    }
    memcpy(block + BLOCK_BYTES - sizeof(bits), &bits, sizeof(bits));
    compress(state, block);
    for (int i = 0; i < 8; i++)
        state[i] = htobe32(state[i]);
    memcpy(out, state, HASH_BYTES);
}
