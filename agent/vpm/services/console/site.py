"""From an address to its answer. What goes wrong is a page too, with its cause and its remedy."""

import logging
import re
import sqlite3
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from xml.etree.ElementTree import Element

from vpm.ledger import Budget, LedgerReader
from vpm.protocol.errors import InputError
from vpm.report import page, parts, text
from vpm.report.reading import Tone
from vpm.services.console import frame
from vpm.services.console.disputes import disputes
from vpm.services.console.origins import OriginTable
from vpm.services.console.overview import overview
from vpm.services.console.source import Source
from vpm.services.console.terms import terms
from vpm.services.console.traffic import choose, report, traffic
from vpm.services.console.view import View, name_of
from vpm.services.console.visit import Visit

PAGES = ("", "traffic", "terms", "disputes", "report", "evidence")
HTML = "text/html; charset=utf-8"
# Budgets read a whole calendar period. They are read again after so many times what that took.
BUDGET_REST = 50
# With more pairs, a report draws only the totals over time.
MAX_PAIRS_DRAWN = 40
_ASSETS = {
    "console.css": "text/css; charset=utf-8",
    "console.js": "text/javascript; charset=utf-8",
    "icon.svg": "image/svg+xml",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reply:
    body: bytes
    kind: str = HTML
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)


class _Refused(Exception):
    def __init__(self, status: HTTPStatus, words: str, remedy: str = "") -> None:
        self.status, self.words, self.remedy = status, words, remedy


def asset(name: str) -> Reply | None:
    return _asset(name) if name in _ASSETS else None


@cache
def _asset(name: str) -> Reply:
    shared = parts.stylesheet() if name.endswith(".css") else ""
    return Reply(shared.encode() + files(__package__).joinpath(name).read_bytes(), _ASSETS[name])


def _download(body: bytes, kind: str, name: str) -> Reply:
    return Reply(body, kind, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def _notice(view: View, now_ns: int, tone: Tone, words: str, more: str, *rest: Element) -> bytes:
    verdict = frame.section("notice", parts.verdict(tone, words, more))
    return frame.framed(view, words.rstrip("."), None, now_ns, (verdict, rest)).encode()


class Site:
    """For one thread."""

    def __init__(self) -> None:
        self._origins = OriginTable()
        self._budgets: tuple[Source, float, list[Budget]] | None = None
        self._logged = False

    def answer(self, source: Source, name: str, query: Mapping[str, str]) -> Reply:
        view, now_ns = View.read(name if name in PAGES else "", query), time.time_ns()
        try:
            if name not in PAGES:
                raise _Refused(HTTPStatus.NOT_FOUND, "There is no such page.")
            return self._of_ledger(source, view, query, now_ns)
        except _Refused as caught:
            refusal = caught
        except (InputError, sqlite3.Error, OSError) as error:
            refusal = _Refused(
                HTTPStatus.SERVICE_UNAVAILABLE, "The ledger cannot be read.", str(error)
            )
        except Exception:
            # The page asks again every few seconds, and one trace is enough.
            log.log(
                logging.DEBUG if self._logged else logging.ERROR,
                "the console failed",
                exc_info=True,
            )
            self._logged = True
            remedy = "This is a fault in VPM. Its log holds what a bug report needs."
            refusal = _Refused(HTTPStatus.INTERNAL_SERVER_ERROR, "This page failed.", remedy)
        bar = frame.time_bar(view, None, now_ns) if refusal.status == HTTPStatus.BAD_REQUEST else ()
        body = _notice(view, now_ns, Tone.BAD, refusal.words, refusal.remedy, *bar)
        return Reply(body, status=refusal.status)

    def _of_ledger(
        self, source: Source, view: View, query: Mapping[str, str], now_ns: int
    ) -> Reply:
        if source.ledger.exists():
            with LedgerReader(source.ledger) as ledger:
                if recorded := ledger.span():
                    visit = Visit(source, view, ledger, recorded, now_ns, self._origins)
                    _check(visit)
                    if view.page == "evidence":
                        return _evidence(visit, query.get("id", ""))
                    return _report(visit) if view.page == "report" else self._page(visit)
        if view.page in ("report", "evidence"):
            raise _Refused(HTTPStatus.NOT_FOUND, "Nothing is recorded yet.")
        more = "Figures appear here about half a minute after traffic has crossed two HOPs."
        return Reply(_notice(view, now_ns, Tone.UNSURE, "Nothing is recorded yet.", more))

    def _page(self, visit: Visit) -> Reply:
        match visit.view.page:
            case "traffic":
                title, content = traffic(visit)
            case "terms":
                title, content = terms(visit, self._recent_budgets(visit))
            case "disputes":
                title, content = disputes(visit)
            case _:
                title, content = overview(visit, self._recent_budgets(visit))
        return Reply(frame.framed(visit.view, title, visit.period, visit.now_ns, content).encode())

    def _recent_budgets(self, visit: Visit) -> list[Budget]:
        started_s = time.monotonic()
        if not self._budgets or self._budgets[0] != visit.source or self._budgets[1] <= started_s:
            cpu_s = time.thread_time()
            budgets = visit.budgets()
            self._budgets = (
                visit.source,
                started_s + BUDGET_REST * (time.thread_time() - cpu_s),
                budgets,
            )
        return self._budgets[2]


def _check(visit: Visit) -> None:
    view = visit.view
    try:
        view.check()
        _ = visit.period, view.moment(visit.now_ns), view.path
    except InputError as error:
        raise _Refused(HTTPStatus.BAD_REQUEST, "That cannot be shown.", f"{error}.") from None


def _evidence(visit: Visit, name: str) -> Reply:
    # The name goes into a header, so it is held to what the ledger's own names are made of.
    data = visit.ledger.evidence(name) if re.fullmatch("[0-9a-z-]{1,100}", name) else None
    if data is None:
        raise _Refused(HTTPStatus.NOT_FOUND, "No evidence is kept under that name.")
    return _download(data, "application/octet-stream", f"dispute-{name}.evidence")


def _report(visit: Visit) -> Reply:
    if not visit.view.of:
        findings = visit.read(visit.period, paths=page.MAX_PATHS, terms=True).findings
        if len(findings.segments) <= MAX_PAIRS_DRAWN:
            findings = visit.read(visit.period, "all", paths=page.MAX_PATHS, terms=True).findings
        html, name = page.to_html(findings), "report"
    elif chosen := choose(visit):
        html, name = report(visit, chosen), name_of(chosen.whole.subject)
    else:
        raise _Refused(
            HTTPStatus.NOT_FOUND, "The ledger holds none of this traffic for this period."
        )
    return _download(
        html.encode(), HTML, f"vpm-{name}-{text.instant(visit.period[0]):%Y%m%dT%H%MZ}.html"
    )
