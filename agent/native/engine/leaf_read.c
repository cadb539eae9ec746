// Reads leaves, which may come from anyone.
#include "read_1.h"
#include "read_2.h"

static void read_prefix(struct cursor *c) {
    unsigned code = fixed(c, 1), size = address_bytes(code);
    bool known = code <= 32 || code == OVERFLOW_LENGTH ||
                 (code >= IPV6_LENGTH_BASE && code <= IPV6_LENGTH_BASE + 128);
    if (!known || c->end - c->at < size || (size && code % 8 && (u8)(c->at[size - 1] << code % 8)))
        c->bad = true;
    else
        c->at += size;
}

// What both formats begin with.
static void read_path(struct cursor *c, struct reading *r) {
    const u8 *start = c->at;
    r->flags = fixed(c, 1);
    *r->leaf = (struct leaf){.direction = r->flags & 3};
    c->bad |= r->leaf->direction == 3;
    read_prefix(c);
    read_prefix(c);
    if (r->flags & HAS_SHAPE)
        c->bad |= !fixed(c, 4);
    r->leaf->key_size = c->at - start;
    if (r->flags & IS_APART)
        c->bad |= !(r->leaf->apart = fixed(c, 1));
}

// Returns 1 if a leaf is malformed. `data` has the `count` leaves end to end, in `size` bytes.
// `tick_us` is the HOP's period, and 0 in format 1.
int leaves_decode(const u8 *data, i64 size, const i64 *sizes, i64 count, i64 base_us, i64 tick_us,
                  struct leaf *leaves, struct columns *columns) {
    struct cursor c = {.end = data};
    i64 tick = tick_us ? tick_from_base(base_us, tick_us) : 0;
    for (i64 i = 0; i < count; i++) {
        struct reading r = {columns, leaves + i, i, 0, base_us, tick};
        c = (struct cursor){c.end, c.end + sizes[i], false};
        read_path(&c, &r);
        struct bit_reader b = {data, size, 8 * (c.at - data), 8 * (c.end - data), false};
        if (c.bad || !(tick_us ? read_format_2(b, &r) : read_format_1(&c, &r)))
            return 1;
    }
    return 0;
}
