/* Parses and hashes plain TCP and UDP over IPv4 with AVX2, a frame to a lane. Any other frame goes
 * to add_frame_quickly, and a test holds the two equal. */
#include "packet.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define LANES 4
/* A round of SipHash waits for the one before, so this many vectors go side by side. */
#define ABREAST 3
#define EACH_ABREAST _Pragma("GCC unroll 4") for (int i = 0; i < ABREAST; i++)
#define VECTORS (4 * ABREAST)
#define FRAMES (VECTORS * LANES)
#define MESSAGE_WORDS 6

/* Offsets from the start of a frame's header in the file. */
#define AT_FRAME 16
#define AT_IP (AT_FRAME + VPM_ETHERNET_BYTES)
#define AT_TRANSPORT (AT_IP + VPM_IPV4_BYTES)
/* So much is loaded, however short the frame. What is not the packet's is masked. */
#define LOADED_BYTES (AT_TRANSPORT + VPM_HEAD_BYTES)
#define READ_AHEAD_BYTES 2048

typedef __u64 lanes __attribute__((vector_size(8 * LANES)));
typedef __s64 signed_lanes __attribute__((vector_size(8 * LANES)));
typedef __u16 quarters __attribute__((vector_size(8 * LANES)));

struct pair {
    lanes first, second;
};

struct group {
    /* Where each frame's header starts, and after the last, where that frame ends. */
    const __u8 *at[FRAMES + 1];
    lanes message[VECTORS][MESSAGE_WORDS];
    lanes time_ns[VECTORS], src[VECTORS], dst[VECTORS];
    __u32 lengths[FRAMES];
    struct place places[FRAMES];
    struct record records[FRAMES];
};

/* Two words from the same offset in each of four frames. */
AVX2 VPM_INLINE struct pair load_pair(const __u8 *const at[LANES], int offset)
{
    __m256i even = _mm256_loadu2_m128i((const void *)(at[2] + offset), (const void *)(at[0] + offset));
    __m256i odd = _mm256_loadu2_m128i((const void *)(at[3] + offset), (const void *)(at[1] + offset));
    return (struct pair){(lanes)_mm256_unpacklo_epi64(even, odd), (lanes)_mm256_unpackhi_epi64(even, odd)};
}

/* Byte i of `order` names the byte of each word that goes to place i, or is 0x80 for a zero. */
AVX2 VPM_INLINE lanes pick_bytes(lanes words, __u64 order)
{
    const __u64 next = order + 0x0808080808080808;
    return (lanes)_mm256_shuffle_epi8((__m256i)words, (__m256i)(lanes){order, next, order, next});
}

AVX2 VPM_INLINE void store_low_halves(void *to, lanes words)
{
    __m256i halves = _mm256_permutevar8x32_epi32((__m256i)words, _mm256_setr_epi32(0, 2, 4, 6, 0, 0, 0, 0));
    _mm_storeu_si128(to, _mm256_castsi256_si128(halves));
}

AVX2 VPM_INLINE lanes times_low_half(lanes words, __u32 factor)
{
    return (lanes)_mm256_mul_epu32((__m256i)words, _mm256_set1_epi64x(factor));
}

/* Of values under 2^63. */
AVX2 VPM_INLINE lanes above(lanes a, lanes b)
{
    return (lanes)((signed_lanes)a > (signed_lanes)b);
}

AVX2 VPM_INLINE lanes all(__u64 word)
{
    return (lanes){word, word, word, word};
}

/* Not zero where a quarter of the word is the port given for that quarter. */
AVX2 VPM_INLINE lanes any_port(lanes ports, __u64 a, __u64 b, __u64 c, __u64 d)
{
    return (lanes)((quarters)ports == (quarters)all(a | b << 16 | c << 32 | d << 48));
}

