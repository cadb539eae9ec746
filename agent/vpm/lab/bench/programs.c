/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The benchmarks' own programs: baselines that do nothing, and a source of many paths. */
#include "parse.h"
#include "symbols.h"

enum { VPM_SYMBOL_PATHS = VPM_SYMBOLS, VPM_SYMBOL_PATH_COUNT };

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
