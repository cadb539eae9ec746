"""The evidence that markers were treated otherwise than other packets."""

from typing import Self

from msgspec.structs import replace

from vpm.verify.audits.marker_fates import ON_TIME_NS
from vpm.verify.verdicts.evidence import CRAFTING, Evidence, NamedFigures


class HighMarkers(Evidence, frozen=True):
    """More markers have ids in the top 1 in `rarity` than the `expected` that chance explains."""

    kind = "markers"
    markers: int
    rarity: int
    expected: int

    @property
    def subject(self) -> str:
        return f"{self.markers:,} markers with ids in the top 1 in {self.rarity:,}"

    def merged(self, later: Self) -> Self:
        markers, expected = self.markers + later.markers, self.expected + later.expected
        return replace(self, markers=markers, expected=expected)

    def likely_cause(self) -> str:
        return CRAFTING

    def figures(self) -> NamedFigures:
        return super().figures() | {"rarity": f"{self.rarity:,}"}


class Crafted(HighMarkers, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {up} saw {self.subject}, where chance explains {self.expected:,}. Whoever "
            "crafted them could foresee the samples; use a private digest key"
        )


class Injected(HighMarkers, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"{self.subject} came out at HOP {down} and had not gone in at HOP {up}, where chance "
            f"explains {self.expected:,}"
        )


class Dropped(HighMarkers, frozen=True):
    lost: int

    def message(self, up: int, down: int) -> str:
        return (
            f"{self.subject} did not come out at HOP {down} in time, where chance explains "
            f"{self.expected:,} among {self.lost:,} lost packets"
        )

    def merged(self, later: Self) -> Self:
        return replace(super().merged(later), lost=self.lost + later.lost)


class HeldBack(Evidence, frozen=True):
    kind = "markers"
    markers: int
    compared: int

    def message(self, up: int, down: int) -> str:
        return (
            f"{self.markers:,} of {self.compared:,} markers were overtaken, by over "
            f"{ON_TIME_NS / 1e6:g} ms, by the next sample to go from HOP {up} to HOP {down}"
        )

    def merged(self, later: Self) -> Self:
        markers, compared = self.markers + later.markers, self.compared + later.compared
        return replace(self, markers=markers, compared=compared)
