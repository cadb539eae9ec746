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
static void *with_huge_pages(u8 *items) {
    size_t into_page = (uintptr_t)items % getpagesize();
    if (items)
        madvise(items - into_page, into_page + malloc_usable_size(items), MADV_HUGEPAGE);
    return items;
}

static void *reallocate(void *old, size_t old_bytes, size_t bytes) {
    if (bytes < HUGE_PAGE / 2)
        return realloc(old, bytes);
    // Past the first mapping alignment matters little, and realloc moves pages without copying them.
    if (old_bytes > MAPPED_BYTES)
        return with_huge_pages(realloc(old, bytes));
    void *fresh = with_huge_pages(bytes > MAPPED_BYTES ? malloc(bytes) : aligned_alloc(HUGE_PAGE, MAPPED_BYTES));
    if (fresh && old) {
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
    uintptr_t page = getpagesize(), from = ((uintptr_t)items + page - 1) / page * page;
    uintptr_t to = ((uintptr_t)items + room_bytes) / page * page;
    if (used_bytes >= HUGE_PAGE)
        madvise((void *)from, to - from, MADV_DONTNEED);
}
