"""One term of a contract, in its shortest wording and as it is measured."""

import re
from dataclasses import KW_ONLY, dataclass
from ipaddress import IPv4Network, IPv6Network
from typing import Literal

from vpm.verify.contracts.calendar import Calendar, Period, Window
from vpm.verify.spans import LONGEST_DELAY_NS, SECOND

TermKind = Literal[
    "loss",
    "delivery",
    "availability",
    "delay",
    "mean",
    "round-trip",
    "jitter",
    "mean-jitter",
    "delivered-within",
]
Network = IPv4Network | IPv6Network
COUNTED_KINDS = ("loss", "delivery", "availability")
DOWN_LOSS = 0.5


@dataclass(frozen=True)
class End:
    """Where traffic enters a domain, or leaves it. With nothing named, that is anywhere."""

    # By any of these HOPs of the domain's own, or by one that faces any of these domains.
    hops: tuple[int, ...] = ()
    neighbours: tuple[str, ...] = ()
    # And with its address at that end in any of these.
    prefixes: tuple[Network, ...] = ()

    def __bool__(self) -> bool:
        return self.names_hops or bool(self.prefixes)

    @property
    def names_hops(self) -> bool:
        return bool(self.hops or self.neighbours)

    def __str__(self) -> str:
        borders = [*(f"HOP {hop}" for hop in self.hops), *map(_quoted, self.neighbours)]
        parts = " or ".join(map(str, self.prefixes)), " or ".join(borders)
        return " via ".join(filter(None, parts))


def _quoted(name: str) -> str:
    """Bare, unless it could be taken for a word."""
    return name if re.fullmatch(r"[A-Z]|[A-OQ-Z]+\d+", name) else f'"{name}"'


@dataclass(frozen=True)
class SlaTerm:
    """At most `share` of a domain's packets are lost or, given `within_ms`, at least `share` of
    those that it delivers take no longer than that. `kind` chooses another measure."""

    domain: str
    # A mean has no use for it.
    share: float
    within_ms: float | None = None
    period: Period = "all"
    confidence: float = 0.95
    _: KW_ONLY
    kind: TermKind = "loss"
    origin: End = End()
    destination: End = End()
    both_ways: bool = False
    zone: str = "UTC"
    maintenance: tuple[Window, ...] = ()
    # For availability: the loss from which a period is down, and its length if not one tick.
    down_loss: float = DOWN_LOSS
    interval_s: int | None = None

    def __post_init__(self) -> None:
        if self.kind in ("loss", "delay"):
            object.__setattr__(self, "kind", "loss" if self.within_ms is None else "delay")
        if (self.within_ms is None) != (self.kind in COUNTED_KINDS):
            need = "needs" if self.within_ms is None else "takes no"
            raise ValueError(f"a term of kind {self.kind!r} {need} within_ms")
        scoped = bool(self.origin or self.destination)
        object.__setattr__(self, "both_ways", scoped and (self.both_ways or self.is_round_trip))
        ends = self.origin, self.destination
        if self.both_ways and any(e.names_hops for e in ends) and any(e.prefixes for e in ends):
            raise ValueError(
                "a term for both directions goes by HOPs or by prefixes, not both; keep one, or "
                "write a line for each direction"
            )

    @property
    def is_round_trip(self) -> bool:
        return self.kind == "round-trip"

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period, self.zone, self.maintenance)

    def __str__(self) -> str:
        """All that tells two terms of one domain apart, but for their periods and confidence."""
        words = f"{self._demand()} {self._scope()}".rstrip()
        if self.maintenance:
            words += f", excluding {self._windows()}"
        return words if self.zone == "UTC" else f"{words}, in {self.zone}"

    def _demand(self) -> str:
        share, limit = _percent(self.share), f"{self.within_ms or 0:.10g} ms"
        interval = f" in {self.interval_s} s periods" if self.interval_s else ""
        down = "" if self.down_loss == DOWN_LOSS else f" (down at {_percent(self.down_loss)} loss)"
        return {
            "loss": f"loss under {share}",
            "delivery": f"packet delivery at least {share}",
            "availability": f"availability at least {share}{interval}{down}",
            "delay": f"{share} within {limit}",
            "delivered-within": f"{share} delivered within {limit}",
            "mean": f"mean one-way delay under {limit}",
            "round-trip": f"mean round-trip delay under {limit}",
            "jitter": f"p{share[:-1]} jitter under {limit}",
            "mean-jitter": f"mean jitter under {limit}",
        }[self.kind]

    def _scope(self) -> str:
        if self.both_ways and self.origin and self.destination:
            return f"between {self.origin} and {self.destination}"
        if self.both_ways:
            return f"to or from {self.origin or self.destination}"
        ends = ("from", self.origin), ("to", self.destination)
        return " ".join(f"{word} {end}" for word, end in ends if end)

    def _windows(self) -> str:
        return " and ".join(map(str, self.maintenance))

    def definition(self, interval_s: int) -> str:
        """`interval_s` is the length of the periods that availability was counted in."""
        share, limit = _percent(self.share), f"{self.within_ms or 0:.10g} ms"
        variation = (
            "delay variation (RFC 5481: a packet's one-way delay, less the least that was timed "
            "between its two HOPs in the period)"
        )
        sentences = [
            {
                "loss": f"Of the packets that enter in transit, at most {share} are lost",
                "delivery": f"Of the packets that enter in transit, at least {share} come out",
                "availability": f"Of the {interval_s} s periods with traffic, at least {share} "
                f"have a loss under {_percent(self.down_loss)}",
                "delay": f"Of the delivered packets, at least {share} have a one-way delay of at "
                f"most {limit}",
                "delivered-within": f"Of the packets that enter in transit, at least {share} come "
                f"out within {limit}; a lost one does not",
                "mean": f"The mean one-way delay of the delivered packets is at most {limit}",
                "round-trip": "The mean one-way delay from one HOP to another plus that of the way "
                "back, averaged by packets over the pairs that carry traffic both ways, is at "
                f"most {limit}",
                "jitter": f"Of the delivered packets, at least {share} have a {variation} of at "
                f"most {limit}",
                "mean-jitter": f"The mean {variation} of the delivered packets is at most {limit}",
            }[self.kind]
        ]
        if self.kind in ("mean", "round-trip", "mean-jitter"):
            sentences.append(f"No packet is taken to need over {LONGEST_DELAY_NS // SECOND} s")
        if scope := self._scope():
            sentences.append(f"Only traffic {scope} counts")
        if self.period != "all":
            sentences.append(f"Each calendar {self.period} in {self.zone} is judged alone")
        if self.maintenance:
            sentences.append(f"Maintenance is left out: {self._windows()}, in {self.zone}")
        return ". ".join(sentences) + "."


def _percent(share: float) -> str:
    return f"{share * 100:.10g}%"
