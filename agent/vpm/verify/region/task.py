"""What goes into the comparison of one region, and what comes out, wherever that runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vpm.protocol.batch import Problem, Source
from vpm.protocol.records import Array
from vpm.verify.contracts.record import Part
from vpm.verify.findings import Total
from vpm.verify.network.plan import Region
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options
from vpm.verify.reading.feed import Feed
from vpm.verify.region.claims import Unvouched
from vpm.verify.region.memory import region_name
from vpm.verify.seams import NO_FENCES, Fences
from vpm.verify.verdicts.accusations import Discards
from vpm.verify.verdicts.outcome import Outcome


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    region: Region
    # By the places that the region names: the sources that it reads, and every HOP's timeline.
    sources: Mapping[int, Source]
    timelines: Sequence[Timeline]
    options: Options
    # By HOP: what its link discredits, and by how much its steady time is ahead there.
    discards: Mapping[int, tuple[Discards, int]] = field(default_factory=dict)
    fences: Fences = NO_FENCES

    @property
    def name(self) -> str:
        return region_name(self.timelines[hop].hop.hop_id for hop in self.region.members)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    region: Region
    pairs: list[Outcome]
    # Not yet verified. None where the join compared a link or a span of over two HOPs.
    total: Total | None
    # Whether something keeps the total from being verified, though nobody is accused.
    doubted: bool
    # What SLA terms are judged on.
    parts: list[Part]
    # By HOP: its timeline with the batches that turned out to be missing, and its problems.
    read: dict[int, tuple[Timeline, list[Problem]]]
    # Whether the balance found its loss.
    by_ticks: bool = False
    # Whether any HOP counted packets apart that its link carried.
    has_own: bool = False
    tick_ns: int = 0
    unvouched: Unvouched = field(default_factory=Unvouched)
    # Why there is no total, and the remedy.
    obstacle: str = ""
    # For a ledger: what `memory` has of its paths.
    marks: Mapping[str, Array] = field(default_factory=dict)
    # Likewise, by the region's name: the join's fences, or None for the balance.
    fences: Mapping[str, Fences | None] = field(default_factory=dict)


def what_was_read(source: Source, feed: Feed) -> tuple[Timeline, list[Problem]]:
    problems = list(source.problems())
    if feed.malformed:
        problems.append(
            Problem("damaged", f"{feed.malformed} signed batches hold malformed receipts")
        )
    return feed.timeline, problems
