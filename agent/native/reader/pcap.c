/* The classic format: one file header, then a short header before each frame. */
#include "packet.h"

#define FILE_HEADER_BYTES 24
#define MAGIC_MICROSECONDS 0xa1b2c3d4
#define MAGIC_NANOSECONDS 0xa1b23c4d
/* Some embedded routers still write this variant, with 8 more bytes before each frame. */
#define MAGIC_MODIFIED 0xa1b2cd34

static int is_magic(__u32 magic)
{
    return magic == MAGIC_MICROSECONDS || magic == MAGIC_NANOSECONDS || magic == MAGIC_MODIFIED;
}

int is_pcap(__u32 magic)
{
    return is_magic(magic) || is_magic(__builtin_bswap32(magic));
}

static void read_file_header(struct reader *reader, const __u8 *data)
{
    reader->swapped = !is_magic(load32(data, 0));
    __u32 magic = load32(data, reader->swapped);
    /* The upper half describes the frame check sequence. */
    __u32 link_type = load32(data + 20, reader->swapped) & 0xffff;

    reader->header_bytes = magic == MAGIC_MODIFIED ? 24 : 16;
    reader->interfaces[0] = (struct interface){
        .link_type = link_type, .ns_per_tick = magic == MAGIC_NANOSECONDS ? 1 : 1000};
    reader->interface_count = 1;
    if (!knows_link_type(link_type)) {
        reader->other_link_type = link_type;
        reader->status = STATUS_LINK_TYPE;
    }
}

/* Files that were joined with cat have a header in the middle too. Read as a time, a magic number
 * is a possible one, so the version after it must fit as well. */
static int is_file_header(const __u8 *at)
{
    int swapped = !is_magic(load32(at, 0));
    return is_pcap(load32(at, 0)) && load16(at + 4, swapped) == 2 && load16(at + 6, swapped) == 4;
}

VPM_INLINE __u64 read_frames(struct reader *restrict reader, const __u8 *data, __u64 size,
                             int swapped, __u64 header, __u32 link_type)
{
    const __u64 ns_per_tick = reader->interfaces[0].ns_per_tick;
    const __u8 *at = data, *end = data + size;

    while ((__u64)(end - at) >= header && reader->count < reader->limit) {
        __u32 seconds = load32(at, swapped), ticks = load32(at + 4, swapped);
        __u32 captured = load32(at + 8, swapped), length = load32(at + 12, swapped);

        if (vpm_unlikely(!captured || captured > MAX_BLOCK_BYTES)) {
            /* Where a frame's header has its size, a file's has a time zone of 0. */
            if (is_file_header(at))
                break;
            /* A crash can leave a file with a tail of zeros. */
            if (captured || !(length | seconds)) {
                reader->status = STATUS_DAMAGED;
                break;
            }
        }
        if ((__u64)(end - at) < header + captured)
            break;
        struct sighting seen = {.time_ns = seconds * NS_PER_SECOND + ticks * ns_per_tick};
        add_frame_quickly(reader, link_type, at + header, captured, length, seen);
        at += header + captured;
    }
    return at - data;
}

__u64 read_pcap(struct reader *reader, const __u8 *data, __u64 size)
{
    __u32 link_type = reader->interfaces[0].link_type;

    if (!reader->interface_count || (size >= 8 && is_file_header(data))) {
        if (size < FILE_HEADER_BYTES)
            return 0;
        read_file_header(reader, data);
        return FILE_HEADER_BYTES;
    }
    /* The commonest kind of file gets loops of its own. */
    if (!reader->swapped && reader->header_bytes == 16 && link_type == LINK_ETHERNET) {
        __u64 used = read_in_vectors(reader, data, size);
        return used + read_frames(reader, data + used, size - used, 0, 16, LINK_ETHERNET);
    }
    return read_frames(reader, data, size, reader->swapped, reader->header_bytes, link_type);
}
