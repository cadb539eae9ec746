"""The tables of the balance. A cell is one path in one period, over all the HOPs of a region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Self

import numpy as np

from vpm.protocol.facts import LANES, SKETCH_BUCKETS
from vpm.protocol.receipts import AggregateFlag
from vpm.protocol.records import Array
from vpm.verify import loops
from vpm.verify.columnar import Columnar, Groups, among, is_first, joined
from vpm.verify.loss.silence import fell_silent
from vpm.verify.spans import FOREVER

# The columns of what a cell has for each side.
UP, DOWN = 0, 1

PARTIAL, UNDIGESTED = AggregateFlag.PARTIAL.value, AggregateFlag.UNDIGESTED.value
# Packets were moved in or out at a tick.
MOVED = 1 << 8
# Packets that were counted apart were taken out.
APART = 1 << 9
# Its counts may be those of its neighbour in part, even if they agree.
ENTANGLED = 1 << 10
# Packets without a record entered on both sides of a tick, so not even `entered` is by period.
SPANS_TICKS = 1 << 11
# A copy that it lacks may have been lost in the period before.
LACKS_COPY = 1 << 12
# On a link: what it lacks may have arrived seconds later.
OVERTAKEN = 1 << 13
# Any period fits in so many bits, below its path's number.
PERIOD_BITS = 40
_ID_SUM_MASK = 2**32 - 1
# The sign bits of four buckets of a sketch.
_SIGNS = np.uint64(0x8000_8000_8000_8000)


# The columns that rows and cells add up alike. agent/native/verify/rows.c has the same layouts.
_CARRIED = "flags", "joins", "aside", "foreign", "unlisted", "cuts"
_COUNTED = "path", "period", "member", "side", "packets", "id_sum", "first", "last"
ROW = np.dtype([*((name, "i8") for name in _COUNTED + _CARRIED), ("sketch", "u2", SKETCH_BUCKETS)])


class _Field:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, rows: "Rows", owner: type) -> Array:
        return rows.table[self._name]

    def __set__(self, rows: "Rows", values: Array | int) -> None:
        rows.table[self._name] = values


class Rows:
    """What HOPs counted. A `side` is as the matcher's, and a count may be a correction.

    These are sorted and added up whole, so each is one record.
    """

    path, period, member, side = _Field(), _Field(), _Field(), _Field()
    packets, id_sum, sketch = _Field(), _Field(), _Field()
    first, last, flags = _Field(), _Field(), _Field()
    # No tick up to the one that opens this period is known to part the path's packets.
    joins = _Field()
    # Packets that were taken out because only one side can have seen them.
    aside = _Field()
    # Packets that were taken out at this side, and that the other may have counted.
    foreign = _Field()
    # Packets in this HOP's list after the tick, which the other side's list lacks.
    unlisted = _Field()
    # Cuts that the other side saw too.
    cuts = _Field()

    def __init__(self, table: Array) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def where(self, mask: Array) -> "Rows":
        """For reading only, as a Columnar's."""
        return self if mask.all() else Rows(self.table.compress(mask))

    @staticmethod
    def concat(parts: Sequence["Rows"]) -> "Rows":
        return Rows(joined([part.table for part in parts]))

    @classmethod
    def blank(cls, path: Array, period: Array, member: Array | int, side: Array | int) -> Self:
        rows = cls(np.zeros(len(path), ROW))
        if len(path):
            rows.path, rows.period, rows.member, rows.side = path, period, member, side
            rows.first, rows.last, rows.joins = FOREVER, -FOREVER, period
        return rows

    def holding(self, ids: Array, sign: int) -> Self:
        """Makes each row one packet with its short id, or with a sign of -1 its removal."""
        self.packets[:], self.id_sum[:] = sign, sign * ids.astype("i8")
        self.sketch[np.arange(len(ids)), ids // LANES % SKETCH_BUCKETS] = sign % 2**16
        return self

    def summed(self, *others: "Rows") -> "Rows":
        """One row for each path, period, side and HOP, in that order."""
        return Rows(loops.sum_rows([part.table for part in (self, *others)]))

    def only_foreign(self) -> "Rows":
        rows = Rows.blank(self.path, self.period, self.member, self.side)
        rows.foreign = self.foreign
        return rows


@dataclass(eq=False, repr=False)
class Cuts(Columnar):
    path: Array
    period: Array
    member: Array
    side: Array
    id: Array

    def common(self) -> Rows:
        """A row for each cut that both sides saw in one period."""
        ours, theirs = self[self.side == 0], self[self.side == 1]
        ours = ours[among(*((each.path, each.period, each.id) for each in (ours, theirs)))]
        rows = Rows.blank(ours.path, ours.period, ours.member, 0)
        rows.cuts[:] = 1
        return rows


@dataclass(eq=False, repr=False)
class Cells(Columnar):
    """In order of path and period. Sums and the sketch are what entered, less what left."""

    path: Array
    period: Array
    # The same as `period`, unless cells were merged.
    last_period: Array
    entered: Array
    left: Array
    id_sum: Array
    sketch: Array
    # These two have a column for UP and one for DOWN.
    first: Array
    last: Array
    flags: Array
    joins: Array
    aside: Array
    foreign: Array
    unlisted: Array
    cuts: Array
    # Sets of HOPs, with a bit for each: where the packets entered, where they left, and where
    # the path left lately or just after, which is where the lost ones may have been going.
    entrances: Array
    exits: Array
    usual_exits: Array
    # The code of why it cannot be compared, or 0.
    reason: Array

    @property
    def lost(self) -> Array:
        return np.asarray(self.entered - self.left)

    @property
    def clean(self) -> Array:
        """The very same packets left as entered."""
        return np.asarray((self.entered == self.left) & (self.id_sum == 0))

    @property
    def start(self) -> Array:
        return np.asarray(np.minimum(*self.first.T))

    @property
    def end(self) -> Array:
        return np.asarray(np.maximum(*self.last.T))

    @property
    def fell_silent(self) -> Array:
        """Whether nothing came out, in all the cell or at either end of it."""
        lasted = np.where(self.first <= self.last, self.last - self.first, 0)
        return np.asarray((self.left == 0) | fell_silent(lasted[:, UP], lasted[:, DOWN]))

    @property
    def _telling(self) -> Array:
        """Whether the sketch holds every packet, and no bucket of it can have wrapped."""
        return np.asarray((self.flags & PARTIAL == 0) & (np.abs(self.lost) < 2**15))

    @property
    def surplus(self) -> Array:
        """Whether some packet came out that had not gone in."""
        in_a_bucket = self._telling & (
            reduce(np.bitwise_or, self.sketch.view("u8").T) & _SIGNS != 0
        )
        return np.asarray(~self.clean & ((self.lost <= 0) | in_a_bucket))

    @property
    def altered(self) -> Array:
        """Each lost packet moves one bucket of the sketch and each altered one two, so the variance
        among the buckets counts them."""
        buckets = self.sketch.view("i2").astype("i8")
        moves = SKETCH_BUCKETS * buckets.var(axis=1, ddof=1)
        least = np.maximum(1, -buckets.clip(max=0).sum(axis=1))
        guess = np.maximum(least, ((moves - self.lost) / 2).round().astype("i8"))
        return np.where(self._telling, np.minimum(guess, self.left), 1)

    def merged(self, each: Groups) -> "Cells":
        """`each` has runs of cells. Most are of one, and stay as they are."""
        groups, several = self[each.starts], np.diff(each.starts, append=len(self)) > 1
        if several.any():
            rows, at = several[each.of], np.flatnonzero(several)
            merged = self[rows]._merged(Groups(is_first(each.of[rows])))
            for column, values in zip(groups._columns(), merged._columns(), strict=True):
                column[at] = values
        return groups

    def _merged(self, each: Groups) -> "Cells":
        # A period in which nothing entered does not lengthen a group.
        used = self.entered > 0
        first = each.min(np.where(used, self.period, FOREVER))
        first = np.where(first == FOREVER, self.period[each.starts], first)
        last = np.maximum(first, each.max(np.where(used, self.last_period, -FOREVER)))
        return Cells(
            path=self.path[each.starts],
            period=first,
            last_period=last,
            entered=each.sum(self.entered),
            left=each.sum(self.left),
            id_sum=each.sum(self.id_sum) & _ID_SUM_MASK,
            sketch=each.sum(self.sketch),
            first=each.min(self.first),
            last=each.max(self.last),
            flags=each.union(self.flags),
            joins=each.max(self.joins),
            **{name: each.sum(getattr(self, name)) for name in _CARRIED[2:]},
            entrances=each.union(self.entrances),
            exits=each.union(self.exits),
            usual_exits=each.union(self.usual_exits),
            reason=each.max(self.reason),
        )


def member_bits(count: int) -> Array:
    """Each HOP's bit in a set. Python's integers take over where a word has too few."""
    return np.array([1 << member for member in range(count)], "i8" if count < 64 else object)


def members_of(bits: int) -> list[int]:
    return list(members_in(bits))


@lru_cache(1 << 12)
def members_in(bits: int) -> tuple[int, ...]:
    return tuple(member for member in range(bits.bit_length()) if bits >> member & 1)


def balance(rows: Rows, down: Array, bits: Array, before: int = FOREVER) -> tuple[Cells, Array]:
    """The cells of summed rows, of which `down` says which left, and the cell of each row.
    Those that are not `before` a period are left out, and have -1."""
    shapes = {"sketch": (SKETCH_BUCKETS,), "first": (2,), "last": (2,)}
    names = "path", "period", "entered", "left", "id_sum", *shapes, *_CARRIED, "entrances", "exits"
    size = loops.count_cells(rows.table, before)
    found = {
        name: np.empty((size, *shapes.get(name, ())), "u2" if name == "sketch" else "i8")
        for name in names
    }
    of = loops.balance_rows(rows.table, down, before, list(found.values()))
    if bits.dtype == object:
        rows, down = rows.where(of >= 0), down[of >= 0]
        each, used = Groups(is_first(of[of >= 0])), np.where(rows.packets > 0, bits[rows.member], 0)
        for name, side in ("entrances", ~down), ("exits", down):
            found[name] = each.union(np.where(side, used, 0))
    rest = {"last_period": found["period"], "usual_exits": found["exits"]}
    return Cells(**found, **rest, reason=np.zeros(size, "i8")), of
