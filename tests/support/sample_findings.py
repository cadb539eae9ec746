"""Made-up findings for the paper's path, for tests of how findings are shown."""

from msgspec.structs import asdict, replace
from vpm.verify.findings import (
    Confirmed,
    Findings,
    HopSummary,
    Inconsistency,
    IntervalFigures,
    Path,
    PathFigures,
    Quantile,
    Reason,
    Segment,
    SlaResult,
)

SECOND = 10**9
START = 1_700_000_000 * SECOND
END = START + 60 * SECOND
PATH = Path("198.18.0.0/24", "198.19.0.0/24")


def quantile(ms):
    return Quantile(ms, round(ms * 0.9, 6), round(ms * 1.1, 6))


def figures(packets=600_000, lost=0, median_ms=0.02, unverifiable=0):
    delays = {"0.5": median_ms, "0.9": 3 * median_ms, "0.99": 4 * median_ms}
    return {
        "packets": packets,
        "lost": lost,
        "unverifiable_packets": unverifiable,
        "loss_intervals": 6,
        "samples": packets // 100,
        "delay_ms": {share: quantile(ms) for share, ms in delays.items()},
    }


def segment(start, end, kind, domain=None, *, lost=0, median_ms=0.02, **changes):
    weights = [9, 5, 3, 2, 1, 0, 0, 0, 0, 0, 0, 0]
    places = [5, 6, 4, 7, 10, 0, 1, 2, 3, 8, 9, 11]
    made = Segment(
        from_hop=start,
        to_hop=end,
        kind=kind,
        domain=domain,
        verdict="consistent",
        verified=True if kind == "domain" else None,
        coverage=1.0,
        reasons=[],
        notes=[],
        confirmed=None,
        altered_packets=0,
        exposed_samples=0,
        distribution=[(n / 100, quantile(4 * median_ms * (n / 100) ** 2)) for n in range(1, 100)],
        path_count=1,
        tick_ns=5 * SECOND,
        paths=[PathFigures(path=PATH, **figures(lost=lost, median_ms=median_ms))],
        intervals=[
            IntervalFigures(
                start_ns=START + 5 * place * SECOND,
                end_ns=START + 5 * (place + 1) * SECOND,
                **figures(50_000, lost * weight // 20, median_ms),
            )
            for weight, place in zip(weights, places, strict=True)
        ],
        **figures(lost=lost, median_ms=median_ms),
    )
    return replace(made, **changes)


def honest(x="X"):
    domains = ["S", "L", "L", x, x, "N", "N", "D"]
    confirmed = Confirmed(from_hop=3, to_hop=6, **figures(lost=12_340, median_ms=8.2))
    return Findings(
        start_ns=START,
        end_ns=END,
        hops=[
            HopSummary(hop=hop, domain=name, source=f"hop{hop}", batches=12, observed=1.0, gaps=[])
            for hop, name in enumerate(domains, 1)
        ],
        segments=[
            segment(1, 2, "link"),
            segment(2, 3, "domain", "L"),
            segment(3, 4, "link"),
            segment(4, 5, "domain", x, lost=12_340, median_ms=8.1, confirmed=confirmed),
            segment(5, 6, "link"),
            segment(6, 7, "domain", "N", lost=40, median_ms=0.4),
            segment(7, 8, "link"),
        ],
        inconsistencies=[],
        inconsistency_count=0,
        sla=[],
        warnings=[],
    )


def lying(x="X", words=None):
    """X claims no loss and little delay. `words` replaces all text that a peer could choose."""
    truth = honest(x)
    segments = list(truth.segments)
    segments[3] = segment(
        4, 5, "domain", x, median_ms=0.7, verified=False, confirmed=segments[3].confirmed
    )
    segments[4] = segment(5, 6, "link", lost=12_340, median_ms=7.5, verdict="inconsistent")
    segments[5] = replace(
        segments[5],
        verified=False,
        unverifiable_packets=50_000,
        coverage=600 / 650,
        reasons=[Reason(words or "gap", 50_000, words or "HOP 7 was not observing")],
        notes=[words or "HOP 7 samples at a lower rate"],
        intervals=[
            *segments[5].intervals[:-1],
            IntervalFigures(
                **asdict(segments[5].intervals[-1]) | figures(0, unverifiable=50_000),
            ),
        ],
    )
    gap = (END - 5 * SECOND, END, words or "stopped")
    found = Inconsistency(
        from_hop=5,
        to_hop=6,
        kind="count",
        path=PATH,
        start_ns=START + 25 * SECOND,
        end_ns=START + 30 * SECOND,
        message=words or "HOP 5 sent 50,000 packets, and HOP 6 received 44,447",
        likely_cause=words,
        evidence={"sent": 50_000, "received": 44_447} | ({words: words} if words else {}),
        batches={5: (5, 6), 6: (6, 6)},
    )
    term = SlaResult(
        domain=x,
        term=words or "loss under 0.1%",
        period="2023-11",
        state="violated",
        confidence=0.95,
        coverage=1.0,
        message=words or "its neighbours' receipts show 2.06% loss",
    )
    return replace(
        truth,
        hops=[replace(h, gaps=[gap], observed=55 / 60) if h.hop == 7 else h for h in truth.hops],
        segments=segments,
        inconsistencies=[replace(found) for _ in range(5)] + [replace(found, kind="delay")],
        inconsistency_count=9,
        sla=[term],
        warnings=[words or "no card is pinned for HOP 8"],
    )
