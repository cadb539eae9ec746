/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Takes and gives back this CPU's stage. While its turn is odd, the agent holds the watermark at
 * the stage's time, so no record can arrive behind a watermark. */
#pragma once

#include "layout.h"
#include "symbols.h"

/* A store that the agent sees only after every earlier one, and before every later one. */
VPM_INLINE void vpm_publish(__u64 *word, __u64 value)
{
#ifdef VPM_ORDERED_STORES
    asm volatile("" ::: "memory");
    *(volatile __u64 *)word = value;
    asm volatile("" ::: "memory");
#else
    __sync_lock_test_and_set(word, value);
#endif
}

VPM_INLINE struct vpm_stage *vpm_stage(enum vpm_direction direction)
{
    __u64 index = (__u64)bpf_get_smp_processor_id() * VPM_DIRECTIONS + direction;

    vpm_opaque(index);
    if (vpm_unlikely(index >= VPM_NUMBER(STAGES)))
        return 0;
    struct vpm_shared *shared = VPM_POINTER(SHARED);
    struct vpm_stage *stage = &shared->stages[index];
    /* Or the compiler would work it out again at each use. */
    vpm_opaque(stage);
    __builtin_assume(stage != 0);
    return stage;
}

VPM_INLINE void vpm_leave(struct vpm_stage *stage)
{
    vpm_publish(&stage->turn, stage->turn + 1);
}

/* Stamps the packet. False, with the stage given back, if it falls outside the observed period. */
VPM_INLINE int vpm_enter(struct vpm_stage *stage)
{
    vpm_publish(&stage->turn, stage->turn + 1);
    __u64 time_ns = bpf_ktime_get_ns();
    volatile struct vpm_shared *shared = VPM_POINTER(SHARED);

    stage->time_ns = time_ns;
    if (vpm_likely(time_ns >= shared->start_ns && time_ns < shared->end_ns))
        return 1;
    vpm_leave(stage);
    return 0;
}
