/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Egress with no packet socket: net_dev_start_xmit follows the taps, and nothing is cloned for it. */
#define VPM_TRACED
#define VPM_ONLY_DIRECTION VPM_OUT
#include "tracepoint.h"

int vpm_switch_tp(void *arguments)
{
    vpm_dispatch(arguments);
    return 0;
}

int vpm_out_tp(void *arguments)
{
    vpm_observe_leaving(arguments);
    return 0;
}

int vpm_split_tp(void *arguments)
{
    vpm_split_skb(arguments);
    return 0;
}
