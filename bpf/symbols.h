/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
/* What the loader fills in: each symbol is a 64-bit load that vpm/capture/kernel/programs.py
 * replaces with a number, a map, or the address of a map's only value. The verifier sees constants,
 * and removes the code that they switch off. One compilation thus serves every interface. */
#pragma once

#include "base.h"

#define VPM_SYMBOL_BASE 0x76706d5f73796d00ULL

enum vpm_symbol {
    VPM_SYMBOL_KEY0,
    VPM_SYMBOL_KEY1,
    VPM_SYMBOL_STAGES,
    VPM_SYMBOL_SHARED,
    VPM_SYMBOL_RING,
    VPM_SYMBOL_SPILL0,
    VPM_SYMBOL_SPILL1,
    VPM_SYMBOL_NEXT,
    VPM_SYMBOL_HAS_TABLE,
    VPM_SYMBOL_NODES,
    VPM_SYMBOL_NODE_MASK,
    VPM_SYMBOL_LEAVES,
    VPM_SYMBOL_LEAF_MASK,
    VPM_SYMBOL_TREE4,
    VPM_SYMBOL_DEPTH4,
    VPM_SYMBOL_TREE6,
    VPM_SYMBOL_DEPTH6,
    VPM_SYMBOL_HAS_ETHERNET,
    VPM_SYMBOL_HEARS,
    VPM_SYMBOL_TAGS,
    VPM_SYMBOL_SITE_MAC,
    VPM_SYMBOL_MIRROR,
    VPM_SYMBOL_BORDER,
    VPM_SYMBOL_ADDRESSES,
    VPM_SYMBOL_MACS,
    VPM_SYMBOL_DIGEST_VERSION,
    VPM_SYMBOL_STRAYS,
    VPM_SYMBOLS,
};

#define VPM_SYMBOL(type, name)                                                                     \
    ({                                                                                             \
        type symbol;                                                                               \
        asm volatile("%0 = %1 ll" : "=r"(symbol) : "i"(VPM_SYMBOL_BASE + VPM_SYMBOL_##name));      \
        symbol;                                                                                    \
    })
#define VPM_NUMBER(name) VPM_SYMBOL(__u64, name)
#define VPM_POINTER(name) VPM_SYMBOL(void *, name)

/* Hides a value's origin from the compiler, which might drop a check that the verifier needs. */
#define vpm_opaque(value) asm volatile("" : "+r"(value))
