"""Gives a capture that is too short for two ticks a shorter one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import msgspec

from vpm.protocol.batch import Hop
from vpm.protocol.facts import SECOND_NS
from vpm.protocol.records import Apart, Doubts, Event, Packets, Watermark

# Past these, a file's length in time is told from the share of it that was read.
_MAX_HELD_RECORDS, _MAX_HELD_EVENTS = 1 << 19, 1 << 12


def _kept(event: Event) -> Event:
    """A source reuses its arrays."""
    match event:
        case Packets():
            return replace(event, records=event.records.copy())
        case Apart():
            return replace(event, rows=event.rows.copy())
        case Doubts():
            return replace(event, spans=event.spans.copy())
    return event


def with_fitting_tick(
    hop: Hop, events: Iterator[Event], share_done: Callable[[], float]
) -> tuple[Hop, Iterator[Event]]:
    """Reads ahead. The events that it returns are all of them."""
    held: list[Event] = []
    records, first_ns, length_ns = 0, None, 0
    for event in events:
        held.append(_kept(event))
        if isinstance(event, Packets):
            records += len(event.records)
        elif isinstance(event, Watermark):
            first_ns = event.time_ns if first_ns is None else first_ns
            length_ns = abs(event.time_ns - first_ns)
        if length_ns >= 2 * hop.tick_ns:
            return hop, chain(held, events)
        if records > _MAX_HELD_RECORDS or len(held) > _MAX_HELD_EVENTS:
            # Watermarks run a second behind the packets. A pipe has no share.
            if length_ns + SECOND_NS >= 2 * hop.tick_ns * share_done():
                return hop, chain(held, events)
            break
    return msgspec.structs.replace(hop, tick_ns=SECOND_NS), chain(held, events)
