/* Finds packets that were captured twice. vpm/capture/native.py mirrors the struct's start. */
#include "reader.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define SLOT_BITS 13
#define SLOTS (1 << SLOT_BITS)
#define SETS 4096
#define WAYS 4
/* A packet may wait in a queue between two sightings. */
#define COPY_WINDOW_NS (100 * 1000000LL)
/* Where the frames are equal too, a later one is more likely a retransmission. */
#define REPEAT_WINDOW_NS (10 * 1000000LL)

typedef __u32 ways __attribute__((vector_size(4 * WAYS), aligned(4)));

/* Each way in the place of the next, and 0 in the first. */
#ifdef __clang__
#define MOVED_ON(set) __builtin_shufflevector(set, (ways){0}, 4, 0, 1, 2)
#else
#define MOVED_ON(set) __builtin_shuffle((ways){0}, set, (ways){3, 4, 5, 6})
#endif

struct sighted {
    __u64 digest;
    __s64 time_ns;
    struct place place;
    __u32 mark;
};

struct copies {
    __u64 in_pairs; /* the user says that the capture holds packets twice */
    __u64 mirror;   /* directions come from the router's MAC, which all its ports may share */
    __u64 dropped, next;
    /* Each is the top of a digest and a slot of `recent`, newest first. */
    ways sets[SETS];
    struct sighted recent[SLOTS];
};

const __u64 vpm_copies_bytes = sizeof(struct copies);

/* The marks that `now` gains from an earlier sighting of its digest. */
static __u32 compare(const struct copies *copies, struct sighted *before, const struct sighted *now)
{
    __s64 apart_ns = __builtin_llabs(now->time_ns - before->time_ns);
    int same_way = !((before->mark ^ now->mark) & (MARK_DIRECTION | MARK_OTHER_HOST));
    int nameless = now->place.interface == ANY_INTERFACE;
    /* A router's own packets are taken out of the counts, however often they come. */
    __u32 doubt = now->mark & MARK_OWN ? 0 : DOUBT_REPEATS;

    if (apart_ns > COPY_WINDOW_NS)
        return 0;
    if (before->place.interface != now->place.interface)
        return DOUBT_INTERFACES | (same_way ? MARK_NO_PACKET : 0);
    /* A router may send a packet back by the interface that it came from. */
    if (!same_way)
        return nameless ? DOUBT_INTERFACES : copies->mirror ? DOUBT_COPIES : 0;
    if (copies->in_pairs) {
        /* A third sighting counts, since the packet may really have come twice. */
        if (before->mark & MARK_NO_PACKET)
            return doubt;
        before->mark |= MARK_NO_PACKET;
        return MARK_NO_PACKET;
    }
    if (before->place.link_hash != now->place.link_hash)
        return DOUBT_COPIES;
    if (apart_ns > REPEAT_WINDOW_NS)
        return doubt;
    return nameless ? DOUBT_INTERFACES : MARK_REPEAT | doubt;
}

static __u32 look_back(struct copies *copies, ways set, __u32 top, const struct sighted *now)
{
    for (int way = 0; way < WAYS; way++) {
        struct sighted *before = &copies->recent[set[way] % SLOTS];
        if (set[way] >> SLOT_BITS == top && before->digest == now->digest)
            return compare(copies, before, now);
    }
    return 0;
}

VPM_INLINE int any_way(ways chosen)
{
#ifdef __SSE2__
    return _mm_movemask_epi8((__m128i)chosen);
#else
    return chosen[0] | chosen[1] | chosen[2] | chosen[3];
#endif
}

/* Returns all the marks together. */
__u32 vpm_mark_copies(struct copies *restrict copies, const struct record *restrict records,
                      __u32 *restrict marks, const struct place *restrict places, __u64 count)
{
    __u64 next = copies->next;
    __u32 present = 0;

    for (__u64 index = 0; index < count; index++) {
        __u64 digest = records[index].digest;
        __u32 mark = marks[index];

        present |= mark;
        if (vpm_unlikely(!digest || mark & (MARK_LOCAL | MARK_FOREIGN)))
            continue;
        ways *set = &copies->sets[digest % SETS], held = *set;
        __u32 top = digest >> (32 + SLOT_BITS), slot = next % SLOTS;

        if (vpm_unlikely(any_way((ways)(held >> SLOT_BITS == top)))) {
            struct sighted now = {digest, records[index].time_ns, places[index], mark};
            present |= marks[index] |= look_back(copies, held, top, &now);
            if (marks[index] & MARK_NO_PACKET) {
                copies->dropped++;
                continue;
            }
        }
        next++;
        copies->recent[slot] = (struct sighted){digest, records[index].time_ns, places[index], mark};
        *set = MOVED_ON(held) | (ways){top << SLOT_BITS | slot};
    }
    copies->next = next;
    return present;
}
