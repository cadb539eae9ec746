"""Hostile records beside an established path, in memory.

Setting a digest outright stands for a sender who knows the key and has unlimited time to search.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from vpm.lab.bench import paths, recorded
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.recorded import Load
from vpm.lab.bench.results import Section
from vpm.lab.bench.usage import MB, alone
from vpm.lab.sim import SECOND, START_NS
from vpm.protocol.records import Array
from vpm.store import open_source

# One packet in this many is the established path's. The flood has the rest, after the first second.
_ESTABLISHED_EVERY = 11
_ESTABLISHED = paths.eastward(1)
_TOP = np.uint64((1 << 64) - 1)


def _other_path(records: Array, serials: Array) -> None:
    records["dst"] ^= np.uint64(1 << 8)


def _new_paths(records: Array, serials: Array) -> None:
    records["src"] = 24 << 56 | 10 << 24 | serials >> 16 << 8
    records["dst"] = 24 << 56 | 10 << 24 | (serials & 0xFFFF) << 8


def _cuts(records: Array, serials: Array) -> None:
    _other_path(records, serials)
    records["digest"] = _TOP - (records["digest"] >> np.uint64(20))


def _markers(records: Array, serials: Array) -> None:
    """Each outranks all that follow it, so every packet's marker is another."""
    _other_path(records, serials)
    records["digest"] = _TOP - (serials.astype("u8") + (1 << 32) << np.uint64(16))


def _flooded(craft: Callable[[Array, Array], None], records: Array, serials: Array) -> None:
    hostile = (serials % _ESTABLISHED_EVERY > 0) & (records["time_ns"] > START_NS + SECOND)
    crafted = records[hostile]
    craft(crafted, serials[hostile])
    records[hostile] = crafted


_FLOODS = {
    "ordinary packets": _other_path,
    "a new path in every packet": _new_paths,
    "crafted cuts": _cuts,
    "crafted markers": _markers,
}


def run(bench: Bench, section: Section) -> None:
    base = Load(_ESTABLISHED, *bench.size((1_100_000, 8), quick=(22_000, 4)))
    for name, craft in _FLOODS.items():
        load = replace(base, alter=partial(_flooded, craft))
        done = alone(recorded.observe, load, bench.folder())
        section.add(f"{name}: CPU a packet", "ns", [done.cpu_ns / done.packets])
        section.add(f"{name}: memory taken", "MB", [done.grown_bytes / MB])
        section.add(f"{name}: signed bytes a packet", "bytes", [done.signed_bytes / done.packets])
        found = paths.read_receipts(open_source(done.stores[0]).batches(), only=_ESTABLISHED[0])
        sent = recorded.sent(load)
        ours, truth = found.tally.of(_ESTABLISHED[0]), sent.of(_ESTABLISHED[0])
        section.check(
            name,
            (found.tally.total, ours) == (sent.total, truth)
            and not found.thinned_spans
            and found.last_sample_ns > START_NS + (load.seconds - 1) * SECOND,
            f"{found.tally.total:,} of {sent.total:,} packets counted; on the established path "
            f"{ours:,} of {truth:,}, with {found.thinned_spans} unsampled seconds",
        )
