/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* Ingress with no packet socket: the first program of tcx, which follows the taps. It writes
 * nothing, and always leaves the packet to whatever comes next. */
#define VPM_ONLY_DIRECTION VPM_IN
#include "classifier.h"

int vpm_in_tc(struct __sk_buff *skb)
{
    vpm_observe_arriving(skb);
    return VPM_TCX_NEXT;
}

int vpm_split_tc(struct __sk_buff *skb)
{
    vpm_split_skb(skb);
    return VPM_TCX_NEXT;
}
