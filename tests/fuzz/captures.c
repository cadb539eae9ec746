/* A capture file, taken through the reader, the search for copies and the timeline, as
 * vpm/capture/files.py does. The input is `struct settings`, and then the file. */
#include "fuzz.h"

/* For the struct, which only that file knows. */
#define vpm_follow follow
#include "reader/timeline.c"

#define LARGEST_CHUNK 256
#define ROOM (LARGEST_CHUNK + MAX_SEGMENTS)

struct settings {
    __u8 flags, unwrap, chunk;
    __u16 mtu;
    /* The file comes in two reads, and this many bytes in the first. */
    __u16 first_read;
} __attribute__((packed));

enum { TABLE = 1, OWN = 2, MACS = 4, CHOSEN = 8, LITERAL = 16, VERSION_2 = 32, IN_PAIRS = 64 };

extern const __u64 vpm_copies_bytes;
__u64 vpm_read(struct reader *reader, const __u8 *data, __u64 size);
__u32 vpm_mark_copies(void *copies, const struct record *records, __u32 *marks,
                      const struct place *places, __u64 count);

static struct reader reader;
static struct timeline line;
static __u64 *copies;
static __u8 *ipv4_lengths;

/* Inside the file, a read past a frame's end would go unseen. The linker sends frames here. */
__typeof__(add_frame) __real_add_frame;
void __wrap_add_frame(struct reader *into, __u32 link_type, const __u8 *data, __u32 captured,
                      __u32 length, struct sighting seen)
{
    __u8 *frame = exact_copy(data, captured);

    __real_add_frame(into, link_type, frame, captured, length, seen);
    free(frame);
}

static void set_up(struct settings settings)
{
    /* Code 1 from 198.18.0.0, or from 2001:db8::, up to the address after the next. */
    static const struct range ipv4[] = {{0}, {0xc6120000ULL << 32, 0, 1}, {0xc6120002ULL << 32}};
    static const struct range ipv6[] = {{0}, {0x20010db8ULL << 32, 0, 1}, {0x20010db8ULL << 32, 2}};
    static const __u64 router_mac[] = {0x010100000002}, interface[] = {1};
    static struct record records[ROOM];
    static struct place places[ROOM];
    static __u32 marks[ROOM];
    /* The output ends where these arrays do. */
    __u64 spare = LARGEST_CHUNK - 1 - settings.chunk;

    if (!copies) {
        copies = malloc(vpm_copies_bytes);
        ipv4_lengths = memset(malloc(1 << 24), 16, 1 << 24);
        ipv4_lengths[0xc61200] = 0xff;
    }
    memset(copies, 0, vpm_copies_bytes);
    copies[0] = !!(settings.flags & IN_PAIRS);
    line = (struct timeline){.disorder_ns = NS_PER_SECOND, .silence_ns = 3600 * NS_PER_SECOND};

    memset(&reader, 0, sizeof reader);
    reader.records = records + spare;
    reader.marks = marks + spare;
    reader.places = places + spare;
    reader.limit = settings.chunk + 1;
    reader.mtu = settings.mtu < 576 ? 0 : settings.mtu;
    reader.unwrap = settings.unwrap <= WRAPPER_GENEVE ? settings.unwrap : WRAPPER_NONE;
    reader.literal = !!(settings.flags & LITERAL);
    reader.digest_version = settings.flags & VERSION_2 ? 2 : 1;
    reader.router_macs = (struct numbers){router_mac, !!(settings.flags & MACS)};
    reader.chosen_interfaces = (struct numbers){interface, !!(settings.flags & CHOSEN)};
    if (settings.flags & TABLE) {
        reader.ipv4_lengths = ipv4_lengths;
        reader.long_ipv4 = (struct ranges){ipv4, 3};
        reader.ipv6 = (struct ranges){ipv6, 3};
    }
    if (settings.flags & OWN) {
        reader.own_ipv4 = (struct ranges){ipv4, 3};
        reader.own_ipv6 = (struct ranges){ipv6, 3};
    }
}

static void take_records(void)
{
    __u64 count = reader.count;

    for (__u64 index = 0; index < count; index++)
        assert(0 <= reader.records[index].time_ns && reader.records[index].time_ns <= MAX_TIME_NS);
    vpm_mark_copies(copies, reader.records, reader.marks, reader.places, count);
    for (__u64 at = 0; at < count;) {
        if (!line.newest_ns || line.jumped)
            line.earliest_ns = line.newest_ns = reader.records[at].time_ns;
        line.may_jump = at % 4 != 3;
        __u64 taken = follow(&line, reader.records + at, reader.marks + at, count - at, count - at);
        /* Or Python would ask again for ever. */
        assert(taken || line.jumped);
        at += taken;
    }
    reader.count = 0;
}

/* Returns how many bytes the reader used. */
static size_t read_bytes(const __u8 *data, size_t size)
{
    __u8 *held = exact_copy(data, size);
    size_t used = vpm_read(&reader, held, size);

    while (reader.count >= reader.limit) {
        take_records();
        used += vpm_read(&reader, held + used, size - used);
    }
    assert(used <= size);
    free(held);
    return used;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct settings settings;

    if (size < sizeof settings)
        return 0;
    memcpy(&settings, data, sizeof settings);
    data += sizeof settings;
    size -= sizeof settings;
    set_up(settings);
    size_t used = read_bytes(data, settings.first_read < size ? settings.first_read : size);
    read_bytes(data + used, size - used);
    take_records();
    return 0;
}
