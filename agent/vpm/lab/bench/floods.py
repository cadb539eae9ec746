"""Hostile records beside an established path, in memory.

Setting a digest outright stands for a sender who knows the key and has unlimited time to search.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from vpm.lab.bench import paths, recorded
from vpm.lab.bench.bench import Bench
from vpm.lab.bench.recorded import Load, Run
from vpm.lab.bench.results import Section
from vpm.lab.bench.usage import MB, alone
from vpm.lab.sim import SECOND, START_NS
from vpm.protocol.batch import DEFAULT_TICK_NS
from vpm.protocol.facts import WINDOW_OPENS_NS
from vpm.protocol.records import Array
from vpm.store import open_source

# One packet in this many is the established path's. The flood has the rest, after the first second.
_ESTABLISHED_EVERY = 11
_ESTABLISHED = paths.eastward(1)
_BURST_PACKETS = 200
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


def _no_markers(records: Array, serials: Array) -> None:
    """Each path sends one short burst, and is never heard of again."""
    _new_paths(records, serials // _BURST_PACKETS)


def _many_paths(records: Array, serials: Array) -> None:
    _new_paths(records, serials % 1000)


def _flooded(craft: Callable[[Array, Array], None], records: Array, serials: Array) -> None:
    hostile = (serials % _ESTABLISHED_EVERY > 0) & (records["time_ns"] > START_NS + SECOND)
    crafted = records[hostile]
    craft(crafted, serials[hostile])
    records[hostile] = crafted


@dataclass(frozen=True)
class _AtTicks(Load):
    """The flood saves up each period's packets, and sends them in the window of the next tick."""

    def polls(self) -> Iterator[tuple[list[Array], int]]:
        saved: list[Array] = []
        tick_ns = START_NS + DEFAULT_TICK_NS
        for chunks, watermark_ns in super().polls():
            ours = [paths.join(each["src"], each["dst"]) == _ESTABLISHED[0] for each in chunks]
            saved += [each[~mask] for each, mask in zip(chunks, ours, strict=True)]
            kept = [each[mask] for each, mask in zip(chunks, ours, strict=True)]
            if watermark_ns > tick_ns:
                for each in saved:
                    each["time_ns"] = tick_ns + (each["time_ns"] - START_NS) % (SECOND // 4)
                kept, saved, tick_ns = kept + saved, [], tick_ns + DEFAULT_TICK_NS
            yield kept, watermark_ns


FLOODS = {
    "ordinary packets": (Load, _other_path),
    "a new path in every packet": (Load, _new_paths),
    "packets without markers": (Load, _no_markers),
    "packets timed at ticks": (_AtTicks, _many_paths),
    "crafted cuts": (Load, _cuts),
    "crafted markers": (Load, _markers),
}


def flood(name: str, rate_pps: int, seconds: int) -> Load:
    kind, craft = FLOODS[name]
    return kind(_ESTABLISHED, rate_pps, seconds, partial(_flooded, craft))


def check_established(section: Section, name: str, load: Load, done: Run) -> None:
    found = paths.read_receipts(open_source(done.stores[0]).batches(), only=_ESTABLISHED[0])
    sent = recorded.sent(load)
    ours, truth = found.tally.of(_ESTABLISHED[0]), sent.of(_ESTABLISHED[0])
    # Only the last 100 ms of the run, which no marker follows, may lack evidence.
    end_ns = START_NS + load.seconds * SECOND
    section.check(
        name,
        (found.tally.total, ours) == (sent.total, truth)
        and found.first_thinned_ns >= end_ns - WINDOW_OPENS_NS - 1_000_000
        and found.last_sample_ns > end_ns - SECOND
        and found.listed > 0 == found.incomplete_lists,
        f"{found.tally.total:,} of {sent.total:,} packets counted; on the established path "
        f"{ours:,} of {truth:,}, with {found.thinned_spans} periods short of samples and "
        f"{found.incomplete_lists} incomplete lists",
    )


def run(bench: Bench, section: Section) -> None:
    for name in FLOODS:
        load = flood(name, bench.size(1_100_000, quick=5500), 11)
        done = alone(recorded.observe, load, bench.folder())
        section.add(f"{name}: CPU a packet", "ns", [done.cpu_ns / done.packets])
        section.add(f"{name}: memory taken", "MB", [done.grown_bytes / MB])
        section.add(f"{name}: signed bytes a packet", "bytes", [done.signed_bytes / done.packets])
        check_established(section, name, load, done)
    section.notes.append("the memory of the flood at ticks includes the records that it saves up")
