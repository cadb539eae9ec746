"""A month of domain X in a ledger, with the truth of it.

Verifying a month of receipts would take days. So three ticks are verified from signed stores, which
are then deleted: a calm one, a lossy one and a slow one. The month repeats them. Its older rows are
summed here as the ledger sums them, and its last minutes go through the ledger's own writer.
"""

import dataclasses
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from vpm.lab import sim
from vpm.lab.sim import MS, SECOND
from vpm.ledger import Ledger, ageing, columns, period_options
from vpm.ledger.database import DAY_S, WIDTHS_S
from vpm.ledger.merging import merge_rows
from vpm.ledger.pages import Account, Page, Periods, decoded, raw
from vpm.ledger.recording import Recording
from vpm.protocol.batch import ClockState, Hop
from vpm.protocol.records import Array, Direction
from vpm.store import StoreWriter, open_source
from vpm.verify.options import Options, SlaTerm, Topology
from vpm.verify.verifier import Verification, run_here

TICK_NS = 10 * SECOND
# January 2019, and a day on either side.
JANUARY = tuple(int(datetime(2019, m, 1, tzinfo=UTC).timestamp()) * SECOND for m in (1, 2))
START_NS, END_NS = JANUARY[0] - DAY_S * SECOND, JANUARY[1] + DAY_S * SECOND
_WRITTEN_NS = 120 * SECOND
# How far back from the end the rows of each width keep their narrower ones.
_KEPT_NS = {
    60: 3600 * SECOND,
    300: 4 * 3600 * SECOND,
    900: DAY_S * SECOND,
    3600: 2 * DAY_S * SECOND,
}
Pages = tuple[Page, Page]


class Weather(IntEnum):
    CALM = 0
    # Most of what leaves by the last HOP is lost, or held for 100 ms.
    LOSSY = 1
    SLOW = 2


@dataclass(frozen=True)
class Log:
    """What each packet of one tick did."""

    entrance: Array
    exit: Array
    lost: Array
    delay_ns: Array


