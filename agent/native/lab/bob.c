/* The capture reader, built again with the paper's digest in place of SipHash. Both hash the same
 * bytes of each packet. Bob Jenkins's function (lookup2) is the one that PSAMP calls BOB. */
#include <string.h>

#include "siphash.h"

#define GOLDEN_RATIO 0x9e3779b9
#define BLOCK_BYTES 12

static void mix(__u32 state[3])
{
    static const int shifts[9] = {13, 8, 13, 12, 16, 5, 3, 10, 15};

    for (int step = 0; step < 9; step++) {
        __u32 *word = &state[step % 3], next = state[(step + 1) % 3], last = state[(step + 2) % 3];
        *word = (*word - next - last) ^ (step % 3 == 1 ? last << shifts[step] : last >> shifts[step]);
    }
}

static void add_block(__u32 state[3], const __u8 block[BLOCK_BYTES])
{
    for (int at = 0; at < BLOCK_BYTES; at++)
        state[at / 4] += (__u32)block[at] << 8 * (at % 4);
}

__u32 vpm_bob(const __u8 *bytes, __u32 size, __u32 initial)
{
    __u32 state[3] = {GOLDEN_RATIO, GOLDEN_RATIO, initial}, left = size;
    __u8 last[BLOCK_BYTES] = {0};

    for (; left >= BLOCK_BYTES; left -= BLOCK_BYTES, bytes += BLOCK_BYTES) {
        add_block(state, bytes);
        mix(state);
    }
    /* The third word's low byte is kept for the size. */
    for (__u32 at = 0; at < left; at++)
        last[at + (at >= 8)] = bytes[at];
    add_block(state, last);
    state[2] += size;
    mix(state);
    return state[2];
}

struct message {
    __u64 words[16];
    __u32 count, initial;
};

static struct message message_start(struct vpm_key key)
{
    return (struct message){.initial = key.k0};
}

static void message_add(struct message *message, __u64 word)
{
    message->words[message->count++] = word;
}

/* The 32 bits stand twice, since thresholds read a digest's top and lanes read its middle. */
static __u64 message_finish(struct message *message, __u64 tail, __u64 size)
{
    message_add(message, tail);
    return vpm_bob((const __u8 *)message->words, size, message->initial) * 0x100000001ULL;
}

#define vpm_siphash message
#define vpm_siphash_start message_start
#define vpm_siphash_add message_add
#define vpm_siphash_finish message_finish

#include "../reader/frame.c"
#include "../reader/links.c"
#include "../reader/mirror.c"
#include "../reader/offload.c"
#include "../reader/pcap.c"
#include "../reader/pcapng.c"
#include "../reader/reader.c"

/* The reader's vectors compute SipHash, so here they take no frame. */
__u64 read_in_vectors(struct reader *reader, const __u8 *data, __u64 size)
{
    (void)reader, (void)data, (void)size;
    return 0;
}