/* Not zero where is_plain might refuse the ports. */
AVX2 VPM_INLINE lanes named_ports(lanes head)
{
    lanes to = pick_bytes(head, 0x0203020302030203), both = pick_bytes(head, 0x0001020302030203);

    return any_port(both, PORT_BGP, PORT_TZSP, PORT_VXLAN_LINUX, PORT_BGP) |
           any_port(to, PORT_BFD, PORT_BFD_ECHO, PORT_BFD_MULTIHOP, PORT_BFD_MEMBER) |
           any_port(to, PORT_VXLAN, PORT_GENEVE, PORT_GENEVE, PORT_GENEVE);
}

/* As vpm_is_local. */
AVX2 VPM_INLINE lanes local(lanes src, lanes dst)
{
    return (lanes)((src == 0) | (src >> 16 == 0xa9fe) | (dst >> 16 == 0xa9fe) | (dst >> 28 == 0xe) |
                   (dst == 0xffffffff));
}

/* As has_unfinished_checksum, where `sum` is the pseudo-header's. */
AVX2 VPM_INLINE lanes unfinished(lanes sum, lanes checksum)
{
    sum += checksum ^ 0xffff;
    sum = (sum & 0xffff) + (sum >> 16);
    return (lanes)((sum & 0xffff) + (sum >> 16) == 0xffff);
}

/* Clears what word `index` of the transport layer holds past `length`. */
AVX2 VPM_INLINE lanes within(lanes word, int index, lanes length)
{
    __m256i bits = _mm256_subs_epu16((__m256i)(length << 3), _mm256_set1_epi64x(64 * index));
    return word & ~(lanes)_mm256_sllv_epi64(_mm256_set1_epi64x(-1), bits);
}

/* Fills in all but the records of vector `v`. Returns a bit for each of its frames that is plain. */
AVX2 VPM_INLINE __u64 parse(const struct reader *restrict reader, struct group *restrict group, int v)
{
    const __u8 *const *from = &group->at[v * LANES], *at[] = {from[0], from[1], from[2], from[3]};
    struct pair header = load_pair(at, 0), link = load_pair(at, AT_FRAME);
    struct pair ip = load_pair(at, AT_IP + 4);
    struct pair early = load_pair(at, AT_TRANSPORT), late = load_pair(at, AT_TRANSPORT + 16);

    lanes captured = header.second & 0xffffffff;
    lanes on_wire = (lanes)_mm256_max_epu32((__m256i)captured, (__m256i)(header.second >> 32));
    lanes total = pick_bytes(load_pair(at, AT_IP).first, 0x8080808080800203);
    lanes length = (total - VPM_IPV4_BYTES) & 0xffff, room = on_wire - VPM_ETHERNET_BYTES;
    lanes hashed = (lanes)_mm256_min_epu32((__m256i)length, (__m256i)all(VPM_HEAD_BYTES));
    lanes protocol = ip.first >> 40 & 0xff, fragment = ip.first & 0xffffffff;
    lanes tcp = (lanes)(protocol == VPM_TCP), udp = (lanes)(protocol == VPM_UDP);
    lanes src = pick_bytes(ip.second, 0x8080808000010203), dst = pick_bytes(ip.second, 0x8080808004050607);
    lanes head[] = {within(early.first, 0, length), within(early.second, 1, length),
                    within(late.first, 2, length), within(late.second, 3, length)};
    lanes checksum = (tcp & pick_bytes(head[2], 0x8080808080800001)) | (udp & pick_bytes(head[0], 0x8080808080800607));

    /* The type is IPv4, and the header has no options. */
    lanes refused = ((link.second >> 32 & 0xffffff) ^ 0x450008) | (link.first & 1) |
                    above(hashed + (AT_TRANSPORT - AT_FRAME), captured) |
                    above(room, all(reader->plain_bytes)) | above(length + VPM_IPV4_BYTES, room) |
                    (fragment & VPM_IPV4_FRAGMENT_BITS) | ~(tcp | udp) | (tcp & head[1] & VPM_TCP_SYN) |
                    named_ports(head[0]) | local(src, dst) | unfinished(src + dst + protocol + length, checksum);

    /* As vpm_blank_version2 and vpm_blank_mutable. */
    lanes loose = reader->digest_version > 1 ? tcp : tcp & (lanes)((fragment & VPM_IPV4_DONT_FRAGMENT) != 0);
    fragment &= ~(loose & above(length, head[1] >> 34 & 0x3c) & 0xffff);
    lanes *message = group->message[v];
    message[0] = ip.second;
    message[1] = head[0] & ~(udp << 48);
    message[2] = head[1] & ~(tcp & VPM_TCP_CWR);
    message[3] = head[2] & ~(tcp >> 48);
    message[4] = head[3];
    message[5] = pick_bytes(length, 0x8080808080800001) | protocol << 16 | fragment << 24 |
                 (8ULL * MESSAGE_WORDS - 1) << 56;

    /* As code_of and hash_of_macs. */
    __u64 bits = reader->ipv4_lengths ? 32 : VPM_DEFAULT_LENGTH4;
    group->src[v] = (src & ~(0xffffffffULL >> bits)) | bits << VPM_CODE_BITS;
    group->dst[v] = (dst & ~(0xffffffffULL >> bits)) | bits << VPM_CODE_BITS;
    lanes macs = link.first + ((link.second & 0xffffffff) << 13);
    store_low_halves(&group->places[v * LANES], STIR(macs) >> 48 << 16);
    store_low_halves(&group->lengths[v * LANES], on_wire);
    group->time_ns[v] = times_low_half(header.first, NS_PER_SECOND) +
                        times_low_half(header.first >> 32, reader->interfaces[0].ns_per_tick);
    return _mm256_movemask_pd((__m256d)(refused == 0));
}