@dataclass(frozen=True)
class Month:
    logs: Mapping[Weather, Log]
    # Of each tick from START_NS.
    weather: Array

    def ticks(self, start_ns: int, end_ns: int) -> Array:
        """How many there were of each weather."""
        first, last = ((each - START_NS) // TICK_NS for each in (start_ns, end_ns))
        return np.bincount(self.weather[first:last], minlength=len(Weather))

    def loss(self, start_ns: int, end_ns: int, exit: int | None = None) -> tuple[int, int]:
        """The packets that entered, and those that were lost."""
        logs = [(log, log.exit == (exit or log.exit)) for log in self.logs.values()]
        counts = [(on.sum(), (log.lost & on).sum()) for log, on in logs]
        packets, lost = (self.ticks(start_ns, end_ns) @ np.array(counts)).tolist()
        return packets, lost

    def delay_ms(self, start_ns: int, end_ns: int, *, share: float) -> float:
        delays = [log.delay_ns[~log.lost] for log in self.logs.values()]
        weights = np.repeat(self.ticks(start_ns, end_ns), list(map(len, delays)))
        order = np.argsort(delay_ns := np.concatenate(delays))
        reached = np.cumsum(weights[order])
        return float(delay_ns[order[np.searchsorted(reached, share * reached[-1])]] / MS)


def verified_ticks(
    folder: Path, hops: int, rate_pps: int, terms: Sequence[SlaTerm]
) -> tuple[dict[Weather, Log], dict[Weather, Pages]]:
    rng = np.random.default_rng(hops)
    traffic = sim.mix(rng, 50, rate_pps, paths=25 * hops**2)
    stream, paths = traffic.stream, traffic.path.max() + 1
    entrance = rng.integers(0, hops, paths)
    exit = (entrance + rng.integers(1, hops, paths)) % hops
    entrance, exit = entrance[traffic.path] + 1, exit[traffic.path] + 1
    weather = (stream.time_ns - sim.START_NS) // TICK_NS - 1
    lost = rng.random(len(stream)) < np.where(
        (weather == Weather.LOSSY) & (exit == hops), 0.9, 0.0002
    )
    delay_ns = rng.integers(2 * MS, 30 * MS, (hops + 1, hops + 1))[entrance, exit]
    delay_ns += rng.exponential(4 * MS, len(stream)).astype("i8")
    delay_ns += 100 * MS * ((weather == Weather.SLOW) & (exit == hops))
    ids, stores = range(1, hops + 1), []
    for hop in ids:
        leaving = stream.keep((exit == hop) & ~lost)
        seen = {
            Direction.IN: stream.keep(entrance == hop),
            Direction.OUT: leaving.at(leaving.time_ns + delay_ns[leaving.serial]),
        }
        # Every packet is a sample, since a month would repeat the chance of one draw as a bias.
        settings = Hop(hop_id=hop, domain="X", name=f"port{hop}", tick_ns=TICK_NS, sample_rate=1)
        period = sim.START_NS - 2 * SECOND, sim.START_NS + 53 * SECOND
        clock = ClockState(error_ns=0, synchronised=True)
        with StoreWriter(store := folder / f"hop{hop}", hop) as writer:
            batches = sim.observe(seen, settings, period=period).held
            writer.extend(
                [dataclasses.replace(b, header=replace(b.header, clock=clock)) for b in batches]
            )
        stores.append(store)
    topology = Topology({"X": tuple(ids)}, prefixes={"X": ()})
    options, logs, pages = Options(topology=topology, sla=tuple(terms), as_domain="X"), {}, {}
    for kind in Weather:
        start_ns, on = sim.START_NS + (kind + 1) * TICK_NS, weather == kind
        asked = period_options(options, start_ns, start_ns + TICK_NS)
        found = Recording(
            Verification(list(map(open_source, stores)), asked, run_here).ruled, False
        )
        logs[kind] = Log(entrance[on], exit[on], lost[on], delay_ns[on])
        pages[kind] = found.totals, found.pairs
    for store in stores:
        shutil.rmtree(store)
    return logs, pages


def moved(pages: Pages, start_ns: int) -> Pages:
    """The same pages, beginning at another time."""
    totals, pairs = pages
    by_ns = start_ns - totals.covered[0][0]

    def later(periods: Periods) -> Periods:
        return [(start + by_ns, end + by_ns) for start, end in periods]

    def account(kept: Account) -> Account:
        kept.since_s += by_ns // SECOND
        if kept.dated:
            rows = columns.dated_of(kept.dated)
            rows[:, :2] += by_ns // SECOND
            kept.dated = columns.pack_dated([rows])
        return kept

    cases = {
        name: replace(case, seen=tuple(map(later, case.seen)))
        for name, case in totals.cases.items()
    }
    totals = replace(totals, covered=later(totals.covered), cases=cases)
    totals, pairs = (
        replace(
            page, accounts=[(key, raw(account(decoded(e, Account)))) for key, e in page.accounts]
        )
        for page in (totals, pairs)
    )
    return totals, pairs


class _Summing:
    """Rows of equal weather are summed once."""

    def __init__(self, ledger: Ledger, month: Month, ticks: Mapping[Weather, Pages]) -> None:
        self._database, self._weather = ledger.database, month.weather
        self._known = {bytes([kind]): pages for kind, pages in ticks.items()}

    def pages(self, level: int, start_ns: int) -> Pages:
        first = (start_ns - START_NS) // TICK_NS
        key = self._weather[first : first + _width_ns(level) // TICK_NS].tobytes()
        if key not in self._known:
            rows = [self.pages(level - 1, each) for each in _within(level, start_ns)]
            self._known[key] = merge_rows(rows)
        return moved(self._known[key], start_ns)

    def insert(self, level: int, start_ns: int, until_ns: int) -> None:
        """The row, if it ends by then, and the narrower ones that it keeps."""
        width_s, end_ns = WIDTHS_S[level], start_ns + _width_ns(level)
        if end_ns <= START_NS or start_ns >= until_ns:
            return
        leaf = not level or end_ns < END_NS - _KEPT_NS.get(width_s, END_NS)
        if start_ns >= START_NS and end_ns <= until_ns:
            ageing.insert(self._database, width_s, self.pages(level, start_ns))
            self._database.query("UPDATE rows SET leaf = ? WHERE id = last_insert_rowid()", leaf)
        else:
            self._database.query("INSERT INTO due VALUES (?, ?)", width_s, start_ns)
        for each in () if leaf else _within(level, start_ns):
            self.insert(level - 1, each, until_ns)


def _width_ns(level: int) -> int:
    return WIDTHS_S[level] * SECOND or TICK_NS


def _within(level: int, start_ns: int) -> range:
    return range(start_ns, start_ns + _width_ns(level), _width_ns(level - 1))


def generate(
    folder: Path,
    hops: int,
    rate_pps: int,
    terms: Sequence[SlaTerm],
    spells: Sequence[tuple[int, int, Weather]],
) -> Month:
    """Writes the ledger into `folder`. It is calm but for the `spells`, which are whole ticks."""
    logs, ticks = verified_ticks(folder, hops, rate_pps, terms)
    month = Month(logs, np.zeros((END_NS - START_NS) // TICK_NS, "u1"))
    for start_ns, end_ns, kind in spells:
        month.weather[(start_ns - START_NS) // TICK_NS : (end_ns - START_NS) // TICK_NS] = kind
    top, until_ns = len(WIDTHS_S) - 1, END_NS - _WRITTEN_NS
    with Ledger(folder) as ledger:
        summing = _Summing(ledger, month, ticks)
        with ledger.database.transaction(writing=True):
            for start_ns in range(START_NS - START_NS % _width_ns(top), until_ns, _width_ns(top)):
                summing.insert(top, start_ns, until_ns)
        for start_ns in range(until_ns, END_NS, TICK_NS):
            ledger.write(*summing.pages(0, start_ns))
        ledger.receipts_from(END_NS)
    return month
