"""A prefix table, as the maps that bpf/classify.h reads."""

import ctypes
from dataclasses import dataclass

import numpy as np

from vpm.capture.kernel.layout import Symbol
from vpm.capture.kernel.programs import Symbols
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.syscall import Memory
from vpm.capture.kernel.trie import Trie, ipv4_words, ipv6_steps
from vpm.capture.table import PrefixTable
from vpm.protocol.records import Array, FixedLengths, PathTable

_SYMBOLS = (
    Symbol.HAS_TABLE,
    Symbol.NODES,
    Symbol.NODE_MASK,
    Symbol.LEAVES,
    Symbol.LEAF_MASK,
    Symbol.TREE4,
    Symbol.DEPTH4,
    Symbol.TREE6,
    Symbol.DEPTH6,
)


@dataclass(frozen=True)
class PreparedTable:
    """Any number of sources may share one. Its maps are freed when the last lets go of it."""

    table: PathTable
    symbols: Symbols


def prepare_table(table: PathTable | PreparedTable) -> PreparedTable:
    """The slow part of a table swap. Any thread may call it."""
    if isinstance(table, PreparedTable):
        return table
    if isinstance(table, FixedLengths):
        return PreparedTable(table, dict.fromkeys(_SYMBOLS, 0))
    if not isinstance(table, PrefixTable):
        raise TypeError(f"the kernel cannot classify by a {type(table).__name__}")
    require_rights()
    with explained("load the prefix table into the kernel"):
        values = _maps(table)
    # glibc would keep the arrays' memory, some 25 MB for a full table.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return PreparedTable(table, dict(zip(_SYMBOLS, values, strict=True)))


def _maps(table: PrefixTable) -> tuple[int | Memory, ...]:
    ipv6, long_ipv6_ranges = ipv6_steps(table.ipv6_ranges())
    trie = Trie.of(ipv6)
    return (
        1,
        *_rows("nodes", trie.nodes, before=(ipv4_words(table.ipv4_lengths()), trie.roots)),
        *_rows("leaves", trie.leaves),
        *_tree(table.long_ipv4_ranges()),
        *_tree(long_ipv6_ranges),
    )


def _rows(name: str, rows: Array, before: tuple[Array, ...] = ()) -> tuple[Memory, int]:
    """With room for a power of two of them, so that a mask bounds their index; and that mask."""
    count = 1 << (len(rows) - 1).bit_length()
    memory = Memory(name, sum(each.nbytes for each in before) + count * rows[0].nbytes)
    parts = [each.ravel().view("u1") for each in (*before, rows)]
    np.concatenate(parts, out=memory.view()[: sum(map(len, parts))])
    return memory, count - 1


def _tree(ranges: Array) -> tuple[Memory, int]:
    """The tree that vpm_search reads, and its depth. Copies of the last range fill it up."""
    depth = max(1, (len(ranges) - 1).bit_length())
    memory = Memory("tree", ranges.itemsize << depth)
    high, low, codes = memory.view().view("u8").reshape(3, -1)
    ranks = np.minimum(np.arange(1 << depth), len(ranges) - 1)
    codes[:] = ranges["code"][ranks]
    for level in range(depth):
        stride = 1 << depth - level
        nodes, starts = slice(1 << level, 2 << level), ranges[ranks[stride // 2 :: stride]]
        high[nodes], low[nodes] = starts["high"], starts["low"]
    return memory, depth
