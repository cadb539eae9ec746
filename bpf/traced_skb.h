/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* skb.h for the tracepoint, which is handed the kernel's own structures. The loader takes the
 * places of their fields from the kernel's BTF, and the verifier checks each read against it. */
#pragma once

/* By its number, since BCC may be older. */
#define vpm_dynptr_read ((long (*)(void *, __u64, void *, __u64, __u64))201)

/* The arguments of net_dev_start_xmit. */
typedef struct {
    void *buffer, *device;
} vpm_skb;

#define VPM_FIELD(type, base, name) (*(type *)((__u8 *)(base) + VPM_NUMBER(name)))

/* Makes an address readable as the structure with this BTF number. It leaves no call. */
VPM_INLINE __u8 *vpm_cast(__u64 address, __u64 type)
{
    return VPM_FUNCTION(__u8 * (*)(__u64, __u64), CAST)(address, type);
}

VPM_INLINE int vpm_skb_load(vpm_skb *skb, __u32 offset, void *to, __u32 size)
{
    __u64 bytes[2];
    int loaded = !VPM_FUNCTION(int (*)(void *, __u64, void *), OPEN_SKB)(skb->buffer, 0, bytes) &&
                 !vpm_dynptr_read(to, size, bytes, offset, 0);

    /* The compiler reuses this place, and Linux 6.12 lets no helper write over a dynptr. */
    *(volatile __u64 *)bytes = 0;
    return loaded;
}

VPM_INLINE __u32 vpm_skb_length(const vpm_skb *skb)
{
    return VPM_FIELD(__u32, skb->buffer, SKB_LEN);
}

VPM_INLINE __u32 vpm_skb_ethertype(const vpm_skb *skb)
{
    return __builtin_bswap16(VPM_FIELD(__u16, skb->buffer, SKB_PROTOCOL));
}

VPM_INLINE __u8 *vpm_skb_shared(const vpm_skb *skb)
{
    __u64 end = VPM_FIELD(__u64, skb->buffer, SKB_HEAD) + VPM_FIELD(__u32, skb->buffer, SKB_END);

    return vpm_cast(end, VPM_NUMBER(SHARED_TYPE));
}

VPM_INLINE __u32 vpm_skb_segment_size(const vpm_skb *skb)
{
    return VPM_FIELD(__u16, vpm_skb_shared(skb), SHARED_GSO_SIZE);
}

VPM_INLINE __u32 vpm_skb_segments(const vpm_skb *skb)
{
    return VPM_FIELD(__u16, vpm_skb_shared(skb), SHARED_GSO_SEGS);
}

VPM_INLINE __u32 vpm_skb_device(const vpm_skb *skb)
{
    return VPM_FIELD(__u32, skb->device, DEVICE_INDEX);
}

VPM_INLINE __u32 vpm_skb_entrance(const vpm_skb *skb)
{
    return VPM_FIELD(__u32, skb->buffer, SKB_IIF);
}

VPM_INLINE int vpm_skb_is_leaving(const vpm_skb *skb)
{
    return 1;
}
