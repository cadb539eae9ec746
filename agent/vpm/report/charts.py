"""Loss and delay over time, the delay distribution and a HOP's gaps, as inline SVG."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vpm.report import series, text
from vpm.report.markup import Child, svg, tag
from vpm.verify.findings import HopSummary, IntervalFigures, Quantile

LEFT, TOP = 62, 12
MAX_BARS = 120
TIME_STEPS_S = (
    *(0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(86400 * days for days in (1, 2, 7, 14, 30, 90)),
)


@dataclass(frozen=True)
class _Frame:
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.width - 26

    @property
    def bottom(self) -> int:
        return self.height - 26

    def level(self, y: float, label: str) -> Iterator[Element]:
        yield tag("line.grid", x1=LEFT, x2=self.right, y1=y, y2=y)
        yield tag("text.left", label, x=LEFT - 8, y=y + 4)

    def mark(self, x: float, label: str) -> Iterator[Element]:
        yield tag("line.axis", x1=x, x2=x, y1=self.bottom, y2=self.bottom + 4)
        yield tag("text", label, x=x, y=self.bottom + 19)

    def drawn(self, description: str, *shapes: Child) -> Element:
        axis = tag("line.axis", x1=LEFT, x2=self.right, y1=self.bottom, y2=self.bottom)
        return svg(self.width, self.height, description, shapes, axis)


@dataclass(frozen=True)
class Timeline:
    """What the charts over time have in common."""

    start_ns: int
    end_ns: int
    # The stretches without figures.
    gaps: Sequence[series.Span] = ()
    # Where a click on a stretch leads, and the stretch that was chosen so.
    address: Callable[[series.Span], str] | None = None
    chosen: series.Span | None = None


# A stretch of a chart, the time that it leads to, its words, and how bad it is.
_Target = tuple[series.Span, series.Span, str, float]
_WIDE, _TALL = _Frame(580, 150), _Frame(320, 300)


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


def _ticks(low: float, high: float, steps: int = 4) -> list[float]:
    """Round values from at most `low` to at least `high`."""
    rough = (high - low) / steps
    power = 10 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [index * step for index in range(math.floor(low / step), math.ceil(high / step) + 1)]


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
        yield from _WIDE.mark(x(time_ns), label)


def _stretch(name: str, span: series.Span, x: _Scale, *children: Child) -> Element:
    left = x(span[0])
    across = {"x": left, "width": max(1, x(span[1]) - left)}
    return tag(f"rect.{name}", *children, y=TOP, height=_WIDE.bottom - TOP, **across)


def _backdrop(timeline: Timeline, x: _Scale) -> Iterator[Element]:
    for gap in timeline.gaps:
        yield _stretch("absent", gap, x, tag("title", f"{text.period(*gap)}: no figures"))
    if timeline.chosen:
        yield _stretch("chosen", timeline.chosen, x)
        yield tag("path.pointer", d=f"M{x(sum(timeline.chosen) / 2):.1f} {TOP - 2}l-6 -9h12z")


def _targets(timeline: Timeline, x: _Scale, stretches: list[_Target]) -> Element | None:
    if timeline.address is None or not stretches:
        return None
    first = max(stretches, key=lambda each: (each[1] == timeline.chosen, each[3]))
    links = (
        tag(
            "a.first" if each is first else "a",
            tag("title", each[2]),
            _stretch("target", each[0], x),
            href=timeline.address(each[1]),
        )
        for each in stretches
    )
    return tag("g.arrows", links)


def _over_time(
    description: str, timeline: Timeline, x: _Scale, shapes: Child, stretches: list[_Target]
) -> Element:
    axis = _time_axis(timeline.start_ns, timeline.end_ns, x)
    targets = _targets(timeline, x, stretches)
    return _WIDE.drawn(description, _backdrop(timeline, x), shapes, axis, targets)


def _loss_hint(column: series.Column) -> str:
    parts = [f"{column.dated_lost:,} lost"] * bool(column.dated_lost)
    parts += [
        f"some of {each.lost:,} lost from {text.period(each.start_ns, each.end_ns)}"
        for each in column.wider[:3]
    ]
    words = f"{text.percent(column.loss)}; {', and '.join(parts)}" if parts else "none lost"
    if column.unverifiable:
        share = text.percent(column.unverifiable / (column.unverifiable + column.packets))
        words = f"{words}; " * bool(column.packets) + f"{share} not compared"
    return f"{text.period(column.start_ns, column.end_ns)}: {words}"


def loss_chart(columns: list[series.Column], timeline: Timeline, whole: bool) -> Element:
    """`whole` is whether the columns hold all the loss that there may be."""
    start_ns, end_ns = timeline.start_ns, timeline.end_ns
    worst, frame = max((each.loss for each in columns), default=0), _WIDE
    ticks = _ticks(0, worst if worst > 0 else 0.01)
    x, y = _Scale(start_ns, end_ns, LEFT, frame.right), _Scale(0, ticks[-1], frame.bottom, TOP)
    shapes = [
        each for tick in ticks for each in frame.level(y(tick), text.percent(round(tick, 15)))
    ]
    for column in columns:
        left = x(column.start_ns)
        across = {"x": left, "width": max(1, x(column.end_ns) - left - 0.5)}
        if column.unverifiable:
            share = column.unverifiable / (column.unverifiable + column.packets)
            hint = tag("title", _loss_hint(column))
            height = (frame.bottom - TOP) * share
            shapes.append(tag("rect.unknown", hint, y=TOP, height=height, **across))
        top: float = frame.bottom
        for name, lost in (("bar", column.dated_lost), ("spread", column.spread_lost)):
            if column.packets and lost > 0:
                height = max(1, frame.bottom - y(lost / column.packets))
                top -= height
                hint = tag("title", _loss_hint(column))
                shapes.append(tag(f"rect.{name}", hint, y=top, height=height, **across))
    if worst <= 0 and any(each.packets for each in columns):
        whole = whole and not timeline.gaps and not any(each.unverifiable for each in columns)
        note = "these receipts show no loss" if whole else "no loss in the part compared"
        middle = {"x": (LEFT + frame.right) / 2, "y": (TOP + frame.bottom) / 2 + 4}
        shapes.append(tag("text.note", note, **middle))
    description = f"Loss over time, at most {text.percent(max(0, worst))}"
    stretches = [
        ((each.start_ns, each.end_ns), each.span, _loss_hint(each), each.loss)
        for each in columns
        if timeline.address and (each.packets or each.unverifiable)
    ]
    return _over_time(description, timeline, x, shapes, stretches)


def _delay_hint(interval: IntervalFigures) -> str:
    estimates = (text.delay(interval, share).estimate for share in text.QUANTILES)
    when = text.period(interval.start_ns, interval.end_ns)
    return f"{when}: {', '.join(map(text.milliseconds, estimates))} ms"


def delay_history(intervals: list[IntervalFigures], timeline: Timeline) -> Element | None:
    """Each quantile as steps, with the median's bounds. A period without samples is a gap."""
    start_ns, end_ns = timeline.start_ns, timeline.end_ns
    timed = sorted(
        (each for each in intervals if text.delay(each, "0.5").estimate is not None),
        key=lambda each: each.start_ns,
    )
    if not timed:
        return None
    known = [
        value
        for each in timed
        for quantile in each.delay_ms.values()
        if (value := quantile.estimate) is not None
    ]
    frame, ticks = _WIDE, _ticks(min(0, *known), max(0.001, *known))
    x = _Scale(start_ns, end_ns, LEFT, frame.right)
    y = _Scale(ticks[0], ticks[-1], frame.bottom, TOP)
    shapes = [each for tick in ticks for each in frame.level(y(tick), f"{tick:g} ms")]
    for each in timed:
        median, left = text.delay(each, "0.5"), x(each.start_ns)
        top = TOP if median.high is None else y(median.high)
        height = max(1, (frame.bottom if median.low is None else y(median.low)) - top)
        width = x(each.end_ns) - left
        hint = tag("title", _delay_hint(each))
        shapes.append(tag("rect.band", hint, x=left, y=top, width=width, height=height))
    for share, style in zip(text.QUANTILES, ("curve", "curve.p90", "curve.p99"), strict=True):
        steps, reached_ns = "", None
        for each in timed:
            if (ms := text.delay(each, share).estimate) is not None:
                move = "L" if each.start_ns == reached_ns else "M"
                steps += f"{move}{x(each.start_ns):.1f} {y(ms):.1f}H{x(each.end_ns):.1f}"
                reached_ns = each.end_ns
        shapes.append(tag(f"path.{style}", d=steps))
    description = f"Delay over time, at most {text.milliseconds(max(known))} ms"
    stretches = [
        (span, span, _delay_hint(each), text.delay(each, "0.9").estimate or 0)
        for each in timed
        if timeline.address and (span := (each.start_ns, each.end_ns))
    ]
    return _over_time(description, timeline, x, shapes, stretches)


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
    frame, least = _TALL, min(0, *known)
    ticks = [tick for tick in _ticks(least, max(0.001, *known)) if tick >= least]
    x, y = _Scale(least, ticks[-1], LEFT, frame.right), _Scale(0, 1, frame.bottom, TOP)
    lows = [(LEFT if each.low is None else x(each.low), y(share)) for share, each in distribution]
    highs = [
        (frame.right if each.high is None else x(each.high), y(share))
        for share, each in distribution
    ]
    return frame.drawn(
        "The share of packets delivered within each delay, with 95% bounds",
        (frame.level(y(share), text.percent(share)) for share in (0, 0.25, 0.5, 0.75, 1)),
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
        (frame.mark(x(tick), f"{tick:g} ms") for tick in ticks),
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
