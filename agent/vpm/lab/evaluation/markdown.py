"""Numbers and tables as the page shows them."""

from collections.abc import Iterable, Sequence
from math import floor, isnan, log10

UNKNOWN = "n/a"


def number(value: float, unit: str = "", digits: int = 2) -> str:
    """To `digits` significant figures, but never rounded left of the point."""
    if isnan(value):
        return UNKNOWN
    places = min(max(digits - 1 - floor(log10(abs(value))), 0), 5) if value else 0
    return f"{value:,.{places}f}{unit}"


def milliseconds(value: float) -> str:
    return number(round(value, 3), " ms")


def percent(share: float, digits: int = 2) -> str:
    return number(share * 100, "%", digits)


def setting(share: float) -> str:
    return f"{share * 100:g}%"


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [heads, ["---"] * len(heads), *rows])
