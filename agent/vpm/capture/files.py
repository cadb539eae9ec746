"""Capture files as a source of events."""

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vpm.capture.native import LOOKAHEAD, MARK_DIRECTION, Counters, Doubt
from vpm.capture.reader import CHUNK_RECORDS, Reader, in_time_order, unsupported_link
from vpm.capture.stream import Stream
from vpm.capture.timeline import Timeline
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Array, Direction, Event, PathTable

_COARSE_TICK_NS = 100_000

_LONGER = "capture with a snap length of 128 or more"
_WARNINGS = {
    "no_digest": "{} packet{s} cut too short for a digest: counted, but not comparable; " + _LONGER,
    "no_addresses": "{} frame{s} cut too short to count; " + _LONGER,
    "no_time": "{} packet{s} without a timestamp: counted, but not comparable",
    "malformed": "{} malformed frame{s}, in no receipt",
    "other_link": "{} frame{s} left out: {link}",
    "oversized": "{} TCP packet{s} over the MTU, each counted once; "
    "if offloads merged them, give --mtu, or capture with offloads off",
    "drops": "the capturing program missed {} packet{s}, so its counts are not comparable; "
    "capture with a larger buffer (-B)",
    "against_direction": "{} packet{s} marked as going the other way; leave --direction out",
    "strays": "{} timestamp{s} over a second out of order, so counts nearby are not comparable; "
    "if the times are true, sort the file with reordercap",
    "jumps_back": "{} jump{s} back in time, each starting a new run; "
    "if these are captures of one period, merge them with mergecap",
    "silences": "{} long silence{s} or jump{s} ahead, each starting a new run",
}


class FileSource:
    """Reads the files as one stream. A file that is no capture is refused before any event."""

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        table: PathTable | None = None,
        digest_key: bytes = DEFAULT_DIGEST_KEY,
        *,
        direction: Direction | None = None,
        mtu: int | None = None,
        stopped: Callable[[], bool] = lambda: False,
        chunk: int = CHUNK_RECORDS,
    ) -> None:
        self._notes: list[str] = []
        self._paths = in_time_order([os.fspath(path) for path in paths], self._notes.append)
        self._reader = Reader(table, digest_key, mtu=mtu, chunk=chunk + LOOKAHEAD)
        self._timeline = Timeline()
        self._direction = direction
        self._stopped = stopped
        self._against_direction = 0
        # From 0 to 1.
        self.share_done = 0.0
        # Whether the files ended before the traffic that they captured did.
        self.cut_short = False

    @property
    def packets(self) -> int:
        return self._timeline.packets

    @property
    def counters(self) -> Counters:
        counters: Counters = self._reader.state.counters
        return counters

    def events(self) -> Iterator[Event]:
        """Use each event before asking for the next: its array is reused."""
        state = self._reader.state
        for done, path in enumerate(self._paths):
            with Stream(path, self._stopped) as stream:
                for _ in self._reader.read(stream):
                    share = stream.position / stream.size if stream.size else 0
                    self.share_done = (done + min(share, 1)) / len(self._paths)
                    yield from self._chunk(state.count - LOOKAHEAD)
            if self._stopped():
                state.doubt |= Doubt.BROKEN_FILE
                break
            if stream.fault:
                self._notes.append(
                    f"{stream.name} broke off: {stream.fault}; its whole packets were read"
                )
        self.cut_short = bool(state.doubt & Doubt.BROKEN_FILE)
        yield from self._chunk(state.count)
        yield from self._timeline.close(state.doubt, dropped=self.counters.drops > 0)

    def _chunk(self, limit: int) -> Iterator[Event]:
        count = self._reader.state.count
        records, marks = self._reader.records[:count], self._reader.marks[:count]
        if not self.packets:
            self._timeline.direction = self._choose_direction(records, marks & MARK_DIRECTION)
        if self._timeline.direction is None:
            marks[marks & MARK_DIRECTION == 0] |= np.uint8(Doubt.DIRECTION)
        elif self._direction is not None:
            opposite = MARK_DIRECTION - self._direction
            self._against_direction += int(np.sum(marks[:limit] & MARK_DIRECTION == opposite))
        yield from self._timeline.feed(records, marks, limit)
        self._reader.take(limit)

    def _choose_direction(self, records: Array, directions: Array) -> Direction | None:
        """Marks are trusted if all packets have one and both occur: a mirror port marks all in."""
        if self._direction is not None:
            return self._direction
        inward, outward = (
            records["digest"][directions == d] for d in (Direction.IN, Direction.OUT)
        )
        if not (directions.all() and len(inward) and len(outward)):
            return Direction.UNKNOWN
        if np.intersect1d(inward, outward).any():
            self._notes.append(
                "some packets are in the capture both coming in and going out, as with -i any on "
                "a router; a HOP is one interface, so capture only that"
            )
        return None

    def warnings(self) -> list[str]:
        """What the user should know, once the events have ended."""
        counters, state, timeline = self.counters, self._reader.state, self._timeline
        counts = {name: getattr(counters, name, 0) for name in _WARNINGS} | {
            "against_direction": self._against_direction,
            "strays": timeline.strays,
            "jumps_back": timeline.jumps_back,
            "silences": timeline.silences,
        }
        link = unsupported_link(state.other_link_type)
        notes = self._notes + [
            text.format(f"{counts[name]:,}", s="s" * (counts[name] != 1), link=link)
            for name, text in _WARNINGS.items()
            if counts[name]
        ]
        if state.coarsest_tick_ns > _COARSE_TICK_NS:
            notes.append(
                f"timestamps come in steps of {state.coarsest_tick_ns / 1e6:g} ms, and delays will "
                "be as coarse; allow for that in --max-diff"
            )
        if not self.packets:
            notes.append("there is no IP packet in the capture, so there are no receipts")
        return notes
