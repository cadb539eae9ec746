"""Capture files as a source of events."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vpm.capture.native import (
    LOOKAHEAD,
    CopiesState,
    Counters,
    Mark,
    Wrapper,
    doubts_in,
    having,
    library,
    marks_in,
)
from vpm.capture.notes import interfaces_in, notes_on
from vpm.capture.reader import CHUNK_RECORDS, Reader, in_time_order
from vpm.capture.signs import Signs, is_transit
from vpm.capture.stream import Stream
from vpm.capture.timeline import Timeline
from vpm.capture.vantage import Vantage
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Array, Direction, Event, PathTable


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
        vantage: Vantage | None = None,
        stopped: Callable[[], bool] = lambda: False,
        chunk: int = CHUNK_RECORDS,
    ) -> None:
        self._notes: list[str] = []
        self._paths = in_time_order([os.fspath(path) for path in paths], self._notes.append)
        self._vantage = vantage or Vantage()
        self._reader = Reader(table, digest_key, mtu=mtu, vantage=vantage, chunk=chunk + LOOKAHEAD)
        self._copies = CopiesState.new(self._vantage.drop_copies, bool(self._vantage.router_macs))
        self._signs = Signs()
        self._timeline = Timeline()
        self._direction = direction
        self._stopped = stopped
        self._against_direction = 0
        self._marked: Counter[Mark] = Counter()
        # From 0 to 1.
        self.share_done = 0.0
        # Whether the files ended before the traffic that they captured did.
        self.cut_short = False

    @property
    def packets(self) -> int:
        return self._timeline.records - self._marked[Mark.NO_PACKET]

    @property
    def copies(self) -> int:
        """Further sightings of a packet, which were left out."""
        return int(self._copies.dropped)

    @property
    def counters(self) -> Counters:
        counters: Counters = self._reader.state.counters
        return counters

    def events(self, digest_version: int = 1) -> Iterator[Event]:
        """Use each event before asking for the next: its array is reused."""
        state = self._reader.state
        state.digest_version = digest_version
        for done, path in enumerate(self._paths):
            with Stream(path, self._stopped) as stream:
                for _ in self._reader.read(stream):
                    share = stream.position / stream.size if stream.size else 0
                    self.share_done = (done + min(share, 1)) / len(self._paths)
                    yield from self._chunk(state.count - LOOKAHEAD)
            if self._stopped():
                state.gap |= Mark.GAP_BROKEN_FILE
                break
            if stream.fault:
                self._notes.append(
                    f"{stream.name} broke off: {stream.fault}; its whole packets were read"
                )
        self.cut_short = bool(state.gap & Mark.GAP_BROKEN_FILE)
        yield from self._chunk(state.count)
        if not self.packets and not self._stopped():
            self._refuse_empty_choice()
        yield from self._timeline.close(state.gap, dropped=self.counters.drops > 0)

    def _chunk(self, limit: int) -> Iterator[Event]:
        reader, count = self._reader, self._reader.state.count
        records, marks = reader.records[:count], reader.marks[:limit]
        state = reader.state
        any_marks = library().vpm_mark_copies(
            self._copies, state.records, state.marks, state.places, limit
        )
        direction_known = self._timeline.records and self._timeline.direction is not None
        if any_marks or state.several_cooked or not direction_known:
            self._weigh(records[:limit], marks)
        yield from self._timeline.feed(records, marks, limit)
        reader.take(limit)

    def _weigh(self, records: Array, marks: Array) -> None:
        if self._reader.state.several_cooked:
            marks |= np.uint32(Mark.INTERFACES)
        self._signs.weigh(records, marks, marks_in(marks), self.counters.frames)
        if not self._timeline.records:
            self._timeline.direction = self._choose_direction(marks)
        self._check_directions(marks)
        present = marks_in(marks)
        for mark in (Mark.NO_PACKET, *dict(doubts_in(present))):
            if present & mark:
                self._marked[mark] += int(np.count_nonzero(having(marks, mark)))

    def _check_directions(self, marks: Array) -> None:
        if self._timeline.direction is None:
            marks[~having(marks, Mark.DIRECTION)] |= np.uint32(Mark.GAP_DIRECTION)
        elif self._direction is not None:
            opposite = Mark.OUT if self._direction is Direction.IN else Mark.IN
            self._against_direction += int(np.count_nonzero(having(marks, opposite)))

    def _choose_direction(self, marks: Array) -> Direction | None:
        """None takes each packet's from its mark. Marks are trusted if all packets have one and
        transit has both: a mirror port marks all in, but for what its own host sends."""
        marked, transit = having(marks, Mark.DIRECTION), marks.compress(is_transit(marks))
        if self._vantage.router_macs and len(marks):
            if not marked.any():
                raise InputError(
                    "this capture has no MAC addresses; leave --router-mac out, "
                    "or capture as Ethernet"
                )
            if not having(marks, Mark.OUT).any() and having(marks, Mark.FOREIGN | Mark.LOCAL).all():
                raise InputError(
                    f"none of the first {len(marks):,} packets is to or from a --router-mac; "
                    "list the capture's addresses with: tcpdump -e -r FILE"
                )
            return self._direction
        if self._direction is not None:
            return self._direction
        both = marks_in(transit) & Mark.DIRECTION == Mark.DIRECTION
        return None if both and marked.all() else Direction.UNKNOWN

    def _refuse_empty_choice(self) -> None:
        state, unwrap = self._reader.state, self._vantage.unwrap
        if state.counters.other_interface == state.counters.frames > 0:
            numbers = interfaces_in(state)
            raise InputError(
                "the capture has no frame of that --capture-interface; "
                + (f"it has {numbers}" if numbers else "its link type names none, so leave it out")
            )
        if unwrap and state.counters.not_wrapped:
            other = Wrapper(state.wrapper)
            raise InputError(
                f"the capture has no IP packet inside {unwrap.name}; "
                + (f"give --unwrap {other.name.lower()}" if other else "leave --unwrap out")
            )

    def warnings(self) -> list[str]:
        """What the user should know, once the events have ended."""
        counts = {
            "against_direction": self._against_direction,
            "strays": self._timeline.strays,
            "jumps_back": self._timeline.jumps_back,
            "silences": self._timeline.silences,
        }
        notes = [*self._notes, *notes_on(self._reader.state, counts, self._marked)]
        if not self.packets:
            notes.append("there is no IP packet in the capture, so there are no receipts")
        return notes
