// The memory of vectors.
#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "engine.h"

#define HUGE_PAGE (2UL << 20)
// From this size on, malloc always maps fresh memory, which costs nothing until it is written.
#define MAPPED_BYTES (32UL << 20)

// Packets are scattered over the large vectors, and with small pages each would miss the TLB.
static void *reallocate(void *old, size_t old_bytes, size_t bytes) {
    if (bytes < MAPPED_BYTES - HUGE_PAGE)
        return realloc(old, bytes);
    // Past the first mapping alignment matters little, and realloc moves pages without copying them.
    bool moved = old_bytes > MAPPED_BYTES;
    u8 *fresh = moved ? realloc(old, bytes) : bytes > MAPPED_BYTES ? malloc(bytes) : aligned_alloc(HUGE_PAGE, MAPPED_BYTES);
    if (!fresh)
        return NULL;
    size_t into_page = (uintptr_t)fresh % getpagesize();
    madvise(fresh - into_page, into_page + (bytes > MAPPED_BYTES ? malloc_usable_size(fresh) : MAPPED_BYTES), MADV_HUGEPAGE);
    if (!moved && old) {
        memcpy(fresh, old, old_bytes);
        free(old);
    }
    return fresh;
}

void grow(void **items, size_t *room, size_t wanted, size_t item_size) {
    size_t old_bytes = *room * item_size;
    *room = MAX(wanted + wanted / 8, *room + *room / 2);
    if (*room * item_size >= HUGE_PAGE / 2)
        *room = MAX(*room, MAPPED_BYTES / item_size);
    if (!(*items = reallocate(*items, old_bytes, *room * item_size))) {
        fputs("vpm: out of memory; lower --max-paths, or give the agent more\n", stderr);
        _Exit(2);
    }
}

void give_back(void *items, size_t used_bytes, size_t room_bytes) {
    uintptr_t page = getpagesize(), from = ((uintptr_t)items + used_bytes + page - 1) / page * page;
    uintptr_t to = ((uintptr_t)items + room_bytes) / page * page;
    if (from + HUGE_PAGE <= to)
        madvise((void *)from, to - from, MADV_DONTNEED);
}
