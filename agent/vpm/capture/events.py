"""Turns records and their marks into the packets, apart packets and doubts of each direction."""

from collections.abc import Iterator

import numpy as np

from vpm.capture.native import Mark, doubts_in, having, marks_in
from vpm.protocol.causes import Cause
from vpm.protocol.facts import SECOND_NS
from vpm.protocol.records import DOUBTED, Apart, ApartKind, Array, Direction, Doubts, Event, Packets

_KINDS = {Mark.OWN: ApartKind.OWN, Mark.LOCAL: ApartKind.LOCAL, Mark.FOREIGN: ApartKind.FOREIGN}
# With these, the capture's marks do not say which way the packets crossed the border.
_EITHER_WAY = (Cause.COPIES, Cause.INTERFACES, Cause.WRAPPED, Cause.OTHER_HOSTS)


def _spans(records: Array) -> Array:
    """One DOUBTED for each path and each stretch of it without a second's silence."""
    records = records[np.lexsort([records[name] for name in ("time_ns", "dst", "src")])]
    src, dst, times = records["src"], records["dst"], records["time_ns"]
    apart = (src[1:] != src[:-1]) | (dst[1:] != dst[:-1]) | (np.diff(times) > SECOND_NS)
    firsts = np.flatnonzero(np.append(True, apart))
    spans = np.empty(len(firsts), DOUBTED)
    spans["src"], spans["dst"], spans["start_ns"] = src[firsts], dst[firsts], times[firsts]
    spans["end_ns"] = times[np.append(firsts[1:], len(times)) - 1]
    return spans


def _of_direction(direction: Direction, records: Array, marks: Array) -> Iterator[Event]:
    present = marks_in(marks)
    counted = ~having(marks, Mark.NO_PACKET) if present & Mark.NO_PACKET else None
    if counted is not None:
        records, marks = records.compress(counted), marks.compress(counted)
    if len(records):
        yield Packets(direction, records)
    for mark, kind in _KINDS.items():
        if present & mark and (apart := having(marks, mark)).any():
            yield Apart(direction, kind, records.compress(apart))


def _doubts(records: Array, marks: Array, direction: Direction | None) -> Iterator[Doubts]:
    for mark, cause in doubts_in(marks_in(marks)):
        doubted = having(marks, mark)
        if direction is not None or cause in _EITHER_WAY:
            spans = _spans(records.compress(doubted))
            for way in (Direction.IN, Direction.OUT) if direction is None else (direction,):
                yield Doubts(way, cause, spans)
            continue
        for way in Direction:
            if (own := doubted & (marks & np.uint32(Mark.DIRECTION) == way)).any():
                yield Doubts(way, cause, _spans(records.compress(own)))


def events_of(records: Array, marks: Array, direction: Direction | None) -> Iterator[Event]:
    """With no `direction`, each packet has that of its mark. Packets may hold `records` itself."""
    if direction is not None and len(records) and not np.count_nonzero(marks):
        yield Packets(direction, records)
        return
    yield from _doubts(records, marks, direction)
    if direction is not None:
        yield from _of_direction(direction, records, marks)
        return
    directions = marks & np.uint32(Mark.DIRECTION)
    for way in Direction:
        own = np.flatnonzero(directions == way)
        yield from _of_direction(way, records.take(own), marks.take(own))
