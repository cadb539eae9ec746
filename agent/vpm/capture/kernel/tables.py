"""A prefix table, as the maps that bpf/classify.h reads."""

from dataclasses import dataclass

import numpy as np

from vpm.capture.kernel.layout import Symbol
from vpm.capture.kernel.programs import Symbols
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.syscall import NO_PREALLOC, Map, MapType, Memory
from vpm.capture.table import PrefixTable
from vpm.protocol.records import IPV6_LENGTH_BASE, Array, FixedLengths, PathTable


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
        unused = (Symbol.HAS_TABLE, Symbol.LENGTHS, Symbol.TRIE4, Symbol.TRIE6)
        return PreparedTable(table, dict.fromkeys(unused, 0))
    if not isinstance(table, PrefixTable):
        raise TypeError(f"the kernel cannot classify by a {type(table).__name__}")
    require_rights()
    with explained("load the prefix table into the kernel"):
        lengths = Memory("lengths", 1 << 24)
        lengths.view()[:] = table.ipv4_lengths()
        return PreparedTable(
            table,
            {
                Symbol.HAS_TABLE: 1,
                Symbol.LENGTHS: lengths,
                Symbol.TRIE4: _trie("trie4", table.long_ipv4(), 0),
                Symbol.TRIE6: _trie("trie6", table.ipv6(), IPV6_LENGTH_BASE),
            },
        )


def _trie(name: str, entries: Array, length_base: int) -> Map:
    key_size = entries.itemsize - entries["code"].itemsize
    trie = Map(name, MapType.LPM_TRIE, key_size, 1, max(len(entries), 1), NO_PREALLOC)
    keys = entries.view("u1").reshape(-1, entries.itemsize)[:, :key_size]
    trie.update(keys, (entries["code"] >> np.uint64(56)).astype("u1") - length_base)
    return trie
