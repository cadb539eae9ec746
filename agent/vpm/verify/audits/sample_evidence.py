"""The evidence that a HOP's list of samples is not what its packets and its rate would give."""

from typing import Self

from msgspec.structs import replace

from vpm.verify.verdicts.evidence import CRAFTING, Evidence, NamedFigures


class AboutSamples(Evidence, frozen=True):
    kind = "samples"
    samples: int

    def size(self) -> int:
        return self.samples


class WrongSamples(AboutSamples, frozen=True):
    """Each one of them is shown to be wrong."""

    hop: int
    first_id: int

    def merged(self, later: Self) -> Self:
        return replace(self, samples=self.samples + later.samples)

    def figures(self) -> NamedFigures:
        return {"samples": self.samples, "hop": str(self.hop), "first_id": f"{self.first_id:012x}"}


class LeftOut(WrongSamples, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.hop} does not list {self.samples} samples that the other HOP took, though "
            "both saw the same packets and its declared rate covers them; the first is "
            f"{self.first_id:012x}"
        )


class Invented(WrongSamples, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.hop} lists {self.samples} samples that its own markers did not choose; "
            f"the first is {self.first_id:012x}"
        )


class Lopsided(AboutSamples, frozen=True):
    """`hop` fails to bear out `samples` of the `other` HOP's, and that one only `reverse`."""

    reverse: int
    hop: int
    other: int

    def merged(self, later: Self) -> Self:
        samples, reverse = self.samples + later.samples, self.reverse + later.reverse
        return replace(self, samples=samples, reverse=reverse)

    def figures(self) -> NamedFigures:
        return super().figures() | {"hop": str(self.hop), "other": str(self.other)}


class Lacking(Lopsided, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.other} lists {self.samples:,} samples that HOP {self.hop} lacks, and lacks "
            f"only {self.reverse:,} in turn, though both saw the same packets: one left samples "
            "out, or the other made them up"
        )


class PassedOffAsCopies(Lopsided, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.hop} passes samples off as copies of other packets, where HOP {self.other} "
            f"saw no copy, in {self.samples:,} quarter seconds; the reverse happens in "
            f"{self.reverse:,}"
        )


class UnfairDraw(AboutSamples, frozen=True):
    """`found` of the samples have a trait that a fair draw gives to `expected` of them."""

    found: int
    expected: int

    def merged(self, later: Self) -> Self:
        return replace(
            self,
            samples=self.samples + later.samples,
            found=self.found + later.found,
            expected=self.expected + later.expected,
        )

    def likely_cause(self) -> str:
        return CRAFTING


class WrongRate(UnfairDraw, frozen=True):
    hop: int

    def figures(self) -> NamedFigures:
        return super().figures() | {"hop": str(self.hop)}


class UnevenScores(WrongRate, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.hop} does not sample at its declared rate: {self.found:,} of its "
            f"{self.samples:,} samples have scores so high that about {self.expected:,} should"
        )


class NotEveryPacket(WrongRate, frozen=True):
    def message(self, up: int, down: int) -> str:
        return (
            f"HOP {self.hop} declares that it lists every packet, but the other HOP sampled "
            f"{self.found:,} of the {self.samples:,} that it lists, where its rate gives about "
            f"{self.expected:,}"
        )


class TwoFaced(UnfairDraw, frozen=True):
    over_ms: float

    def message(self, up: int, down: int) -> str:
        return (
            "the samples that a neighbour with a lower rate can check are slower than the rest: "
            f"{self.found:,} of those {self.samples:,} took over {self.over_ms:g} ms from HOP {up} "
            f"to HOP {down}, where the others suggest {self.expected:,}"
        )
