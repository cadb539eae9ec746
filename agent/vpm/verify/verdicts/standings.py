"""Says of each domain, and each pair of its HOPs, whether its neighbours bear it out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from vpm.verify.findings import Confirmed, Figures, Kind, Measured, Segment, Total
from vpm.verify.network.plan import across
from vpm.verify.network.structure import Structure
from vpm.verify.paths import FORWARD
from vpm.verify.region.task import Result
from vpm.verify.verdicts import corroboration
from vpm.verify.verdicts.outcome import Outcome

_FORKED = "One of its HOPs signed two histories, so neither can be relied on."


@dataclass(frozen=True)
class Border:
    """One direction of one HOP's link."""

    segments: list[Segment]
    checked: bool


def _figures(measured: Measured) -> dict[str, Any]:
    return {name: getattr(measured, name) for name in Figures.__struct_fields__}


def ends_of(outcome: Outcome, way: int) -> tuple[int, int]:
    pair = outcome.pair
    return (pair.a, pair.b) if way == FORWARD else (pair.b, pair.a)


def _ways(result: Result) -> Iterator[tuple[Outcome, int, Segment]]:
    for outcome in result.pairs:
        for way, segment in enumerate(outcome.segments):
            if segment:
                yield outcome, way, segment


class Standings:
    def __init__(
        self,
        ids: Sequence[int],
        structure: Structure,
        links: Sequence[Result],
        forked: set[int],
        as_domain: str | None,
    ) -> None:
        self._ids, self._structure, self._forked, self._as_domain = (
            ids,
            structure,
            forked,
            as_domain,
        )
        self._links = {hop: link for link in links for hop in link.region.members}
        # The domains whose own receipts are disputed or in doubt.
        self.disputed: set[str | None] = set()

    def _border(self, hop: int, entrance: bool) -> Border | None:
        link = self._links.get(hop)
        if link is None:
            return None
        found = [each for each in _ways(link) if ends_of(*each[:2])[entrance] == hop]
        sound = [
            segment.kind == Kind.LINK
            and segment.verdict == "consistent"
            and not outcome.doubted[way]
            for outcome, way, segment in found
        ]
        if link.total and len(link.region.members) > 2:
            sound.append(link.total.verdict == "consistent" and corroboration.is_seen(link.total))
        return Border([segment for *_, segment in found], bool(found) and all(sound))

    def _checked(self, entrances: Sequence[int], exits: Sequence[int]) -> bool:
        borders = (
            self._border(hop, entrance)
            for hops, entrance in ((entrances, True), (exits, False))
            for hop in hops
        )
        return all(border is not None and border.checked for border in borders)

    def finish(
        self, result: Result, outer: Result | None
    ) -> tuple[dict[tuple[int, int], Segment], Total | None]:
        """The segments, by the place of their outcome and their way, and the total."""
        shared_doubts = self._doubts_of_total(result, outer)
        segments = {
            (place, way): self._segment(outcome, way, segment, outer, shared_doubts)
            for place, outcome in enumerate(result.pairs)
            for way, segment in enumerate(outcome.segments)
            if segment
        }
        total = result.total and self._total(result, list(segments.values()), outer, shared_doubts)
        return segments, total

    def _doubts_of_total(self, result: Result, outer: Result | None) -> list[str]:
        """In a mesh, what hides in shared or unverifiable packets belongs to no one pair."""
        region = result.region
        if region.kind != Kind.DOMAIN or len(region.members) < 3 or not result.by_ticks:
            return []
        assert result.total is not None
        links = {id(link): link for hop in region.members if (link := self._links.get(hop))}
        segments = [segment for link in links.values() for *_, segment in _ways(link)]
        return corroboration.doubts_of_loss(result.total, segments, outer.total if outer else None)

    def _segment(
        self,
        outcome: Outcome,
        way: int,
        segment: Segment,
        outer: Result | None,
        shared_doubts: list[str],
    ) -> Segment:
        pair, notes = outcome.pair, list(segment.notes)
        if self._forked & {segment.from_hop, segment.to_hop} and segment.verdict == "consistent":
            notes.append(_FORKED)
            segment = replace(segment, verdict="unverifiable")
        if pair.kind != Kind.DOMAIN:
            return replace(segment, notes=notes)
        up, down = ends_of(outcome, way)
        entrances, exits = (
            {hop, *others} for hop, others in zip((up, down), outcome.also_used, strict=True)
        )
        for hop in dict.fromkeys((pair.a, pair.b, *sorted(entrances | exits))):
            if hop not in self._links:
                notes.append(
                    f"No neighbour's receipts check HOP {self._ids[hop]}: it is self-reported."
                )
        checked = self._checked(list(entrances), list(exits))
        if pair.domain == self._as_domain and not checked:
            notes.append(f"Taken on trust, as the view of {pair.domain}.")
        borders = [
            self._border(hop, (hop == up) if up != down else not place)
            for place, hop in enumerate((pair.a, pair.b))
        ]
        links = [each for border in borders if border for each in border.segments]
        theirs, confirmed = self._by_neighbours(up, down, outer), None
        if theirs:
            confirmed = Confirmed(
                **_figures(theirs), from_hop=theirs.from_hop, to_hop=theirs.to_hop
            )
        doubts = corroboration.doubts(segment, links, theirs) + shared_doubts
        doubted = bool(doubts) or outcome.doubted[way]
        if doubted or (segment.packets and segment.verdict != "consistent"):
            self.disputed.add(pair.domain)
        verified = checked and segment.verdict == "consistent" and not doubted
        notes = list(dict.fromkeys([*notes, *doubts]))
        return replace(segment, notes=notes, verified=verified, confirmed=confirmed)

    def _by_neighbours(self, up: int, down: int, outer: Result | None) -> Segment | None:
        """The same traffic from the HOP before to the HOP after, if there is one of each."""
        before, after = (across(self._structure, hop) for hop in (up, down))
        if outer is None or len(before) != 1 or len(after) != 1:
            return None
        wanted = before[0], after[0]
        return next((each[2] for each in _ways(outer) if ends_of(*each[:2]) == wanted), None)

    def _total(
        self,
        result: Result,
        segments: Sequence[Segment],
        outer: Result | None,
        shared_doubts: list[str],
    ) -> Total:
        total, region = result.total, result.region
        assert total is not None
        notes = list(total.notes)
        if self._forked & set(total.hops) and total.verdict == "consistent":
            total = replace(total, verdict="unverifiable", notes=[*notes, _FORKED])
        if region.kind != Kind.DOMAIN:
            return total
        own = {note for *_, segment in _ways(result) for note in segment.notes}
        added = [note for segment in segments for note in segment.notes if note not in own]
        sound = total.verdict == "consistent" and not shared_doubts and not result.doubted
        if not sound and total.packets and len(region.members) > 2 and result.by_ticks:
            self.disputed.add(region.domain)
        place = {hop_id: hop for hop, hop_id in enumerate(self._ids)}
        failed = {(each.from_hop, each.to_hop) for each in segments if not each.verified}
        verified = sum(each.packets for each in segments if each.verified)
        for each in total.shared if sound else ():
            hops = [[place[hop_id] for hop_id in ids] for ids in (each.from_hops, each.to_hops)]
            used = {(up, down) for up in each.from_hops for down in each.to_hops}
            verified += each.packets * (self._checked(*hops) and not used & failed)
        verified, confirmed = min(verified, total.packets), None
        if outer and is_witness(outer, self._ids):
            confirmed = outer.total and Figures(**_figures(outer.total))
        return replace(
            total,
            notes=list(dict.fromkeys([*total.notes, *added, *shared_doubts])),
            verified=sound
            and verified == total.packets
            and all(each.verified for each in segments if each.packets or each.shared_packets),
            verified_packets=verified,
            confirmed=confirmed,
        )


def is_witness(outer: Result, ids: Sequence[int]) -> bool:
    """Whether the figures around a domain owe nothing to a HOP of its own."""
    used = {hop for *_, each in _ways(outer) for hop in (each.from_hop, each.to_hop)}
    for each in outer.total.shared if outer.total else ():
        used |= {*each.from_hops, *each.to_hops}
    return not used & {ids[hop] for hop in outer.region.stand_ins}
