"""Decides which period to verify next, and verifies it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from vpm.protocol.batch import Header
from vpm.services.counting.counter import MAX_BACKLOG_NS
from vpm.services.counting.stores import Stores, Verified, round_down
from vpm.verify.options import Options


@dataclass(frozen=True)
class Judgement(Verified):
    # Why the HOPs that were heard are only part of a path.
    blind_spots: Sequence[str]


@dataclass
class Schedule:
    """Judges the latest window, and goes back for periods that were missed or judged in haste."""

    window_ns: int
    wait_ns: int
    # Everything before this was judged with every HOP's receipts.
    complete_ns: int | None = None

    def periods(
        self, settled: Sequence[int | None], now_ns: int, tick_ns: int = 0
    ) -> list[tuple[int, int]]:
        """Takes each HOP's `judgeable_ns`. The last period is the latest window."""
        known = [time_ns for time_ns in settled if time_ns is not None]
        if len(known) < 2:
            return []
        window_ns = -round_down(-self.window_ns, tick_ns)
        # A HOP that claims the future, or stays in the past, moves the window only so far.
        agreed = round_down(min(*known, now_ns), tick_ns)
        end_ns = max(agreed, round_down(min(max(known), now_ns - self.wait_ns), tick_ns))
        start_ns = end_ns - window_ns
        cursor = start_ns if self.complete_ns is None else self.complete_ns
        cursor = min(max(cursor, end_ns - MAX_BACKLOG_NS), end_ns)
        periods = []
        whole = len(known) == len(settled)
        if whole and cursor < min(agreed, start_ns):
            periods.append((cursor, min(cursor + window_ns, agreed)))
            cursor = periods[0][1]
        self.complete_ns = max(cursor, agreed) if whole and cursor >= start_ns else cursor
        return [*periods, (start_ns, end_ns)]


def _blind_spots(stores: Stores, verified: Verified) -> list[str]:
    used, end_ns = {source.name for source in verified.sources.values()}, verified.options.end_ns
    hops = {*verified.headers, *stores.directories.values()}
    spots = [f"{stores.name(d)} gave no receipts" for d in stores.directories if str(d) not in used]
    for hop_id, header in verified.headers.items():
        if header.hop.peer_hop is not None and header.hop.peer_hop not in hops:
            spots.append(f"HOP {header.hop.peer_hop}, beyond HOP {hop_id}, is not collected")
        if end_ns is not None and header.settled_ns < end_ns and not header.final:
            spots.append(f"HOP {hop_id} is late")
        elif end_ns is not None and header.end_ns < round_down(end_ns - 1, header.hop.tick_ns):
            spots.append(f"HOP {hop_id} has stopped")
    segments = verified.findings.segments
    spans = {tuple(sorted((s.from_hop, s.to_hop))) for s in segments if s.kind == "span"}
    return spots + [f"nothing is heard between HOPs {a} and {b}" for a, b in sorted(spans)]


def judge(stores: Stores, headers: Mapping[Path, Header], options: Options) -> Judgement | None:
    """None until two HOPs have been heard."""
    verified = stores.verify(headers, options)
    if verified is None:
        return None
    return Judgement(**vars(verified), blind_spots=_blind_spots(stores, verified))
