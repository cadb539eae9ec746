"""Numbers, times and names as people read them. Rounding never hides a loss or a gap."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from vpm.text import printable
from vpm.verify.findings import Figures, HopSummary, Path, PathFigures, Quantile, Shared

QUANTILES = ("0.5", "0.9", "0.99")
NOTHING = "-"
LOWER_BOUND = (
    "marks a lower bound. A ledger keeps only each period's worst paths, so such a path's loss and"
    " delay are those of the periods that list it."
)
MAX_GAP_REASONS = 5
MAX_LISTED = 8


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def few(items: Sequence[object], between: str = ", ") -> str:
    if len(items) <= MAX_LISTED:
        return between.join(map(str, items))
    return f"{few(items[: MAX_LISTED - 1], between)} and {len(items) - MAX_LISTED + 1} more"


def shortened(name: str, room: int) -> str:
    return name if len(name) <= room else f"{name[: room - 1]}…"


def percent(share: float) -> str:
    """Three digits, and more where three would round to all."""
    if share == 0:
        return "0%"
    decimals = max(0, 2 - math.floor(math.log10(abs(share) * 100)))
    while share != 1 and round(share * 100, decimals) == 100 and decimals < 15:
        decimals += 1
    digits = f"{share * 100:.{decimals}f}"
    return (digits.rstrip("0").rstrip(".") if "." in digits else digits) + "%"


def loss(figures: Figures | Shared) -> str:
    return percent(figures.lost / figures.packets) if figures.packets else NOTHING


def budget(left: float | None) -> str:
    if left is None:
        return NOTHING
    return f"{percent(left)} left" if left >= 0 else f"overspent by {percent(-left)}"


def is_partial(figures: Figures | Shared) -> bool:
    """Whether its counts are lower bounds."""
    return isinstance(figures, PathFigures) and figures.partial


def milliseconds(value: float | None, rounding: str = ROUND_HALF_EVEN) -> str:
    """Three digits, but no finer than a microsecond."""
    if value is None or not math.isfinite(value):
        return NOTHING
    exact = Decimal(f"{value:.6f}")
    step = Decimal(1).scaleb(min(0, max(-3, exact.adjusted() - 2)))
    return f"{exact.quantize(step, rounding) + 0:f}"


def delay(figures: Figures, share: str) -> Quantile:
    return figures.delay_ms.get(share, Quantile(None, None, None))


def bounds(quantile: Quantile) -> str:
    """Rounded outwards, so that they still hold."""
    low, high = milliseconds(quantile.low, ROUND_FLOOR), milliseconds(quantile.high, ROUND_CEILING)
    if quantile.low is None:
        return "" if quantile.high is None else f"<= {high}"
    return f">= {low}" if quantile.high is None else f"{low}..{high}"


def clock_error(error_ms: float | None) -> str:
    """Rounded up, so that it still holds."""
    if error_ms is None:
        return "unknown"
    return f"+-{milliseconds(error_ms, ROUND_CEILING)}" if error_ms else "0"


def instant(time_ns: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time_ns // 1000)


def duration(length_ns: int) -> str:
    for unit, size in (("days", 86400e9), ("h", 3600e9), ("min", 60e9), ("s", 1e9)):
        if length_ns >= 2 * size:
            return f"{round(length_ns / size, 1):g} {unit}"
    return f"{round(length_ns / 1e6, 3):g} ms"


def period(start_ns: int, end_ns: int) -> str:
    start, end = instant(start_ns), instant(end_ns)
    brief = end_ns - start_ns < 2 * 10**9 and (start_ns % 10**9 or end_ns % 10**9)
    precision = "milliseconds" if brief else "seconds"
    first, last = (time.replace(tzinfo=None).isoformat(" ", precision) for time in (start, end))
    return f"{first} to {last[11:] if start.date() == end.date() else last} UTC"


def path(pair: Path) -> str:
    return printable(f"{pair.src} -> {pair.dst}")


def gap_reasons(hop: HopSummary) -> str:
    return ", ".join(sorted({reason for _, _, reason in hop.gaps})[:MAX_GAP_REASONS])


def evidence(value: int | float | str) -> str:
    if isinstance(value, str):
        return printable(value)
    return f"{value if isinstance(value, int) else round(value, 6):,}"
