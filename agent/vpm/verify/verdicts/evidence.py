"""What each sort of accusation rests on, and how it is put into words."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

from msgspec import Struct
from msgspec.structs import asdict, replace

from vpm.verify.findings import InconsistencyKind

NamedFigures = dict[str, int | float | str]

REWRITING = "MSS clamping, NAT or another device that rewrites packets"
FRAGMENTATION = "fragmentation, duplication or a third sender on the link"
CRAFTING = "packets crafted under a known digest key"


def named(hops: Sequence[int]) -> str:
    *others, last = sorted(hops)
    return f"HOPs {', '.join(map(str, others))} and {last}" if others else f"HOP {last}"


class Evidence(Struct, frozen=True):
    kind: ClassVar[InconsistencyKind]

    @abstractmethod
    def message(self, up: int, down: int) -> str:
        """`up` and `down` are the ids of the two HOPs."""

    @abstractmethod
    def merged(self, later: Self) -> Self:
        """The evidence of both periods together."""

    def likely_cause(self) -> str | None:
        return None

    def size(self) -> int:
        """Where there are too many of a kind to list, the largest are kept."""
        return 0

    def figures(self) -> NamedFigures:
        """As `vpm verify --json` gives them. Ids are text there, so that none reads as a count."""
        return asdict(self)


class CountsDiffer(Evidence, frozen=True):
    kind = "count"
    sent: int
    received: int
    # Whether some packet came out that had not gone in.
    surplus: bool
    # That of the first interval: gains and losses may cancel in the sums.
    cause: str | None
    # On a bundle or a LAN: the ids of the HOPs whose counts were added up.
    senders: frozenset[int] = frozenset()
    receivers: frozenset[int] = frozenset()

    @classmethod
    def of(cls, sent: int, received: int, surplus: bool) -> Self:
        cause = FRAGMENTATION if received > sent else REWRITING if surplus else None
        return cls(sent, received, surplus, cause)

    @property
    def lost(self) -> int:
        return self.sent - self.received

    def message(self, up: int, down: int) -> str:
        senders, receivers = (
            named(list(hops)) + (" report" if len(hops) > 1 else " reports")
            for hops in (self.senders or {up}, self.receivers or {down})
        )
        return f"{senders} {self.sent:,} packets sent, and {receivers} {self.received:,} received"

    def merged(self, later: Self) -> Self:
        sent, received = self.sent + later.sent, self.received + later.received
        return replace(
            self,
            sent=sent,
            received=received,
            surplus=self.surplus or later.surplus,
            senders=self.senders | later.senders,
            receivers=self.receivers | later.receivers,
        )

    def likely_cause(self) -> str | None:
        return self.cause

    def size(self) -> int:
        return abs(self.lost)

    def figures(self) -> NamedFigures:
        return {"sent": self.sent, "received": self.received, "difference": self.lost}


class ListsDiffer(Evidence, frozen=True):
    kind = "count"
    unlisted: int

    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {up} lists {self.unlisted:,} packets as sent just after a tick, and HOP {down} "
            "does not list them as received then, though both count the same packets"
        )

    def merged(self, later: Self) -> Self:
        return replace(self, unlisted=self.unlisted + later.unlisted)

    def size(self) -> int:
        return self.unlisted


class ContentDiffers(Evidence, frozen=True):
    kind = "content"
    packets: int
    altered: int

    def message(self, up: int, down: int) -> str:
        return (
            f"HOPs {up} and {down} both report {self.packets:,} packets, but not the same ones: "
            f"about {self.altered:,} were changed or swapped"
        )

    def merged(self, later: Self) -> Self:
        packets, altered = self.packets + later.packets, self.altered + later.altered
        return replace(self, packets=packets, altered=altered)

    def likely_cause(self) -> str:
        return REWRITING


class MaxDiffsDiffer(Evidence, frozen=True):
    kind = "max-diff"
    up_ms: float
    down_ms: float

    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {up} states a MaxDiff of {self.up_ms:g} ms, and HOP {down} one of "
            f"{self.down_ms:g} ms"
        )

    def merged(self, later: Self) -> Self:
        return self

    def likely_cause(self) -> str:
        return "the two operators set different values of --max-diff"


class SlowLink(Evidence, frozen=True):
    kind = "delay"
    samples: int
    worst_delay_ms: float
    max_diff_ms: float

    def message(self, up: int, down: int) -> str:
        return (
            f"{self.samples} samples took longer than MaxDiff ({self.max_diff_ms:g} ms) from HOP "
            f"{up} to HOP {down}, by the two HOPs' clocks; the worst took "
            f"{self.worst_delay_ms:g} ms"
        )

    def merged(self, later: Self) -> Self:
        return replace(
            self,
            samples=self.samples + later.samples,
            worst_delay_ms=max(self.worst_delay_ms, later.worst_delay_ms),
            max_diff_ms=max(self.max_diff_ms, later.max_diff_ms),
        )

    def likely_cause(self) -> str:
        return "clocks that are apart by more than MaxDiff, or a queue on the link"

    def size(self) -> int:
        return self.samples
