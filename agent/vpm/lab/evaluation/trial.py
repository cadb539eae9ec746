"""One run's traffic and queues, and how a verifier's figures compare with the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import nan
from statistics import fmean
from typing import Any

from numpy.random import Generator

from vpm.lab import sim
from vpm.lab.evaluation.plan import Plan
from vpm.lab.evaluation.table import Row
from vpm.lab.sim import MS, SECOND, DelayTrace, Stream, Truth
from vpm.protocol.batch import DEFAULT_TICK_NS, Hop, MemorySource
from vpm.verify import verify
from vpm.verify.findings import Findings, Segment

LINK_NS = MS // 10
_SERVICE_JITTER_NS = 20_000


def hop(hop_id: int, **tuning: Any) -> Hop:
    """A HOP of the paper's figure 1, where X has 4 and 5."""
    return sim.chain(tick_ns=DEFAULT_TICK_NS, **tuning)[hop_id - 1]


@dataclass(frozen=True)
class Trial:
    plan: Plan
    rng: Generator
    # What enters X.
    entered: Stream
    queues: dict[str, DelayTrace]
    _upstream: dict[Hop, MemorySource] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return int(self.entered.time_ns[-1] - self.entered.time_ns[0]) / SECOND

    def congested(self, scenario: str, *, drops: bool = False) -> Stream:
        left = self.queues[scenario].carry(self.rng, self.entered, drops=drops)
        return sim.delay(self.rng, left, 0, _SERVICE_JITTER_NS)

    def observe(self, stream: Stream, hop: Hop) -> MemorySource:
        first_ns, last_ns = self.entered.time_ns[[0, -1]].tolist()
        period = first_ns - SECOND, last_ns + SECOND
        return sim.observe_chain([stream], [hop], period=period, whole_stream=True)[0]

    def upstream(self, hop: Hop) -> MemorySource:
        """HOP 3 or 4, whose receipts do not depend on what X does."""
        if hop not in self._upstream:
            stream = self.entered if hop.hop_id == 4 else self.entered.shift(-LINK_NS)
            self._upstream[hop] = self.observe(stream, hop)
        return self._upstream[hop]

    def measure(self, sources: Sequence[MemorySource], truth: Truth) -> Row:
        """The segment between two HOPs."""
        findings = verify(sources)
        found = segment(findings, *(source.held[0].header.hop.hop_id for source in sources))
        return {
            **_delay_figures(found, truth),
            "seconds": self.seconds,
            "shared_cuts": max(found.loss_intervals - 1, 0),
            "packets": truth.packets,
            "unverifiable_packets": found.unverifiable_packets,
            "true_lost": truth.lost,
            "lost": found.lost,
            "loss_exact": (found.packets, found.lost) == (truth.packets, truth.lost),
            "inconsistencies": findings.inconsistency_count,
        }


def segment(findings: Findings, from_hop: int, to_hop: int) -> Segment:
    return next(s for s in findings.segments if (s.from_hop, s.to_hop) == (from_hop, to_hop))


def _delay_figures(found: Segment, truth: Truth) -> Row:
    """Over the percentiles from the 5th to the 95th that the verifier reports.

    For its width, a bound that is left open reaches the least or the greatest true delay.
    """
    errors, widths, closed, holding = [], [], 0, 0
    for share, delay in found.distribution:
        if 0.05 <= share <= 0.95 and delay.estimate is not None:
            true_ms = truth.quantile(share)
            low = truth.quantile(0) if delay.low is None else delay.low
            high = truth.quantile(1) if delay.high is None else delay.high
            errors.append(abs(delay.estimate - true_ms))
            widths.append(high - low)
            closed += delay.low is not None and delay.high is not None
            holding += low <= true_ms <= high
    return {
        "samples": found.samples,
        "error_ms": fmean(errors or [nan]),
        "worst_error_ms": max(errors, default=nan),
        "width_ms": fmean(widths or [nan]),
        "bounds": len(errors),
        "bounds_open": len(errors) - closed,
        "bounds_holding": holding,
    }
