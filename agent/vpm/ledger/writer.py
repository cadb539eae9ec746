"""Writes a ledger. Each period is one transaction, so a crash loses and doubles nothing."""

import fcntl
import json
import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

from vpm.ledger import ageing, courses, evidence, naming, repeats, running, undated
from vpm.ledger.database import (
    DAY_S,
    DEFAULT_MAX_BYTES,
    LONGEST_PERIOD_S,
    SCHEMA,
    Database,
    file_of,
)
from vpm.ledger.marks import Marks
from vpm.ledger.merging import merge_heads
from vpm.ledger.pages import Entry, Page, decoded
from vpm.ledger.reader import LedgerReader
from vpm.ledger.recording import Recording, period_options
from vpm.ledger.undated import Stretch
from vpm.protocol.errors import InputError
from vpm.store.files import make_directory, replacing
from vpm.verify.contracts.calendar import Calendar
from vpm.verify.findings import Kind
from vpm.verify.options import Options
from vpm.verify.seams import moves_a_fence
from vpm.verify.spans import SECOND
from vpm.verify.verifier import Verification

_LOG_BYTES = 8 << 20
_OPENING_NS = 300 * SECOND
# After a pause, age makes up for it at this many times the pace of the periods.
_CATCH_UP = 10


class Ledger(LedgerReader):
    """The one writer. Any number of readers may have the file open beside it."""

    def __init__(self, path: Path, max_bytes: int = DEFAULT_MAX_BYTES) -> None:
        self._max_bytes, file = max_bytes, file_of(path)
        try:
            make_directory(file.parent, 0o700)
            # Not the database itself, since closing any descriptor of it drops SQLite's locks.
            self._lock = os.open(f"{file}.lock", os.O_RDONLY | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(
                f"cannot keep a ledger in {file.parent}: {error.strerror}; give another --ledger"
            ) from error
        try:
            self.database = _open(file, self._lock)
            self._marks = Marks(self.database)
        except BaseException:
            os.close(self._lock)
            raise

    def close(self) -> None:
        super().close()
        os.close(self._lock)

    def options(self, options: Options, start_ns: int, end_ns: int) -> Options:
        """`period_options`, with what this ledger's periods showed."""
        with self.database.transaction():
            known = courses.read(self.database)
        return period_options(options, start_ns, end_ns, self._marks.known, known)

    def record(self, verification: Verification, awaited: Sequence[int] = ()) -> bool:
        """Adds a period, in place of any recorded within it. `awaited` are the HOPs whose receipts
        were late. False if it cuts across what is there, which then stays."""
        with self.database.transaction(writing=True):
            recording = self._recording(verification, bool(awaited))
            if written := self._record(recording, awaited):
                undated.follow(self.database, recording.totals)
                courses.follow(self.database, recording.totals.covered[0][1], verification.fences)
        return written

    def _recording(self, verification: Verification, late: bool) -> Recording:
        opening = self._is_opening(verification.ruled.options.period[0])
        return Recording(verification.ruled, opening, late)

    def _record(self, recording: Recording, awaited: Sequence[int]) -> bool:
        if written := self.write(recording.totals, recording.pairs, recording.calendars, awaited):
            [(_, end_ns)] = recording.totals.covered
            for name, marks in recording.marks():
                self._marks.add(name, marks, end_ns)
            self._marks.forget(end_ns)
        return written

    def review(self, verification: Verification) -> bool:
        """Audits have more power over a longer period. Records one in place of the short ones
        within it, if it finds a dispute or a doubt that none of them did, or can compare
        packets that were too slow to date to any one of them."""
        start_ns, end_ns = verification.ruled.options.period
        with self.database.transaction(writing=True):
            known = courses.read(self.database)
            if any(moves_a_fence(known.get(n), each) for n, each in verification.fences.items()):
                return False
            awaiting = (hops for a, b, hops in self.awaiting() if a < end_ns and start_ns < b)
            late = sorted(set(chain(*awaiting)))
            longer = self._recording(verification, bool(late))
            short = [self.database.page(row) for row in self.database.cover(start_ns, end_ns)]
            return _finds_more(longer.totals, short) and self._record(longer, late)

    def write(
        self,
        totals: Page,
        pairs: Page,
        calendars: Sequence[Calendar] = (),
        awaited: Sequence[int] = (),
    ) -> bool:
        """`record`, for a period that is already pages."""
        database, [(start_ns, end_ns)] = self.database, totals.covered
        if start_ns % SECOND or end_ns % SECOND or end_ns - start_ns > LONGEST_PERIOD_S * SECOND:
            raise ValueError(f"a period is whole seconds, and at most {LONGEST_PERIOD_S}")
        with database.transaction(writing=True):
            before, slots = database.cover(start_ns, end_ns, 0), ageing.slots(start_ns, end_ns)
            sealed = [row for slot in slots for row in database.rows(*slot) if row.leaf]
            if any(row.start_ns < start_ns or row.end_ns > end_ns for row in [*before, *sealed]):
                return False
            old = [database.page(row, of_pairs) for row in before for of_pairs in (False, True)]
            running.count(database, old, (totals, pairs), end_ns)
            ageing.delete(database, [0], start_ns, end_ns)
            for width_s, first, last in slots:
                ageing.delete(database, [width_s], first, last)
                database.query("INSERT OR IGNORE INTO due VALUES (?, ?)", width_s, first)
            ageing.insert(database, 0, (totals, pairs), awaited=awaited)
            if self._is_opening(start_ns) and _carried(totals, pairs):
                opened_ns = database.fact("opened_ns", int)
                self.database.note(
                    "opened_ns", start_ns if opened_ns is None else min(opened_ns, start_ns)
                )
            if not before:
                self._follow_name(totals)
            self._age(start_ns, end_ns, calendars, revised=bool(before))
        return True

    def _follow_name(self, totals: Page) -> None:
        before = self.database.fact("unnamed", list[int]) or []
        if name := naming.name_of(totals, before):
            self.database.note("named", (name, totals.covered[0][0]))
        if (hops := naming.unnamed_hops(totals)) != before:
            self.database.note("unnamed", hops)

    def undated(self) -> list[Stretch]:
        with self.database.transaction():
            return undated.read(self.database)

    def forget_undated(self, stretch: Stretch) -> None:
        with self.database.transaction(writing=True):
            undated.forget(self.database, stretch)

    def widened(self, start_ns: int, end_ns: int) -> Stretch:
        """From the first to the last of the recorded periods that these times touch, if any."""
        with self.database.transaction():
            rows = self.database.cover(start_ns, end_ns, 0)
        return (rows[0].start_ns, rows[-1].end_ns) if rows else (end_ns, end_ns)

    def _age(
        self, start_ns: int, end_ns: int, calendars: Sequence[Calendar], revised: bool
    ) -> None:
        database = self.database
        latest_ns = database.fact("latest_ns", int) or end_ns
        aged_ns = eldest_ns = database.fact("aged_ns", int) or end_ns
        if not revised or end_ns > latest_ns:
            # Age goes by the time recorded, so that a clock which is wrong for a while ages little.
            latest_ns, aged_ns = end_ns, min(end_ns, aged_ns + _CATCH_UP * (end_ns - start_ns))
            self.database.note("latest_ns", latest_ns)
            self.database.note("aged_ns", max(aged_ns, eldest_ns))
        ageing.roll_up(database, latest_ns, calendars)
        ageing.age(database, min(aged_ns, latest_ns))
        ageing.make_room(database, self._max_bytes)

    def _is_opening(self, start_ns: int) -> bool:
        opened_ns = self.database.fact("opened_ns", int)
        return opened_ns is None or start_ns < opened_ns + _OPENING_NS

    def awaiting(self) -> list[tuple[int, int, list[int]]]:
        """The periods of the last day that lack some HOPs' receipts, with those HOPs."""
        with self.database.transaction():
            latest_ns = self.database.fact("latest_ns", int) or 0
            found = self.database.query(
                "SELECT start_ns, end_ns, awaited FROM rows WHERE awaited IS NOT NULL "
                "AND start_ns BETWEEN ? AND ? ORDER BY start_ns",
                *(latest_ns - DAY_S * SECOND, latest_ns + DAY_S * SECOND),
            )
        return [(start_ns, end_ns, json.loads(hops)) for start_ns, end_ns, hops in found]

    def receipts_from(self, time_ns: int) -> None:
        with self.database.transaction(writing=True):
            if self.database.fact("receipts_from_ns", int) != time_ns:
                self.database.note("receipts_from_ns", time_ns)

    def note_repeats(self, hop_id: int, stretches: Sequence[Stretch]) -> None:
        """Times that a HOP's clock has read twice."""
        with self.database.transaction(writing=True):
            repeats.note(self.database, hop_id, stretches)

    def keep_evidence(self, dispute: str, content: bytes) -> bool:
        return evidence.keep(self.database, dispute, content, self._max_bytes)


def _finds_more(longer: Page, short: Sequence[Page]) -> bool:
    def disputed(page: Page) -> set[tuple[int, int, str]]:
        return {(each.from_hop, each.to_hop, each.kind) for each in page.disputes.values()}

    def compared(*pages: Page) -> int:
        entries = (decoded(each, Entry) for page in pages for _, each in page.entries)
        return sum(each.counts[0] for each in entries if each.kind == Kind.DOMAIN)

    known = merge_heads(short)
    doubted = {name for name, case in longer.cases.items() if case.verified_periods < case.periods}
    cleared = {
        name for name, case in known.cases.items() if case.verified_periods == case.periods > 0
    }
    return bool(disputed(longer) - disputed(known) or doubted & cleared) or compared(
        longer
    ) > compared(*short)


def _carried(*pages: Page) -> bool:
    return any(any(decoded(each, Entry).counts) for page in pages for _, each in page.entries)


def _open(file: Path, lock: int) -> Database:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"another process is writing the ledger {file}; stop it, or give another --ledger"
        ) from None
    if not file.exists():
        with closing(sqlite3.connect(":memory:")) as empty, replacing(file, 0o640) as draft:
            empty.executescript(SCHEMA)
            draft.write(empty.serialize())
    try:
        connection = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
        database = Database(file, connection)
        database.query("PRAGMA journal_mode = WAL")
        database.query("PRAGMA synchronous = FULL")
        database.query(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
    except sqlite3.Error as error:
        raise InputError(f"cannot write the ledger {file}: {error}; check its rights") from error
    return database
