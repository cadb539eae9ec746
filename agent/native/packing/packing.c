// Parts leaves into columns that compress well, and joins them again. The paths of sorted leaves
// have much in common, and the rest of a leaf has nothing. vpm/store/packing.py is the only caller.
#include <string.h>

#include "../engine/leaf.h"

// A leaf's head is its flags and its path. What follows is its body.
enum { MAX_HEAD = 39, LONG_BODY = 255 };

struct column { u8 *at, *end; };
// The first five have a byte for each leaf.
struct packed { struct column flags, heads, shared, steps, sizes, fresh, long_sizes, bodies; };

static inline void append(struct column *column, const void *from, size_t size) {
    column->at = (u8 *)memcpy(column->at, from, size) + size;
}

// Any size from 2 to the leaf's own would do for a head.
static size_t head_size(const u8 *leaf, size_t size) {
    size_t head = 2 + address_bytes(leaf[1]);
    if (head < size)
        head += 1 + address_bytes(leaf[head]) + (leaf[0] & HAS_SHAPE ? 4 : 0);
    return head <= size && head <= MAX_HEAD ? head : 2;
}

// Each leaf has 2 bytes or more. `fresh` and `bodies` need room for them all.
void leaves_pack(const u8 *leaf, const i64 *sizes, size_t count, struct packed *to) {
    u8 previous[MAX_HEAD] = {0};
    for (size_t i = 0; i < count; leaf += sizes[i++]) {
        size_t head = head_size(leaf, sizes[i]), shared = 1;
        u32 body = sizes[i] - head;
        while (shared < head - 1 && leaf[shared] == previous[shared])
            shared++;
        *to->flags.at++ = leaf[0];
        *to->heads.at++ = head;
        *to->shared.at++ = shared;
        *to->steps.at++ = leaf[shared] - previous[shared];
        *to->sizes.at++ = body < LONG_BODY ? body : LONG_BODY;
        append(&to->fresh, leaf + shared + 1, head - shared - 1);
        if (body >= LONG_BODY)
            append(&to->long_sizes, &(u32){__builtin_bswap32(body)}, 4);
        append(&to->bodies, leaf + head, body);
        memcpy(previous, leaf, head);
    }
}

// Returns 0 if the column has too few bytes left.
static inline int consume(struct column *column, void *to, size_t size) {
    if ((size_t)(column->end - column->at) < size)
        return 0;
    memcpy(to, column->at, size);
    column->at += size;
    return 1;
}

// Takes a peer's columns, and writes the leaves end to end. `out` needs room for the heads and the
// bodies. Returns 1 if the columns were used up exactly.
int leaves_unpack(struct packed *from, size_t count, u8 *out, i64 *sizes) {
    u8 head[MAX_HEAD] = {0};
    for (size_t i = 0; i < count; i++) {
        size_t size = from->heads.at[i], shared = from->shared.at[i];
        u32 body = __builtin_bswap32(from->sizes.at[i]);
        if (!shared || shared >= size || size > MAX_HEAD ||
            !consume(&from->fresh, head + shared + 1, size - shared - 1) ||
            (from->sizes.at[i] == LONG_BODY && !consume(&from->long_sizes, &body, 4)))
            return 0;
        body = __builtin_bswap32(body);
        head[0] = from->flags.at[i];
        head[shared] += from->steps.at[i];
        memcpy(out, head, size);
        if (!consume(&from->bodies, out + size, body))
            return 0;
        out += sizes[i] = size + body;
    }
    return from->fresh.at == from->fresh.end && from->long_sizes.at == from->long_sizes.end &&
           from->bodies.at == from->bodies.end;
}
