"""Makes runs, watermarks and gaps out of the timestamps in a file. No packet is ever left out.

Disorder of up to a second is absorbed. A timestamp that the packets after it contradict is a stray:
its packet is counted where it stands, inside a gap. A jump that they confirm starts a new run, if
it goes back or follows an hour of silence.
"""

from collections.abc import Iterator

import numpy as np

from vpm.capture.events import events_of
from vpm.capture.native import Mark, TimelineState, library
from vpm.protocol.records import (
    RECORD,
    Array,
    ClockStep,
    Direction,
    Event,
    Gap,
    Watermark,
)

DISORDER_NS = 10**9
SILENCE_NS = 3600 * 10**9

# Every run and every 5 s of silence costs a signed batch. These bound what a small file can cost.
_SILENCE_BUDGET_NS = 24 * SILENCE_NS
_SHORT_SILENCE_NS = 60 * 10**9
_FREE_JUMPS = 1000
_PACKETS_PER_JUMP = 1000

_MAX_WAITING_RECORDS = 1 << 20
_LONG_STRETCH = 1 << 13

_REPEAT = "the capture covers this period twice"
_REASONS = {
    Mark.GAP_BROKEN_FILE: "capture file broke off",
    Mark.GAP_DROPS: "capture dropped packets",
    Mark.GAP_MIRROR_DROPS: "remote mirror lost packets",
    Mark.GAP_SNAP_LENGTH: "snap length too short",
    Mark.GAP_DIRECTION: "direction marks missing",
    Mark.GAP_TIMESTAMP: "stray timestamps",
}


def _reason(doubts: int) -> str:
    return next(reason for doubt, reason in _REASONS.items() if doubts & doubt)


class Timeline:
    def __init__(self) -> None:
        # None takes each packet's direction from its mark.
        self.direction: Direction | None = Direction.UNKNOWN
        self.records = 0
        self.jumps_back = 0
        self.silences = 0
        self._state = TimelineState(disorder_ns=DISORDER_NS)
        self._in_run = False
        self._watermark_ns = self._repeated_until_ns = 0
        self._previous_end_ns: int | None = None
        self._first_ns: int | None = None
        # A run's first events wait here, until no earlier packet can follow them.
        self._waiting: list[Event] | None = None
        self._waiting_from = 0
        self._room = np.empty(0, RECORD)
        # Each microsecond in which a run started, and where the last that wanted it was put.
        self._starts_us: dict[int, int] = {}

    @property
    def strays(self) -> int:
        return int(self._state.strays)

    def feed(self, records: Array, marks: Array, limit: int) -> Iterator[Event]:
        """Takes the first `limit` records. The others only show how time goes on."""
        state, start = self._state, 0
        while start < limit:
            if not self._in_run:
                self._in_run, self._waiting, self._waiting_from = True, [], self.records
                state.earliest_ns = state.newest_ns = int(records["time_ns"][start])
            jumps = self.jumps_back + self.silences
            state.may_jump = jumps < _FREE_JUMPS + self.records // _PACKETS_PER_JUMP
            spent = state.silent_ns > _SILENCE_BUDGET_NS
            state.silence_ns = _SHORT_SILENCE_NS if spent else SILENCE_NS
            end = start + library().vpm_follow(
                state,
                records.ctypes.data + start * RECORD.itemsize,
                marks.ctypes.data + start * marks.itemsize,
                limit - start,
                len(records) - start,
            )
            self.records += end - start
            yield from self._stretch(records[start:end], marks[start:end])
            if state.jumped:
                yield from self._jump(int(records["time_ns"][end]))
            start = end

    def close(self, doubts: int = 0, dropped: bool = False) -> Iterator[Event]:
        """`doubts` are about the very end. `dropped` says that the capture missed some packets."""
        if not self._in_run:
            return
        yield from self._start_run()
        end_ns = self._state.newest_ns + 1
        if dropped and self._first_ns is not None:
            yield Gap(self._first_ns, end_ns, _REASONS[Mark.GAP_DROPS])
        if doubts:
            yield Gap(end_ns - 1, end_ns, _reason(doubts))
        yield from self._end_run()

    def _jump(self, to_ns: int) -> Iterator[Event]:
        state = self._state
        yield from self._start_run()
        if to_ns > state.newest_ns:
            self.silences += 1
        else:
            self.jumps_back += 1
            # Two captures of one period, joined end to end, each hold only some of its packets.
            if to_ns > state.earliest_ns - SILENCE_NS:
                self._repeated_until_ns = max(self._repeated_until_ns, state.newest_ns + 1)
                yield Gap(max(to_ns - DISORDER_NS, state.earliest_ns), state.newest_ns + 1, _REPEAT)
            else:
                self._repeated_until_ns = 0
        yield from self._end_run()

    def _stretch(self, records: Array, marks: Array) -> Iterator[Event]:
        state = self._state
        kept = records if self._waiting is None else self._copy(records)
        events = list(events_of(kept, marks, self.direction))
        if state.doubts:
            events.insert(
                0, Gap(state.doubt_start_ns, state.doubt_end_ns + 1, _reason(state.doubts))
            )
        if self._waiting is None:
            yield from events
        else:
            self._waiting += events
            room = self.records - self._waiting_from < _MAX_WAITING_RECORDS
            if room and state.newest_ns - state.earliest_ns <= DISORDER_NS:
                return
            yield from self._start_run()
        if state.newest_ns - DISORDER_NS > self._watermark_ns:
            self._watermark_ns = state.newest_ns - DISORDER_NS
            yield Watermark(self._watermark_ns)

    def _copy(self, records: Array) -> Array:
        """Long stretches share one array, which gets huge pages and so takes few faults."""
        if len(records) < _LONG_STRETCH:
            return records.copy()
        if len(records) > len(self._room):
            self._room = np.empty(_MAX_WAITING_RECORDS + len(records), RECORD)
        copy, self._room = np.split(self._room, [len(records)])
        copy.view("u8")[:] = records.view("u8")
        return copy

    def _start_run(self) -> Iterator[Event]:
        if self._waiting is None:
            return
        waiting, self._waiting, self._room = self._waiting, None, np.empty(0, RECORD)
        start_ns = self._watermark_ns = self._unused_start(self._state.earliest_ns)
        self._first_ns = start_ns if self._first_ns is None else min(self._first_ns, start_ns)
        if self._previous_end_ns is not None:
            yield ClockStep(self._previous_end_ns, start_ns - self._previous_end_ns)
        yield Watermark(start_ns)
        if start_ns < self._repeated_until_ns:
            yield Gap(start_ns, self._repeated_until_ns, _REPEAT)
        yield from waiting

    def _unused_start(self, time_ns: int) -> int:
        """A run is known by its start, so two with the same one would pass for a fork."""
        wanted_us = time_ns // 1000
        start_us = self._starts_us.get(wanted_us, wanted_us)
        while start_us in self._starts_us:
            start_us -= 1
        self._starts_us[start_us] = self._starts_us[wanted_us] = start_us
        return time_ns - (wanted_us - start_us) * 1000

    def _end_run(self) -> Iterator[Event]:
        yield from self._start_run()
        self._in_run = False
        self._previous_end_ns = self._state.newest_ns + 1
        yield Watermark(self._state.newest_ns + 1)
