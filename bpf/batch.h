/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Gathers records into batches for the perf ring. A batch stays in its stage until the ring has
 * taken it. The agent reads part-filled batches in place, and skips those records, by their
 * numbers, when the batch reaches it again. */
#pragma once

#include "spill.h"

#define VPM_RETRY_NS 250000
#define VPM_ENOSPC 28

VPM_INLINE int vpm_send(void *context, struct vpm_stage *stage)
{
    struct vpm_batch *batch = &stage->batch;

    if (stage->time_ns < stage->retry_ns)
        return 0;
    int error = bpf_perf_event_output(context, VPM_POINTER(RING), BPF_F_CURRENT_CPU,
                                      &batch->direction, sizeof *batch - sizeof batch->unsent);
    if (error) {
        if (error == -VPM_ENOSPC)
            stage->counters[VPM_COUNT_RING_FULL]++;
        else
            stage->counters[VPM_COUNT_RING_MISSING]++;
        stage->retry_ns = stage->time_ns + VPM_RETRY_NS;
        return 0;
    }
    vpm_publish(&batch->first, stage->recorded);
    return 1;
}

VPM_INLINE void vpm_report(void *context, struct vpm_stage *stage, struct vpm_path path,
                           __u64 digest, __u64 marks)
{
    __u64 filled = stage->recorded - stage->batch.first;

    if (vpm_unlikely(filled >= VPM_BATCH_RECORDS)) {
        if (!vpm_send(context, stage))
            return vpm_spill(stage, path, digest, marks);
        filled = 0;
    }
    /* No change, but older verifiers lose track of the test above. */
    vpm_opaque(filled);
    stage->batch.records[filled % VPM_BATCH_RECORDS] =
        (struct vpm_record){digest, stage->time_ns | marks << VPM_MARKS_SHIFT, path};
    vpm_publish(&stage->recorded, stage->recorded + 1);
}
