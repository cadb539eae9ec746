/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The benchmarks' own programs: baselines, and a source of many paths. */
#include "parse.h"
#include "siphash.h"
#include "symbols.h"

enum { VPM_SYMBOL_PATHS = VPM_SYMBOLS, VPM_SYMBOL_PATH_COUNT, VPM_SYMBOL_RESULT };

struct vpm_spray {
    __u64 next;
    __u64 addresses[]; /* for each path, as in struct vpm_packet */
};

/* A test run repeats one frame. This gives it the next path's addresses each time, then calls the
 * program under test. */
VPM_INLINE void vpm_spray_frame(struct xdp_md *context)
{
    struct vpm_spray *spray = VPM_POINTER(PATHS);
    __u8 *ip = (__u8 *)(long)context->data + VPM_ETHERNET_BYTES;
    __u8 *end = (__u8 *)(long)context->data_end;
    __u64 index = spray->next;

    if (ip + VPM_IPV4_BYTES > end)
        return;
    if (index >= VPM_NUMBER(PATH_COUNT))
        index = 0;
    spray->next = index + 1;
    if (*ip >> 4 == 4) {
        __u64 *serial = (__u64 *)(ip + VPM_IPV4_BYTES + VPM_UDP_BYTES);
        *(__u64 *)(ip + 12) = spray->addresses[index];
        if ((__u8 *)(serial + 1) <= end)
            ++*serial;
    } else if (ip + VPM_IPV6_BYTES <= end) {
        __builtin_memcpy((__u64 *)(ip + 8), &spray->addresses[4 * index], 32);
    }
    ((long (*)(void *, void *, __u32))BPF_FUNC_tail_call)(context, VPM_POINTER(NEXT), 0);
}

/* The least that any program must do to give a packet a time and a digest. */
VPM_INLINE void vpm_time_and_hash(struct xdp_md *context)
{
    __u64 *words = (__u64 *)((__u8 *)(long)context->data + VPM_ETHERNET_BYTES);
    __u64 *result = VPM_POINTER(RESULT);

    if ((__u8 *)(words + 6) > (__u8 *)(long)context->data_end)
        return;
    result[0] = bpf_ktime_get_ns();
    struct vpm_siphash hash = vpm_siphash_start((struct vpm_key){VPM_NUMBER(KEY0), VPM_NUMBER(KEY1)});
#pragma unroll
    for (int word = 0; word < 5; word++)
        vpm_siphash_add(&hash, words[word]);
    result[1] = vpm_siphash_finish(&hash, words[5] & vpm_first_bytes(7), 47);
}

int vpm_floor_xdp(struct xdp_md *context)
{
    vpm_time_and_hash(context);
    return XDP_PASS;
}

int vpm_empty_xdp(struct xdp_md *context)
{
    return XDP_PASS;
}

int vpm_empty_tap(struct __sk_buff *skb)
{
    return 0;
}

int vpm_spray_xdp(struct xdp_md *context)
{
    vpm_spray_frame(context);
    return XDP_ABORTED;
}
