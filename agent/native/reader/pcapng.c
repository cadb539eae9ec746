/* pcapng: sections of blocks, each section with its own byte order and interfaces. */
#include "packet.h"

#define BYTE_ORDER_MAGIC 0x1a2b3c4d
#define EMPTY_BLOCK_BYTES 12
#define RECEPTION_PROMISCUOUS 4

enum block_type {
    BLOCK_SECTION = 0x0a0d0d0a,
    BLOCK_INTERFACE = 1,
    BLOCK_OLD_PACKET = 2,
    BLOCK_SIMPLE_PACKET = 3,
    BLOCK_STATISTICS = 5,
    BLOCK_PACKET = 6,
};

enum option_code {
    PACKET_FLAGS = 2,
    PACKET_DROPS = 4,
    INTERFACE_RESOLUTION = 9,
    INTERFACE_OFFSET = 14,
    STATISTICS_INTERFACE_DROPS = 5,
    STATISTICS_SYSTEM_DROPS = 7,
};

struct body {
    const __u8 *data;
    __u64 size;
    int swapped;
};

int is_pcapng(__u32 magic)
{
    return magic == BLOCK_SECTION;
}

/* The value of an option of this size, or `otherwise`. The options start at `offset`. */
static __u64 option(struct body body, __u64 offset, __u32 code, __u32 size, __u64 otherwise)
{
    while (offset + 4 + size <= body.size) {
        const __u8 *at = body.data + offset;
        __u32 found = load16(at, body.swapped), length = load16(at + 2, body.swapped);
        if (!found)
            break;
        if (found == code && length == size)
            return size == 1   ? at[4]
                   : size == 4 ? load32(at + 4, body.swapped)
                               : load64(at + 4, body.swapped);
        offset += 4 + ((length + 3) & ~3U);
    }
    return otherwise;
}

static int read_interface(struct reader *reader, struct body body)
{
    if (body.size < 8 || reader->interface_count == MAX_INTERFACES)
        return 0;
    __u64 resolution = option(body, 8, INTERFACE_RESOLUTION, 1, 6), ticks_per_second = 1;
    for (__u64 power = 0; power < (resolution & 0x7f); power++)
        if (__builtin_mul_overflow(ticks_per_second, resolution & 0x80 ? 2 : 10, &ticks_per_second))
            return 0;
    reader->interfaces[reader->interface_count++] = (struct interface){
        .link_type = load16(body.data, body.swapped),
        .ns_per_tick = NS_PER_SECOND % ticks_per_second ? 0 : NS_PER_SECOND / ticks_per_second,
        .ticks_per_second = ticks_per_second,
        .offset_s = option(body, 8, INTERFACE_OFFSET, 8, 0),
        .snap_length = load32(body.data + 4, body.swapped),
    };
    if (NS_PER_SECOND / ticks_per_second > reader->coarsest_tick_ns)
        reader->coarsest_tick_ns = NS_PER_SECOND / ticks_per_second;
    return 1;
}

VPM_INLINE __s64 time_of(const struct interface *interface, __u64 ticks)
{
    __int128 ns = vpm_likely(interface->ns_per_tick)
                      ? (__int128)ticks * interface->ns_per_tick
                      : (__int128)ticks * NS_PER_SECOND / interface->ticks_per_second;
    ns += (__int128)interface->offset_s * NS_PER_SECOND;
    return ns < 0 ? 0 : ns > MAX_TIME_NS ? MAX_TIME_NS : ns;
}

VPM_INLINE __u32 mark_of_flags(__u32 flags)
{
    __u32 direction = (flags & MARK_DIRECTION) == MARK_DIRECTION ? 0 : flags & MARK_DIRECTION;
    return direction | ((flags >> 2 & 7) == RECEPTION_PROMISCUOUS ? MARK_OTHER_HOST : 0);
}