/* AVX2 cannot rotate, but whole bytes take one shuffle in place of two shifts and an or. */
AVX2 VPM_INLINE lanes rotate(lanes words, int bits)
{
    if (bits == 32)
        return (lanes)_mm256_shuffle_epi32((__m256i)words, 0xb1);
    return bits == 16 ? pick_bytes(words, 0x0504030201000706) : words << bits | words >> (64 - bits);
}

struct states {
    lanes v0[ABREAST], v1[ABREAST], v2[ABREAST], v3[ABREAST];
};

/* As vpm_siphash_round. */
AVX2 VPM_INLINE void round_of_all(struct states *s)
{
    EACH_ABREAST {
        s->v0[i] += s->v1[i];
        s->v2[i] += s->v3[i];
        s->v1[i] = rotate(s->v1[i], 13) ^ s->v0[i];
        s->v3[i] = rotate(s->v3[i], 16) ^ s->v2[i];
    }
    EACH_ABREAST {
        s->v0[i] = rotate(s->v0[i], 32) + s->v3[i];
        s->v2[i] += s->v1[i];
        s->v3[i] = rotate(s->v3[i], 21) ^ s->v0[i];
        s->v1[i] = rotate(s->v1[i], 17) ^ s->v2[i];
        s->v2[i] = rotate(s->v2[i], 32);
    }
}

AVX2 VPM_INLINE void store_records(struct group *group, int v, lanes digests)
{
    __m256i digest = (__m256i)(digests - (lanes)(digests == 0)), time = (__m256i)group->time_ns[v];
    __m256i src = (__m256i)group->src[v], dst = (__m256i)group->dst[v];
    __m256i starts[] = {_mm256_unpacklo_epi64(digest, time), _mm256_unpackhi_epi64(digest, time)};
    __m256i ends[] = {_mm256_unpacklo_epi64(src, dst), _mm256_unpackhi_epi64(src, dst)};
    struct record *records = &group->records[v * LANES];

    for (int odd = 0; odd < 2; odd++) {
        _mm256_storeu_si256((void *)&records[odd], _mm256_permute2x128_si256(starts[odd], ends[odd], 0x20));
        _mm256_storeu_si256((void *)&records[2 + odd], _mm256_permute2x128_si256(starts[odd], ends[odd], 0x31));
    }
}

