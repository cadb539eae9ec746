/* The entry point for capture files. */
#include "packet.h"


const __u64 vpm_reader_bytes = sizeof(struct reader);

#if defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

/* The IPv4 arm of vpm_digest, without the branches that keep it from becoming vector
 * instructions. A test holds the two equal. */
FOR_EACH_PROCESSOR static void digest_all(struct vpm_key key, const struct unhashed *restrict from,
                                          __u64 *restrict digests)
{
    for (int slot = 0; slot < UNHASHED; slot++) {
        struct vpm_siphash hash = vpm_siphash_start(key);
        vpm_siphash_add(&hash, from->addresses[slot]);
        for (int word = 0; word < VPM_HEAD_WORDS; word++)
            vpm_siphash_add(&hash, from->head[word][slot]);
        __u64 digest = vpm_siphash_finish(&hash, from->tail[slot], 47);
        digests[slot] = digest + !digest;
    }
}

void hash_unhashed(struct reader *reader)
{
    struct unhashed *unhashed = reader->unhashed;
    struct record *records = reader->records;
    __u64 digests[UNHASHED], count = unhashed->count;

    digest_all(reader->key, unhashed, digests);
    for (__u64 slot = 0; slot < count; slot++)
        records[unhashed->record[slot]].digest = digests[slot];
    unhashed->count = 0;
}

VPM_INLINE __u64 ipv4_code(const struct reader *reader, __u32 address)
{
    __u64 length = reader->ipv4_lengths[address >> 8];
    if (vpm_unlikely(length == VPM_LONGER_INSIDE))
        return find_code(reader->long_ipv4, (__u64)address << 32, 0);
    return vpm_code4(address, length);
}

/* A short loop of its own, so that the cache misses of many packets overlap. */
static void classify_ipv4(const struct reader *reader, __u64 first)
{
    struct record *end = reader->records + reader->count;

    for (struct record *record = reader->records + first; record < end; record++) {
        if (record->src >> VPM_CODE_BITS < VPM_IPV6_LENGTH_BASE) {
            record->src = ipv4_code(reader, record->src);
            record->dst = ipv4_code(reader, record->dst);
        }
    }
}

static __u64 plain_bytes(const struct reader *reader)
{
    if (reader->unwrap || reader->own_ipv4.count || reader->router_macs.count ||
        reader->chosen_interfaces.count)
        return 0;
    return reader->mtu && reader->mtu < PLAIN_MTU ? reader->mtu : PLAIN_MTU;
}

static __u64 read_some(struct reader *reader, const __u8 *data, __u64 size)
{
    if (reader->skip) {
        __u64 skipped = reader->skip < size ? reader->skip : size;
        reader->skip -= skipped;
        return skipped;
    }
    if (reader->format == FORMAT_UNKNOWN && size >= 4) {
        __u32 magic = load32(data, 0);
        reader->format = is_pcap(magic) ? FORMAT_PCAP : is_pcapng(magic) ? FORMAT_PCAPNG : 0;
        if (!reader->format)
            reader->status = STATUS_NOT_A_CAPTURE;
    }
    if (reader->format == FORMAT_PCAP)
        return read_pcap(reader, data, size);
    return reader->format == FORMAT_PCAPNG ? read_pcapng(reader, data, size) : 0;
}

/* Adds records until the output is full, `status` is set, or `data` holds no more whole ones.
 * Returns how many bytes it used. */
__u64 vpm_read(struct reader *reader, const __u8 *data, __u64 size)
{
    __u64 first = reader->count, used = 0;
    struct unhashed unhashed __attribute__((aligned(64))) = {0};

    reader->unhashed = &unhashed;
    reader->plain_bytes = plain_bytes(reader);
    while (used < size && !reader->status && reader->count < reader->limit) {
        __u64 step = read_some(reader, data + used, size - used);
        if (!step && !reader->skip)
            break;
        used += step;
    }
    hash_unhashed(reader);
    reader->unhashed = NULL;
    if (reader->ipv4_lengths)
        classify_ipv4(reader, first);
    return used;
}
