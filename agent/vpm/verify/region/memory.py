"""What earlier periods showed of a region's paths, and what this one shows, for a ledger to carry
on: which paths cross, and by which HOPs they leave. Each fact is a mark of 64 bits."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from vpm.protocol.records import Array
from vpm.verify.loss.ticks.cells import Cells, member_bits
from vpm.verify.paths import Paths

CROSSES, LEAVES = "crosses", "leaves"
_NONE = np.empty(0, "u8")


def region_name(hop_ids: Iterable[int]) -> str:
    return " ".join(map(str, sorted(hop_ids)))


def _mixed(marks: Array, word: Array | np.uint64) -> Array:
    marks = (marks ^ word) * np.uint64(0x9E3779B97F4A7C15)
    marks = (marks ^ marks >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(marks ^ marks >> np.uint64(32))


def _marks_of(keys: Array) -> Array:
    """The same in every release, since ledgers store them."""
    marks = np.zeros(len(keys), "u8")
    for word in np.ascontiguousarray(keys).view("<u8").T:
        marks = _mixed(marks, word)
    return marks


def among(marks: Array, rising: Array) -> Array:
    if not len(rising):
        return np.zeros(len(marks), bool)
    return np.asarray(rising[np.searchsorted(rising[:-1], marks)] == marks)


class Memory:
    """Marks go by the fact's name and the region's."""

    def __init__(self, paths: Paths, hop_ids: Sequence[int], before: Mapping[str, Array]) -> None:
        self._paths, self._before, self._name = paths, before, region_name(hop_ids)
        self._hops = list(zip(map(np.uint64, hop_ids), member_bits(len(hop_ids)), strict=True))
        self._leaves = [_NONE]

    def _known(self, fact: str) -> Array:
        return self._before.get(f"{fact} {self._name}", _NONE)

    def crossed(self, crosses: Array) -> Array:
        """By path: whether these receipts showed it to cross, or earlier ones did."""
        found, at = crosses.copy(), np.flatnonzero(~crosses)
        found[at] = among(_marks_of(self._paths.names.keys[at]), self._known(CROSSES))
        return found

    def follow_exits(self, cells: Cells, selected: Array) -> None:
        """A lost packet may have been bound for an exit that went dark before these receipts."""
        at = np.flatnonzero(selected)
        marks, lossy = _marks_of(self._paths.names.keys[cells.path[at]]), cells.lost[at] > 0
        for hop_id, bit in self._hops:
            known = among(_mixed(marks[lossy], hop_id), self._known(LEAVES))
            cells.usual_exits[at[lossy][known]] |= bit
            used = np.where(lossy, cells.usual_exits[at], cells.exits[at]) & bit != 0
            self._leaves.append(_mixed(marks[used], hop_id))

    def marks(self) -> dict[str, Array]:
        crosses = self._paths.signs["crosses"][: len(self._paths)]
        return {
            f"{CROSSES} {self._name}": _marks_of(self._paths.names.keys[crosses]),
            f"{LEAVES} {self._name}": np.concatenate(self._leaves),
        }
