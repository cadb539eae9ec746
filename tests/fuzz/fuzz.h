/* What the fuzz targets share. */
#pragma once

#include <assert.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Every buffer is on the heap and has no byte to spare, so that the sanitizer sees any overrun. */
static inline void *exact_copy(const void *data, size_t size)
{
    return memcpy(malloc(size), data, size);
}

struct input {
    const uint8_t *at;
    size_t left;
};

/* A little-endian number. Past the input's end its bytes are 0. */
static inline uint64_t take_number(struct input *input, size_t bytes)
{
    uint64_t value = 0;

    bytes = bytes < input->left ? bytes : input->left;
    memcpy(&value, input->at, bytes);
    input->at += bytes;
    input->left -= bytes;
    return value;
}
