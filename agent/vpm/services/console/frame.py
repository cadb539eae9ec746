"""What every page has around it: the menu, the choice of time, and the button for the report."""

from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from vpm.report import charts, text
from vpm.report.markup import Child, document, tag
from vpm.report.series import Span
from vpm.services.console.view import HOUR_NS, View, stamp

MENU = {"": "Overview", "terms": "SLA terms", "disputes": "Disputes"}
PRESETS = {
    "Latest": ("", ""),
    "15 min": ("now-15m", ""),
    "6 hours": ("now-6h", ""),
    "24 hours": ("now-24h", ""),
    "7 days": ("now-7d", ""),
    "This month": ("this month", ""),
    "Last month": ("last month", "this month"),
}
# A longer period costs more to read, and changes less.
QUICK_S, SLOW_S, QUICK_UP_TO_NS = 5, 60, 2 * HOUR_NS


def section(name: str, *children: Child) -> Element:
    """The script replaces each section alone, and only if it changed."""
    return tag("section", *children, id=name)


def panel(name: str, heading: Child, *children: Child) -> Element:
    return tag("section.panel", tag("h2", heading), *children, id=name)


def choices(label: str, options: Iterable[tuple[str, str, bool]]) -> Element:
    """Each option is its words, its address, and whether it is the current one."""
    links = (
        tag("a", words, href=address, aria_current="true" if current else "false")
        for words, address, current in options
    )
    return tag("nav.choices", links, aria_label=label)


def _steps(view: View, period: Span, now_ns: int) -> Iterator[tuple[str, str, bool]]:
    start_ns, end_ns = (each - each % 10**9 for each in period)
    length_ns = max(10**9, end_ns - start_ns)
    for words, first_ns, last_ns, possible in (
        ("← Earlier", start_ns - length_ns, start_ns, start_ns > 0),
        ("Wider", start_ns - 2 * length_ns, min(now_ns, end_ns + 2 * length_ns), start_ns < now_ns),
        ("Later →", end_ns, end_ns + length_ns, bool(view.until) and end_ns < now_ns),
    ):
        if possible:
            yield words, view.during(stamp(first_ns), stamp(last_ns - last_ns % 10**9)), False


def time_bar(view: View, period: Span | None, now_ns: int) -> Iterator[Element]:
    presets = (
        (words, view.during(*times), times == (view.since, view.until))
        for words, times in PRESETS.items()
    )
    kept = {key: value for key, value in view.query.items() if key not in ("since", "until", "at")}
    form = tag(
        "form",
        (tag("input", type="hidden", name=key, value=value) for key, value in kept.items()),
        tag(
            "label",
            "From ",
            tag("input", name="since", value=view.since, placeholder="yesterday 14:05"),
        ),
        tag("label", "to ", tag("input", name="until", value=view.until, placeholder="now")),
        tag("button", "Show"),
        action=f"./{view.page}",
    )
    yield tag("section.row", choices("Period", presets), form, id="times")
    if period:
        length = tag("small", text.duration(period[1] - period[0]))
        steps = choices("Move the period", _steps(view, period, now_ns))
        yield tag(
            "section.row",
            tag("p", tag("strong", text.period(*period)), " ", length),
            steps,
            id="period",
        )


def framed(view: View, title: str, period: Span | None, now_ns: int, content: Child) -> str:
    """Without a period there is nothing to report."""
    menu = (
        tag(
            "a",
            words,
            href=view.on(page).address(),
            aria_current="page" if page == view.page else "false",
        )
        for page, words in MENU.items()
    )
    paused, quick = view.refresh == "off", not period or period[1] - period[0] <= QUICK_UP_TO_NS
    report = tag("a.button", "Report", href=view.address(page="report"))
    top = tag(
        "header",
        tag("strong", "VPM"),
        tag("nav", menu, aria_label="Pages"),
        tag(
            "span",
            f"{'Paused at' if paused else 'Updated'} {text.instant(now_ns):%H:%M:%S} UTC",
            id="updated",
        ),
        tag("a", "Resume" if paused else "Pause", href=view.address(refresh="off" * (not paused))),
        tag("span", report if period else None, id="report"),
    )
    head = (
        tag("link", rel="stylesheet", href="./console.css"),
        tag("link", rel="icon", href="./icon.svg"),
        tag("script", src="./console.js", defer=""),
    )
    return document(
        f"{title} · VPM",
        head,
        tag("a.skip", "Skip to the figures", href="#main"),
        top,
        tag("p", id="stale", role="alert"),
        charts.hatching(),
        tag(
            "main", content, id="main", data_refresh_s=0 if paused else QUICK_S if quick else SLOW_S
        ),
    )
