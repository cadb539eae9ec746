// Reads the body of a format 1 leaf.
#pragma once
#include "read.h"

struct cursor { const u8 *at, *end; bool bad; };

static inline u64 fixed(struct cursor *c, int size) {
    u64 value = 0;
    if (c->end - c->at < size) {
        c->bad = true;
        return 0;
    }
    memcpy(&value, c->at, size);
    c->at += size;
    return value;
}

static inline i64 number(struct cursor *c, i64 limit) {
    i64 value = 0;
    for (int shift = 0; shift < 56 && c->at < c->end; shift += 7) {
        u8 byte = *c->at++;
        value |= (i64)(byte & 0x7F) << shift;
        if (byte < 0x80 && value <= limit)
            return value;
        if (byte < 0x80)
            break;
    }
    c->bad = true;
    return 0;
}

static i64 offset(struct cursor *c) {
    i64 value = number(c, 2 * MAX_OFFSET_US);
    return value >> 1 ^ -(value & 1);
}

static void read_ids(struct cursor *c, struct columns *to, i64 count) {
    if ((c->end - c->at) / 4 < count) {
        c->bad = true;
        return;
    }
    if (count && to->ids.size + count <= to->ids.room)
        memcpy(to->ids.at + to->ids.size, c->at, count * 4);
    c->at += count * 4;
    to->ids.size += count;
}

static void read_aggregate(struct cursor *c, const struct reading *r, i64 leaf_first_id) {
    struct aggregate a = {.owner = r->owner};
    a.flags = fixed(c, 1);
    a.packets = number(c, MAX_PACKETS);
    a.first = fixed(c, 6);
    a.last = fixed(c, 6);
    a.first_time = to_ns(r, offset(c));
    a.last_time = a.first_time + number(c, MAX_OFFSET_US) * 1000;
    a.id_sum = fixed(c, 4);
    for (unsigned mask = fixed(c, 2); mask; mask &= mask - 1)
        a.sketch[__builtin_ctz(mask)] = number(c, 0xFFFF);
    c->bad |= a.flags >= AT_TICK;
    if ((a.flags & END_MASK) == END_CUT) {
        a.cut = fixed(c, 6);
        a.cut_time = a.last_time + offset(c) * 1000;
        a.before = number(c, MAX_WINDOW);
        a.after = number(c, MAX_WINDOW);
        i64 size = a.before + 1 + a.after, listed = r->to->ids.size - leaf_first_id;
        i64 shared = number(c, size < listed ? size : listed);
        a.window = r->to->ids.size - shared;
        read_ids(c, r->to, size - shared);
    }
    APPEND(r->to->aggregates, a);
}

static void read_samples(struct cursor *c, const struct reading *r) {
    i64 count = number(c, c->end - c->at), time = offset(c);
    while (count-- && !c->bad) {
        i64 step = number(c, MAX_OFFSET_US);
        u64 id = fixed(c, 6);
        time += step >> FORMAT_1_FLAG_BITS;
        c->bad |= time > MAX_OFFSET_US;
        APPEND(r->to->samples,
               (struct sample){id, to_ns(r, time), r->owner, step % (1 << FORMAT_1_FLAG_BITS)});
    }
}

// Its ids are followed by their times, in microseconds from the first one's.
static struct edge read_edge(struct cursor *c, const struct reading *r) {
    struct edge edge = {.start = r->to->ids.size, .size = number(c, MAX_WINDOW)};
    if (edge.size)
        edge.time_ns = to_ns(r, offset(c));
    read_ids(c, r->to, edge.size);
    for (i64 i = 0, time = 0; i < edge.size && !c->bad; i++) {
        time += i ? number(c, UINT32_MAX - time) : 0;
        APPEND(r->to->ids, time);
    }
    return edge;
}

static void read_extras(struct cursor *c, const struct reading *r) {
    for (i64 count = number(c, c->end - c->at); count-- && !c->bad;) {
        i64 start = offset(c), end = start + number(c, MAX_OFFSET_US);
        APPEND(r->to->spans, (struct span){to_ns(r, start), to_ns(r, end), r->owner, 0});
    }
    r->leaf->head = read_edge(c, r);
    r->leaf->tail = read_edge(c, r);
}

static bool read_format_1(struct cursor *c, const struct reading *r) {
    i64 first_id = r->to->ids.size;
    if (r->flags & HAS_AGGREGATES)
        for (i64 count = number(c, c->end - c->at); count-- && !c->bad;)
            read_aggregate(c, r, first_id);
    if (r->flags & HAS_SAMPLES)
        read_samples(c, r);
    if (r->flags & HAS_EXTRAS)
        read_extras(c, r);
    return !c->bad && c->at == c->end && r->flags < HAS_TICKS_OR_DOUBTS;
}