VPM_INLINE int read_packet(struct reader *reader, struct body body, int old)
{
    if (body.size < 20)
        return 0;
    const __u8 *at = body.data;
    __u32 index = old ? load16(at, body.swapped) : load32(at, body.swapped);
    __u64 ticks = (__u64)load32(at + 4, body.swapped) << 32 | load32(at + 8, body.swapped);
    __u64 captured = load32(at + 12, body.swapped), options = 20 + ((captured + 3) & ~3ULL);
    __u32 mark = 0;

    if (index >= reader->interface_count || options > body.size)
        return 0;
    if (options < body.size) {
        mark = mark_of_flags(option(body, options, PACKET_FLAGS, 4, 0));
        if (!old && option(body, options, PACKET_DROPS, 8, 0))
            reader->gap |= GAP_DROPS;
    }
    const struct interface *interface = &reader->interfaces[index];
    reader->last_time_ns = time_of(interface, ticks);
    struct sighting seen = {.time_ns = reader->last_time_ns, .mark = mark, .interface = index};
    add_frame_quickly(reader, interface->link_type, at + 20, captured,
                      load32(at + 16, body.swapped), seen);
    return 1;
}

/* Such a block has no time. Its packet is counted, and without a digest is never a sample. */
static int read_simple_packet(struct reader *reader, struct body body)
{
    if (body.size < 4 || !reader->interface_count)
        return 0;
    __u64 length = load32(body.data, body.swapped), snap = reader->interfaces[0].snap_length;
    __u64 captured = snap && snap < length ? snap : length, first = reader->count;

    if (captured > body.size - 4)
        return 0;
    reader->counters.frames++;
    add_frame(reader, reader->interfaces[0].link_type, body.data + 4, captured, length,
              (struct sighting){.time_ns = reader->last_time_ns, .mark = GAP_TIMESTAMP});
    for (; first < reader->count; first++, reader->counters.no_time++)
        reader->records[first].digest = 0;
    return 1;
}

static int read_statistics(struct reader *reader, struct body body)
{
    if (body.size < 12 || load32(body.data, body.swapped) >= reader->interface_count)
        return 0;
    struct interface *interface = &reader->interfaces[load32(body.data, body.swapped)];
    __u64 drops = option(body, 12, STATISTICS_INTERFACE_DROPS, 8, 0) +
                  option(body, 12, STATISTICS_SYSTEM_DROPS, 8, 0);
    if (drops > interface->drops) {
        reader->counters.drops += drops - interface->drops;
        interface->drops = drops;
    }
    return 1;
}

VPM_INLINE int read_block(struct reader *reader, __u32 type, struct body body)
{
    switch (type) {
    case BLOCK_PACKET:
    case BLOCK_OLD_PACKET:
        return read_packet(reader, body, type == BLOCK_OLD_PACKET);
    case BLOCK_SECTION:
        reader->interface_count = 0;
        return body.size >= 16 && load16(body.data + 4, body.swapped) == 1;
    case BLOCK_INTERFACE:
        return read_interface(reader, body);
    case BLOCK_SIMPLE_PACKET:
        return read_simple_packet(reader, body);
    case BLOCK_STATISTICS:
        return read_statistics(reader, body);
    }
    return 1;
}

static __u64 damaged(struct reader *reader, __u64 used)
{
    reader->status = STATUS_DAMAGED;
    return used;
}

__u64 read_pcapng(struct reader *restrict reader, const __u8 *data, __u64 size)
{
    __u64 used = 0;

    while (size - used >= EMPTY_BLOCK_BYTES && reader->count < reader->limit) {
        const __u8 *at = data + used;
        if (vpm_unlikely(is_pcapng(load32(at, 0)))) {
            reader->swapped = load32(at + 8, 0) != BYTE_ORDER_MAGIC;
            if (load32(at + 8, reader->swapped) != BYTE_ORDER_MAGIC)
                return damaged(reader, used);
        }
        int swapped = reader->swapped;
        __u32 type = load32(at, swapped), length = load32(at + 4, swapped);

        if (vpm_unlikely(length < EMPTY_BLOCK_BYTES || length % 4))
            return damaged(reader, used);
        if (vpm_unlikely(length > MAX_BLOCK_BYTES)) {
            /* Name lists, key logs and custom blocks may be of any size. */
            if ((type <= BLOCK_PACKET && type != 4) || type == BLOCK_SECTION)
                return damaged(reader, used);
            reader->skip = length;
            break;
        }
        if (size - used < length)
            break;
        struct body body = {at + 8, length - EMPTY_BLOCK_BYTES, swapped};
        if (load32(at + length - 4, swapped) != length || !read_block(reader, type, body))
            return damaged(reader, used);
        used += length;
    }
    return used;
}
