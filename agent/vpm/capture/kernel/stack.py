"""An interface among the devices above and below it.

A tap is after the queue only on the device that has the queue. VLAN, macvlan, bond and bridge
devices pass each packet straight down, so their egress is observed below them. So is the ingress
of the first two, which the device below may police or delay.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from vpm.capture.kernel.layout import Hears
from vpm.capture.kernel.links import MACVLANS, Link

BUNDLES = ("bond", "team")
_MOST_TAGS = 2
_MOST_MEMBERS = 64
# Linux stacks no deeper.
_DEEPEST = 8


@dataclass(frozen=True)
class Filter:
    """Which of a device's frames a tap counts. bpf/site.h applies it."""

    hears: Hears
    ethernet: bool = True
    # Frames must have these tags, outermost first. Unless `mac` is 0, egress must be from it, and
    # ingress for it or for a group.
    tags: tuple[int, ...] = ()
    mac: int = 0

    @property
    def takes_all(self) -> bool:
        return not (self.tags or self.mac)


@dataclass(frozen=True)
class Site:
    """A device on which some of the interface's traffic is observed."""

    index: int
    name: str
    filter: Filter
    # Whether packets go on from here to a queue where they cannot be picked out.
    before_queue: bool = False


class Stack:
    def __init__(self, link: Link, links: Mapping[int, Link]) -> None:
        self._link, self._links = link, links
        self._members: dict[int, list[Link]] = defaultdict(list)
        self._made_on: dict[int, list[Link]] = defaultdict(list)
        for each in links.values():
            if each.master:
                self._members[each.master].append(each)
            if each.lower:
                self._made_on[each.lower].append(each)

    def sites(self) -> frozenset[Site]:
        return self.outlets() | {self.inlet()}

    def inlet(self) -> Site:
        """Stops at a bundle, whose idle members hear copies that it discards."""
        link, wanted = self._link, Filter(Hears.INGRESS, self._link.ethernet)
        for _ in range(_DEEPEST):
            lower, narrowed = self._links.get(link.lower or 0), _narrowed(link, wanted, 1)
            if not lower or not narrowed or link.mode == "source":
                break
            upper, link, wanted = link, lower, narrowed
            # What its siblings send goes no further down.
            if upper.mode == "bridge":
                break
        return Site(link.index, link.name, wanted)

    def outlets(self) -> frozenset[Site]:
        everything = Filter(Hears.EGRESS, self._link.ethernet)
        return frozenset(self._outlets(self._link, everything, _DEEPEST))

    def bottom(self) -> list[Link]:
        """The devices that have no other below them in this namespace. It may be one itself."""
        return [link for link in self.downwards() if not self._below(link)]

    def macs(self) -> frozenset[int] | None:
        """The unicast addresses that the machine takes on the interface. None if it takes all."""
        # A bond's members and a bridge's ports may keep addresses of their own.
        level, found = [self._link], {link.mac for link in self.downwards()}
        for _ in range(_DEEPEST + 1):
            above = []
            for link in level:
                master = self._links.get(link.master or 0)
                # A switch's port carries everyone's frames, and so may a macvlan in these modes.
                if link.mode in ("passthru", "source") or (
                    master and master.kind not in (*BUNDLES, "vrf")
                ):
                    return None
                found.add(link.mac)
                above += self._made_on[link.index]
                above += [master] if master and master.kind in BUNDLES else []
            level = above
        return frozenset(found) if self._link.ethernet else None

    def downwards(self) -> Iterator[Link]:
        """The interface, and every device below it."""
        level = [self._link]
        for _ in range(_DEEPEST + 1):
            yield from level
            level = [lower for link in level for lower in self._below(link)]

    def _below(self, link: Link) -> list[Link]:
        if lower := self._links.get(link.lower or 0):
            return [lower]
        return self._members[link.index] if link.kind in (*BUNDLES, "bridge") else []

    def _outlets(self, link: Link, wanted: Filter, depth: int) -> Iterator[Site]:
        below, narrowed = self._below(link), _narrowed(link, wanted, len(self._below(link)))
        if not below or not depth or narrowed is None:
            yield Site(link.index, link.name, wanted, before_queue=bool(below) or link.stacked)
            return
        for lower in below:
            yield from self._outlets(lower, replace(narrowed, ethernet=lower.ethernet), depth - 1)
            if link.kind in MACVLANS and link.mode == "bridge":
                yield Site(lower.index, lower.name, replace(narrowed, hears=Hears.SIBLINGS))


def _narrowed(link: Link, wanted: Filter, members: int) -> Filter | None:
    """What picks the same frames out one device down, each exactly once. None if nothing does."""
    if link.kind == "vlan" and len(wanted.tags) < _MOST_TAGS:
        return replace(wanted, tags=(link.tag, *wanted.tags))
    if link.kind in MACVLANS:
        whole = link.mode == "passthru"
        return wanted if whole else replace(wanted, mac=wanted.mac or link.mac)
    if link.kind in BUNDLES and link.mode != "broadcast" and members <= _MOST_MEMBERS:
        return wanted
    # With more ports, a bridge floods copies, and passes others' frames between them.
    if link.kind == "bridge" and members == 1 and link.mode != "vlans":
        return wanted
    return None
