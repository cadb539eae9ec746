"""What each link says of the HOPs at its ends. HOPs go by their place among the sources."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from math import inf

from msgspec import Struct

from vpm.verify.findings import Kind, Measured, Segment
from vpm.verify.network.structure import Structure
from vpm.verify.network.timeline import Timeline
from vpm.verify.paths import FORWARD
from vpm.verify.region.task import Result
from vpm.verify.spans import ROUNDING_NS
from vpm.verify.verdicts.clocks import Reading
from vpm.verify.verdicts.outcome import Lags, Outcome


class Way(Struct, frozen=True):
    """The traffic from one HOP of a region to another."""

    up: int
    down: int
    segment: Segment
    doubted: bool
    lags: Lags | None
    outcome: Outcome


def ways_of(result: Result) -> Iterator[Way]:
    for outcome in result.pairs:
        a, b = outcome.pair.a, outcome.pair.b
        for way, segment in enumerate(outcome.segments):
            if segment:
                up, down = (a, b) if way == FORWARD else (b, a)
                yield Way(up, down, segment, outcome.doubted[way], outcome.lags[way], outcome)


def readings_of(results: Iterable[Result], lines: Sequence[Timeline]) -> Iterator[Reading]:
    for way in (way for result in results for way in ways_of(result)):
        if way.lags and way.segment.kind == Kind.LINK:
            runs = [*lines[way.up].runs, *lines[way.down].runs]
            max_diff_ms = max(run.hop.max_diff_ns for run in runs) / 1e6
            yield Reading(way.up, way.down, way.lags.least_ms, way.lags.most_ms, max_diff_ms)
        elif way.lags:
            # Across a domain, a copy of a packet can pass for the packet itself.
            yield Reading(way.up, way.down, way.lags.early_ms, way.lags.most_ms, inf)


class Border(Struct, frozen=True):
    """One direction of one HOP's link."""

    hop: int
    # None if no other domain's HOP on it gave receipts.
    link: Result | None
    ways: list[Way]
    # Whether the far end lists every sample that this one does, so that each is checked.
    matches_samples: bool
    # Whether its times are as close to the far end's as that one's MaxDiff demands.
    in_time: bool

    @property
    def measured(self) -> list[Measured]:
        whole = self.link.total if self.link and len(self.link.region.members) > 2 else None
        return [*(way.segment for way in self.ways), *filter(None, [whole])]


class Crossing(Struct, frozen=True):
    """The borders by which some traffic entered a domain, and those by which it left."""

    entrances: list[Border]
    exits: list[Border]

    @property
    def borders(self) -> list[Border]:
        return [*self.entrances, *self.exits]

    @property
    def segments(self) -> list[Segment]:
        return [way.segment for border in self.borders for way in border.ways]

    @property
    def least_ms(self) -> float:
        """The least that the two links together added to a packet's delay, as their clocks read."""
        return sum(min((each.least_ms for each in end), default=0) for end in self._lags())

    @property
    def most_ms(self) -> float:
        return sum(max((each.most_ms for each in end), default=0) for end in self._lags())

    def _lags(self) -> list[list[Lags]]:
        none = Lags(0, 0, 0)
        return [
            [way.lags or none for border in end for way in border.ways]
            for end in (self.entrances, self.exits)
        ]


class Borders:
    def __init__(
        self, structure: Structure, links: Sequence[Result], lines: Sequence[Timeline]
    ) -> None:
        self._domains, self._lines = structure.domains, lines
        self._links = {hop: link for link in links for hop in link.region.members}
        self._border = cache(self._find_border)

    def facing(self, hop: int) -> list[int]:
        """The other domains' HOPs on its link."""
        members = self._links[hop].region.members if hop in self._links else ()
        return [each for each in members if self._domains[each] != self._domains[hop]]

    def crossing(self, entrances: Iterable[int], exits: Iterable[int]) -> Crossing:
        return Crossing(
            [self._border(hop, entrance=True) for hop in entrances],
            [self._border(hop, entrance=False) for hop in exits],
        )

    def _find_border(self, hop: int, entrance: bool) -> Border:
        link = self._links.get(hop)
        found = ways_of(link) if link else ()
        ways = [way for way in found if (way.down if entrance else way.up) == hop]
        own = {run.hop for run in self._lines[hop].runs}
        theirs = {run.hop for each in self.facing(hop) for run in self._lines[each].runs}
        matches = all(
            a.sample_rate <= b.sample_rate and a.markers == b.markers for a in own for b in theirs
        )
        allowed_ms = (max((each.max_diff_ns for each in theirs), default=0) + ROUNDING_NS) / 1e6
        in_time = all(way.lags.most_ms <= allowed_ms for way in ways if way.lags)
        return Border(hop, link, ways, matches, in_time)
