// Turns the waiting receipts into one leaf for each path (docs/reference/receipts.md).
#include "bits.h"
#include "seal.h"

// The most bytes that each part can take, in either format. An id may be an edge's time.
enum { LEAF_BYTES = 136, AGGREGATE_BYTES = 176, SAMPLE_BYTES = 24, SPAN_BYTES = 40, ID_BYTES = 8 };

// Up to this many, sorting by insertion is quicker.
enum { FEW_SAMPLES = 64 };

struct chains { VECTOR(u32) first, next; };
#define CHAIN(e, vector) ({ \
    struct chains chains = {0}; \
    RESERVE(chains.next, (vector).size + 1); \
    if ((vector).size) { \
        RESERVE(chains.first, (e)->paths.size); \
        for (size_t i = 0; i < (e)->reporting.size; i++) \
            chains.first.at[(e)->reporting.at[i]] = 0; \
    } \
    for (size_t i = (vector).size; i; i--) { \
        chains.next.at[i] = chains.first.at[(vector).at[i - 1].owner]; \
        chains.first.at[(vector).at[i - 1].owner] = i; \
    } \
    chains; })

static inline struct chain chain_of(const struct chains *chains, u32 slot) {
    return (struct chain){chains->first.at ? chains->first.at[slot] : 0, chains->next.at};
}

static int earlier_first(const void *a, const void *b) {
    const struct sample *x = a, *y = b;
    return x->time != y->time ? (x->time > y->time ? 1 : -1) : (x->id > y->id) - (x->id < y->id);
}

static void sort_samples(struct sample *at, size_t size) {
    if (size > FEW_SAMPLES)
        return qsort(at, size, sizeof *at, earlier_first);
    for (size_t i = 1, j; i < size; i++) {
        struct sample moving = at[i];
        for (j = i; j && earlier_first(&at[j - 1], &moving) > 0; j--)
            at[j] = at[j - 1];
        at[j] = moving;
    }
}

static void gather_samples(struct engine *e, struct chain chain) {
    // Packets that waited for a marker were listed after later ones.
    bool in_order = true;
    e->of_path.size = 0;
    EACH(item, chain) {
        const struct sample *s = &e->samples.at[item - 1];
        in_order &= !e->of_path.size || e->of_path.at[e->of_path.size - 1].time <= s->time;
        PUSH(e->of_path, *s);
    }
    if (!in_order)
        sort_samples(e->of_path.at, e->of_path.size);
}

static u8 *write_prefix(u8 *out, const struct prefix *prefix) {
    *out++ = prefix->length_code;
    return bytes(out, prefix->address, address_bytes(prefix->length_code));
}

static u8 *write_leaf(struct engine *e, u8 *out, const struct prefix *src, const struct parts *parts) {
    u8 flags = (parts->aggregates.first ? HAS_AGGREGATES : 0) | (parts->sample_count ? HAS_SAMPLES : 0) |
               (parts->thinned.first || parts->edges.first ? HAS_EXTRAS : 0) |
               (parts->listed.first || parts->doubts.first ? HAS_TICKS_OR_DOUBTS : 0);
    if (!flags && e->settings.tick)
        return out;
    const struct prefix *dst = src + 1;
    u32 shape = src->shape + dst->shape * 0x9E3779B1u;
    *out++ = flags | e->settings.direction | (shape ? HAS_SHAPE : 0) | (e->settings.apart ? IS_APART : 0);
    out = bytes(write_prefix(write_prefix(out, src), dst), &shape, shape ? 4 : 0);
    if (e->settings.apart)
        *out++ = e->settings.apart;
    return e->settings.tick ? write_format_2(e, out, parts) : write_format_1(e, out, parts);
}

// The number of paths with something to report and, given room, their codes.
i64 engine_reporting(const struct engine *e, u64 *codes) {
    for (size_t i = 0; codes && i < e->reporting.size; i++) {
        codes[2 * i] = e->keys.at[e->reporting.at[i]].src;
        codes[2 * i + 1] = e->keys.at[e->reporting.at[i]].dst;
    }
    return e->reporting.size;
}

// Takes the prefixes of those codes. Writes the leaves end to end, and fills in where each ends.
// A path whose samples all wait for a marker gets no bytes.
void engine_seal(struct engine *e, const struct prefix *prefixes, i64 base, i64 *ends) {
    struct chains all[] = {CHAIN(e, e->aggregates), CHAIN(e, e->thinned), CHAIN(e, e->edges),
                           CHAIN(e, e->listed), CHAIN(e, e->doubts), CHAIN(e, e->samples)};
    RENEW(e->output, LEAF_BYTES * e->reporting.size + AGGREGATE_BYTES * e->aggregates.size +
                         SAMPLE_BYTES * e->samples.size + ID_BYTES * e->ids.size +
                         SPAN_BYTES * (e->thinned.size + e->listed.size + e->doubts.size));
    u8 *out = e->output.at;
    i64 tick = e->settings.tick ? tick_from_base(base, e->settings.tick) : 0;
    for (size_t i = 0; i < e->reporting.size; i++) {
        u32 slot = e->reporting.at[i];
        gather_samples(e, chain_of(all + 5, slot));
        struct parts parts = {chain_of(all, slot), chain_of(all + 1, slot), chain_of(all + 2, slot),
                              chain_of(all + 3, slot), chain_of(all + 4, slot),
                              e->of_path.at, e->of_path.size, base, tick};
        out = write_leaf(e, out, &prefixes[2 * i], &parts);
        ends[i] = out - e->output.at;
        e->paths.at[slot].reported = false;
    }
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) {
        free(all[i].first.at);
        free(all[i].next.at);
    }
    e->output.size = out - e->output.at;
    e->thinned.size = e->edges.size = 0;
    e->doubts.size = e->reporting.size = e->cuts = e->totals.pending_bytes = 0;
    paths_expire(e);
    // The caller's copies of the leaves take the place of these.
    EMPTY(e->aggregates);
    EMPTY(e->samples);
    EMPTY(e->listed);
    EMPTY(e->ids);
}

// Copies those leaves to `out` in the given order. `starts` is a 0 and then their ends.
void engine_take_leaves(struct engine *e, const i64 *starts, const u32 *order, i64 count, u8 *out) {
    for (const u32 *leaf = order; leaf < order + count; leaf++)
        out = bytes(out, e->output.at + starts[*leaf], starts[*leaf + 1] - starts[*leaf]);
    EMPTY(e->output);
}
