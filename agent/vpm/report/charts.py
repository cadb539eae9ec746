"""Loss over time, the delay distribution and a HOP's gaps, as inline SVG."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.report import text
from vpm.report.markup import svg, tag
from vpm.verify.findings import HopSummary, IntervalFigures, Quantile

WIDTH, HEIGHT = 460, 200
LEFT, RIGHT, TOP, BOTTOM = 58, 440, 12, 172
MAX_BARS = 120
TIME_STEPS_S = (
    *(0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(86400 * days for days in (1, 2, 7, 14, 30, 90)),
)


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low or 1)
        return self.start + min(1, max(0, share)) * (self.end - self.start)


def hatching() -> Element:
    """The fill for what was not observed or compared. The page holds it once."""
    stripes = tag(
        "pattern",
        tag("path", d="M3 0v6", stroke="#98a2b0", stroke_width=1.4),
        id="hatch",
        width=6,
        height=6,
        patternUnits="userSpaceOnUse",
        patternTransform="rotate(45)",
    )
    return tag("svg.patterns", tag("defs", stripes), aria_hidden="true")


def _ticks(low: float, high: float) -> list[float]:
    """Round values from at most `low` to at least `high`."""
    rough = (high - low) / 5
    power = 10 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [index * step for index in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _level(y: float, label: str) -> Iterator[Element]:
    yield tag("line.grid", x1=LEFT, x2=RIGHT, y1=y, y2=y)
    yield tag("text.left", label, x=LEFT - 8, y=y + 4)


def _mark(x: float, label: str) -> Iterator[Element]:
    yield tag("line.axis", x1=x, x2=x, y1=BOTTOM, y2=BOTTOM + 4)
    yield tag("text", label, x=x, y=BOTTOM + 19)


def _time_axis(start_ns: int, end_ns: int, x: _Scale) -> Iterator[Element]:
    length_s = (end_ns - start_ns) / 1e9
    step_s = next((step for step in TIME_STEPS_S if length_s / step <= 5), length_s / 5)
    step_ns = round(step_s * 1e9)
    for time_ns in range(start_ns + -start_ns % step_ns, end_ns + 1, step_ns):
        time = text.instant(time_ns)
        if step_s < 1:
            label = f"{time:%M:%S.%f}"[:-3]
        elif step_s < 21600:
            label = f"{time:%H:%M:%S}" if step_s < 60 else f"{time:%H:%M}"
        else:
            label = f"{time:%m-%d %H:%M}" if step_s < 86400 else f"{time:%Y-%m-%d}"
        yield from _mark(x(time_ns), label)


def loss_chart(intervals: list[IntervalFigures], start_ns: int, end_ns: int) -> Element:
    """Neighbouring intervals share a bar where there are too many to draw."""
    columns: dict[int, list[IntervalFigures]] = {}
    for each in sorted(intervals, key=lambda each: each.start_ns):
        column = (each.start_ns - start_ns) * MAX_BARS // max(1, end_ns - start_ns)
        columns.setdefault(column, []).append(each)
    bars = [
        (group, sum(each.lost for each in group), sum(each.packets for each in group))
        for group in columns.values()
    ]
    worst = max((lost / packets for _, lost, packets in bars if packets), default=0)
    ticks = _ticks(0, worst if worst > 0 else 0.01)
    x, y = _Scale(start_ns, end_ns, LEFT, RIGHT), _Scale(0, ticks[-1], BOTTOM, TOP)
    shapes = [shape for tick in ticks for shape in _level(y(tick), text.percent(round(tick, 15)))]
    for group, lost, packets in bars:
        first_ns, last_ns = group[0].start_ns, group[-1].end_ns
        left, width = x(first_ns), max(1, (x(last_ns) - x(first_ns)) * 0.9)
        when = text.period(first_ns, last_ns)
        if skipped := sum(each.unverifiable_packets for each in group):
            height = (BOTTOM - TOP) * skipped / (skipped + packets)
            hint = tag("title", f"{when}: {text.counted(skipped, 'packet')} not compared")
            shapes.append(tag("rect.unknown", hint, x=left, y=TOP, width=width, height=height))
        if packets and lost > 0:
            height = max(1, BOTTOM - y(lost / packets))
            hint = tag("title", f"{when}: {lost:,} of {packets:,} lost")
            top = BOTTOM - height
            shapes.append(tag("rect.bar", hint, x=left, y=top, width=width, height=height))
    if worst <= 0 and any(packets for _, _, packets in bars):
        whole = not any(each.unverifiable_packets for each in intervals)
        note = "these receipts show no loss" if whole else "no loss in the part compared"
        shapes.append(tag("text.note", note, x=(LEFT + RIGHT) / 2, y=(TOP + BOTTOM) / 2 + 4))
    axis = tag("line.axis", x1=LEFT, x2=RIGHT, y1=BOTTOM, y2=BOTTOM)
    description = f"Loss over time, at most {text.percent(max(0, worst))}"
    return svg(WIDTH, HEIGHT, description, shapes, axis, _time_axis(start_ns, end_ns, x))


def delay_chart(distribution: list[tuple[float, Quantile]]) -> Element | None:
    """A bound that the samples cannot give runs off the edge."""
    points = [(share, each.estimate) for share, each in distribution if each.estimate is not None]
    if not points:
        return None
    known = [
        value
        for _, each in distribution
        for value in (each.low, each.estimate, each.high)
        if value is not None
    ]
    least = min(0, *known)
    ticks = [tick for tick in _ticks(least, max(0.001, *known)) if tick >= least]
    x, y = _Scale(least, ticks[-1], LEFT, RIGHT), _Scale(0, 1, BOTTOM, TOP)
    lows = [(LEFT if each.low is None else x(each.low), y(share)) for share, each in distribution]
    highs = [
        (RIGHT if each.high is None else x(each.high), y(share)) for share, each in distribution
    ]
    return svg(
        WIDTH,
        HEIGHT,
        "The share of packets delivered within each delay, with 95% bounds",
        (_level(y(share), text.percent(share)) for share in (0, 0.25, 0.5, 0.75, 1)),
        tag("polygon.band", points=_points(lows + highs[::-1])),
        tag("polyline.curve", points=_points([(x(ms), y(share)) for share, ms in points])),
        (
            tag(
                "circle.dot",
                tag("title", f"{text.percent(share)} within {text.milliseconds(ms)} ms"),
                cx=x(ms),
                cy=y(share),
                r=3.5,
            )
            for share, ms in points
            if f"{share:g}" in text.QUANTILES
        ),
        tag("line.axis", x1=LEFT, x2=RIGHT, y1=BOTTOM, y2=BOTTOM),
        (_mark(x(tick), f"{tick:g} ms") for tick in ticks),
    )


def _points(points: list[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def gap_strip(hop: HopSummary, start_ns: int, end_ns: int) -> Element:
    x = _Scale(start_ns, end_ns, 0, 300)
    gaps = (
        tag(
            "rect.gap",
            tag("title", f"{text.period(first_ns, last_ns)}: {reason}"),
            x=x(first_ns),
            width=max(1.5, x(last_ns) - x(first_ns)),
            y=0.5,
            height=11,
        )
        for first_ns, last_ns, reason in hop.gaps
    )
    description = f"HOP {hop.hop} has {text.counted(len(hop.gaps), 'gap')}"
    return svg(300, 12, description, tag("rect.seen", width=300, height=12), gaps)