/* Makes the records of ABREAST vectors, from `v` on. */
AVX2 VPM_INLINE void hash(struct vpm_key key, struct group *group, int v)
{
    const struct vpm_siphash first = vpm_siphash_start(key);
    struct states s;

    EACH_ABREAST {
        s.v0[i] = all(first.v0);
        s.v1[i] = all(first.v1);
        s.v2[i] = all(first.v2);
        s.v3[i] = all(first.v3);
    }
    for (int word = 0; word < MESSAGE_WORDS; word++) {
        EACH_ABREAST s.v3[i] ^= group->message[v + i][word];
        round_of_all(&s);
        EACH_ABREAST s.v0[i] ^= group->message[v + i][word];
    }
    EACH_ABREAST s.v2[i] ^= 0xff;
    for (int round = 0; round < 3; round++)
        round_of_all(&s);
    EACH_ABREAST store_records(group, v + i, s.v0[i] ^ s.v1[i] ^ s.v2[i] ^ s.v3[i]);
}

/* False unless there are FRAMES whole frames, from each of which LOADED_BYTES can be loaded. */
VPM_INLINE int find_frames(struct group *group, const __u8 *at, const __u8 *end)
{
    for (int frame = 0; frame < FRAMES; frame++) {
        if (vpm_unlikely(end - at < LOADED_BYTES))
            return 0;
        __u64 captured = load32(at + 8, 0);
        if (vpm_unlikely(!captured || captured > MAX_BLOCK_BYTES || AT_FRAME + captured > (__u64)(end - at)))
            return 0;
        __builtin_prefetch(at + READ_AHEAD_BYTES);
        __builtin_prefetch(at + READ_AHEAD_BYTES + 64);
        group->at[frame] = at;
        at += AT_FRAME + captured;
    }
    group->at[FRAMES] = at;
    return 1;
}

AVX2 VPM_INLINE void add_plain(struct reader *reader, const struct group *group, __u64 first, __u64 count)
{
    struct record *restrict records = reader->records + reader->count;
    struct place *restrict places = reader->places + reader->count;
    __u32 *restrict marks = reader->marks + reader->count, longest = reader->longest_frame;
    __u32 gap = reader->gap;

    for (__u64 i = 0; i < count; i++, gap = 0) {
        _mm256_storeu_si256((void *)&records[i], _mm256_loadu_si256((const void *)&group->records[first + i]));
        memcpy(&places[i], &group->places[first + i], sizeof *places);
        marks[i] = gap;
        longest = group->lengths[first + i] > longest ? group->lengths[first + i] : longest;
    }
    reader->gap = gap;
    reader->longest_frame = longest;
    reader->count += count;
    reader->counters.frames += count;
}

static __attribute__((noinline)) void add_other(struct reader *reader, const __u8 *at)
{
    struct sighting seen = {.time_ns = load32(at, 0) * NS_PER_SECOND +
                                       load32(at + 4, 0) * reader->interfaces[0].ns_per_tick};
    add_frame_quickly(reader, LINK_ETHERNET, at + AT_FRAME, load32(at + 8, 0), load32(at + 12, 0), seen);
}

AVX2 static __u64 read_groups(struct reader *reader, const __u8 *data, __u64 size)
{
    const __u8 *at = data;
    struct group group;

    while (reader->count < reader->limit && find_frames(&group, at, data + size)) {
        __u64 plain = 0, frame = 0;

        for (int v = 0; v < VECTORS; v++)
            plain |= parse(reader, &group, v) << v * LANES;
        for (int v = 0; plain && v < VECTORS; v += ABREAST)
            hash(reader->key, &group, v);
        while (frame < FRAMES && reader->count < reader->limit) {
            __u64 run = __builtin_ctzll(~(plain >> frame)), room = reader->limit - reader->count;
            if (run) {
                run = run < room ? run : room;
                add_plain(reader, &group, frame, run);
                frame += run;
            } else {
                add_other(reader, group.at[frame++]);
            }
        }
        at = group.at[frame];
    }
    return at - data;
}
#endif

__u64 read_in_vectors(struct reader *reader, const __u8 *data, __u64 size)
{
#ifdef __x86_64__
    if (reader->plain_bytes && __builtin_cpu_supports("avx2"))
        return read_groups(reader, data, size);
#endif
    (void)reader, (void)data, (void)size;
    return 0;
}
