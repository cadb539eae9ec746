"""Which traffic a term is about. Where receipts cannot tell, the answer is MAYBE."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import ip_network
from typing import TypeVar

import numpy as np

from vpm.protocol.receipts import OVERFLOW_PREFIX, leaf_key
from vpm.protocol.records import Array
from vpm.verify.contracts.term import End, Network, SlaTerm

T = TypeVar("T")
# In place of a neighbour whose name is not known.
NAMELESS = ""
_UNKNOWN = -1
_LISTED = 20


class Fit(IntEnum):
    """In this order, `min` is "and", and `max` is "or"."""

    NO = 0
    MAYBE = 1
    YES = 2


def _fit(
    at_end: Callable[[End, T], Fit], origin: End, destination: End, both_ways: bool, a: T, b: T
) -> Fit:
    ways = [(a, b), (b, a)] if both_ways else [(a, b)]
    return max(min(at_end(origin, first), at_end(destination, last)) for first, last in ways)


def hops_fit(
    term: SlaTerm,
    entrances: Iterable[int],
    exits: Iterable[int],
    faces: Mapping[int, frozenset[str]],
) -> Fit:
    """For packets that used any of these HOPs. `faces` has the domains across each one's link."""

    def at_hop(end: End, hop: int) -> Fit:
        across = faces.get(hop) or {NAMELESS}
        if hop in end.hops or across <= set(end.neighbours):
            return Fit.YES
        return Fit.MAYBE if end.neighbours and across & {*end.neighbours, NAMELESS} else Fit.NO

    def at_end(end: End, hops: Iterable[int]) -> Fit:
        fits = {at_hop(end, hop) for hop in hops} if end.names_hops else {Fit.YES}
        return fits.pop() if len(fits) == 1 else Fit.MAYBE

    return _fit(at_end, term.origin, term.destination, term.both_ways, entrances, exits)


def stranger(term: SlaTerm, hops: Set[int], neighbours: Set[str]) -> str | None:
    """What is wrong, if the term names a HOP or a neighbour that its domain does not have."""
    for end in term.origin, term.destination:
        for what, named, known in (
            ("HOP", end.hops, hops),
            ("neighbour", end.neighbours, neighbours),
        ):
            if missing := [each for each in named if each not in known]:
                listed = ", ".join(
                    sorted(str(each) for each in known if each != NAMELESS)[:_LISTED]
                )
                return (
                    f"{term.domain} has no known {what} {missing[0]!r}; it has {listed or 'none'}"
                )
    return None


@dataclass(frozen=True)
class Prefixes:
    """The part of a term's scope that goes by addresses."""

    origin: End
    destination: End
    both_ways: bool

    @staticmethod
    def of(term: SlaTerm) -> "Prefixes | None":
        origin, destination = (End(prefixes=e.prefixes) for e in (term.origin, term.destination))
        return Prefixes(origin, destination, term.both_ways) if origin or destination else None

    def fit(self, path: bytes) -> Fit:
        src, dst = leaf_key(path)[1][:2]
        return _fit(_at_prefix, self.origin, self.destination, self.both_ways, src, dst)


def _at_prefix(end: End, prefix: str) -> Fit:
    if not end.prefixes:
        return Fit.YES
    if prefix == OVERFLOW_PREFIX:
        return Fit.MAYBE
    own: Network = ip_network(prefix)
    near = [each for each in end.prefixes if each.version == own.version and each.overlaps(own)]
    if any(each.prefixlen <= own.prefixlen for each in near):
        return Fit.YES
    return Fit.MAYBE if near else Fit.NO


class PathFits:
    """Remembers how each of a comparison's paths fits each scope. `names` may grow."""

    def __init__(self, names: Sequence[bytes]) -> None:
        self._names = names
        self._known: dict[Prefixes, Array] = {}

    def of(self, scope: Prefixes | None, paths: Array) -> Array:
        """A negative number is no path in particular."""
        if scope is None:
            return np.full(len(paths), Fit.YES)
        known = self._known.get(scope, np.empty(0, "i1"))
        if len(known) <= len(self._names):
            known = np.append(known, np.full(len(self._names) + 1, _UNKNOWN, "i1"))
        self._known[scope], named = known, paths[paths >= 0]
        for path in np.unique(named[known[named] == _UNKNOWN]).tolist():
            known[path] = scope.fit(self._names[path])
        return np.where(paths >= 0, known[paths], Fit.MAYBE)
