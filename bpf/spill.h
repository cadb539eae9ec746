/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Per-path aggregates, which keep counts exact while the ring is full. */
#pragma once

#include "stage.h"

/* The atomic add is a fence: the agent that changes the epoch sees this turn as odd, or this
 * packet sees the new epoch. */
VPM_INLINE __u64 vpm_spill_epoch(struct vpm_stage *stage, __u64 packets)
{
    __sync_fetch_and_add(&stage->spilled, packets);
    return ((volatile struct vpm_shared *)VPM_POINTER(SHARED))->epoch & 1;
}

VPM_INLINE void vpm_overflow(struct vpm_stage *stage, __u64 epoch, __u64 packets, __u64 id)
{
    struct vpm_tally *tally = &stage->overflow[epoch];

    stage->counters[VPM_COUNT_SPILL_FULL] += packets;
    if (!tally->packets)
        tally->first_ns = stage->time_ns;
    tally->last_ns = stage->time_ns;
    tally->packets += packets;
    tally->id_sum += id;
}

VPM_INLINE void vpm_spill(struct vpm_stage *stage, struct vpm_path path, __u64 digest, __u64 marks)
{
    __u64 epoch = vpm_spill_epoch(stage, 1), id = (__u32)(digest >> 16);
    void *map = epoch ? VPM_POINTER(SPILL1) : VPM_POINTER(SPILL0);
    struct vpm_spill_key key = {path, stage->batch.direction, marks};
    struct vpm_tally *tally = bpf_map_lookup_elem(map, &key);

    if (!tally) {
        struct vpm_tally fresh = {1, id, stage->time_ns, stage->time_ns};
        if (!bpf_map_update_elem(map, &key, &fresh, BPF_NOEXIST))
            return;
        /* Another CPU may have been first. */
        tally = bpf_map_lookup_elem(map, &key);
        if (!tally)
            return vpm_overflow(stage, epoch, 1, id);
    }
    __sync_fetch_and_add(&tally->packets, 1);
    __sync_fetch_and_add(&tally->id_sum, id);
    if (stage->time_ns > tally->last_ns)
        tally->last_ns = stage->time_ns;
    if (stage->time_ns < tally->first_ns)
        tally->first_ns = stage->time_ns;
}
