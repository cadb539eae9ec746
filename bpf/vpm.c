/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* The programs. XDP always passes the frame; a filter's 0 only keeps it out of our own socket. */
#include "tap.h"
#include "xdp.h"

int vpm_xdp(struct xdp_md *context)
{
    vpm_observe_xdp(context);
    return XDP_PASS;
}

int vpm_tap(struct __sk_buff *skb)
{
    vpm_observe_skb(skb);
    return 0;
}

int vpm_split(struct __sk_buff *skb)
{
    vpm_split_skb(skb);
    return 0;
}
