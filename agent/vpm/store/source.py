"""Stores and exports as the verifier reads them: only authentic batches, and what was wrong."""

import copy
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, Generic, NamedTuple, Self, TypeVar

from vpm.protocol.batch import Batch, Header, Problem
from vpm.protocol.errors import InputError
from vpm.store.cards import Keyring
from vpm.store.checked import Checked, mark_of
from vpm.store.database import DATABASE_FILE, StoreReader
from vpm.store.envelope import (
    MAX_SEQUENCE,
    Envelope,
    claimed_sequence,
    contradict,
    describe_fork,
    open_envelope,
)
from vpm.store.errors import InvalidError
from vpm.store.keys import fingerprint
from vpm.store.record import Part, Record, Whole, check_content, to_batch, unchecked_content
from vpm.store.stream import check_stream, decode_stream

MAX_PROBLEMS = 1000
# The verifier looks at a store's first batches several times.
_FIRST_BATCHES_BYTES = 4 << 20
# The root of leaves as long as this costs no more than the mark that would spare it.
_LONG_LEAF_BYTES = 4096
# They keep the marks of envelopes apart from those of contents.
_ENVELOPE_LABEL, _CONTENT_LABEL = b"e", b"c"

# The sequence number that a record is filed under, if any, and the record or why it is unreadable.
_Row = tuple[int | None, Record | InvalidError]


class Opened(NamedTuple):
    """A batch that is sound by itself. Its place in the chain is yet to be checked."""

    envelope: Envelope
    batch: Batch


_Read = TypeVar("_Read", bound=Record | Opened)


@lru_cache(1024)
def _unpinned(hop_id: int, public: bytes) -> Problem:
    key = fingerprint(public)
    return Problem("unpinned-key", f"no card pins HOP {hop_id}'s key {key}", key=key)


class SignedSource(ABC):
    """A `vpm.protocol.batch.Source`. It holds no open file between passes."""

    def __init__(self, name: str, keyring: Keyring | None, checked: Checked | None) -> None:
        self.name = name
        self._keyring = keyring or Keyring()
        self._problems: dict[Problem, None] = {}
        self._forks: dict[int, tuple[Envelope, Envelope]] = {}
        self._checked = checked or Checked(_FIRST_BATCHES_BYTES)
        self._range = 0, MAX_SEQUENCE

    @property
    def owners(self) -> dict[int, str]:
        """The domain of each HOP that one of the cards lists."""
        return self._keyring.owners()

    @property
    def last_sequence(self) -> int:
        """No batch comes after this one."""
        return self._range[1]

    @abstractmethod
    def _rows(self, content: bool) -> Iterator[_Row]: ...

    @abstractmethod
    def _damaged(self, sequence: int | None, error: InvalidError) -> None: ...

    def headers(self) -> Iterator[Header]:
        """A batch whose leaves are damaged is listed here, though `batches` leaves it out."""
        return (envelope.header for envelope in self.envelopes())

    def envelopes(self) -> Iterator[Envelope]:
        return (envelope for envelope, _ in self._chain(self._rows(content=False)))

    def batches(self) -> Iterator[Batch]:
        return (batch for _, batch in self.records())

    def records(self) -> Iterator[tuple[Record, Batch]]:
        for envelope, record in self._chain(self._rows(content=True)):
            try:
                yield record, self._batch(envelope, record.content)
            except InvalidError as error:
                self._damaged(envelope.sequence, error)

    def _batch(self, envelope: Envelope, raw: bytes) -> Batch:
        if kept := self._checked.find(self.name, envelope, raw):
            if kept.scope_key is not None:
                self._keyring.check_scope_key(envelope, kept.scope_key)
            return kept.batch
        self._check(envelope, raw, content := unchecked_content(envelope, raw))
        if (key := content.key if isinstance(content, Part) else None) is not None:
            self._keyring.check_scope_key(envelope, key)
        return self._checked.keep(self.name, envelope, raw, to_batch(envelope, content), key)

    def _check(self, envelope: Envelope, raw: bytes, content: Whole | Part) -> None:
        if isinstance(content, Whole) and len(raw) > _LONG_LEAF_BYTES * len(content.leaves):
            check_content(envelope, content)
            return
        mark = mark_of(envelope.sequence, _CONTENT_LABEL + envelope.hash, raw)
        if mark not in self._checked:
            check_content(envelope, content)
            self._checked.add(mark)

    def using(self, checked: Checked) -> Self:
        """The same source, with the same problems, but with another memory of what was checked."""
        twin = copy.copy(self)
        twin._checked = checked
        return twin

    def between(self, first: int, last: int) -> Self:
        """The batches with these sequence numbers, and only their problems."""
        part = copy.copy(self)
        part._range = max(first, self._range[0]), min(last, self._range[1])
        part._problems, part._forks = {}, {}
        return part

    def problems(self) -> Sequence[Problem]:
        return list(self._problems)

    def forks(self) -> list[tuple[Envelope, Envelope]]:
        """The envelopes behind each fork among the problems."""
        return list(self._forks.values())

    def _report(self, problem: Problem) -> None:
        if len(self._problems) < MAX_PROBLEMS or problem.kind == "fork":
            self._problems[problem] = None
        else:
            self._problems[Problem("damaged", f"over {MAX_PROBLEMS} problems; no more listed")] = (
                None
            )

    def _open(self, raw: bytes) -> Envelope:
        mark = mark_of(claimed_sequence(raw), _ENVELOPE_LABEL, raw)
        envelope = open_envelope(raw, already_checked=mark in self._checked)
        self._checked.add(mark)
        return envelope

    def _admit(self, envelope: Envelope) -> bool:
        hop_id = envelope.header.hop.hop_id
        try:
            if not self._keyring.pins(envelope):
                self._report(_unpinned(hop_id, envelope.key))
        except InvalidError as error:
            message = f"left out each batch for which {error}; check that the card is the latest"
            self._report(Problem("unpinned-key", message))
            return False
        return True

    def _note_fork(self, one: Envelope, other: Envelope) -> bool:
        # Without a card, nothing says that two keys are the same HOP's.
        same_signer = one.key == other.key or self._keyring.owner(one.header.hop.hop_id)
        if not (same_signer and contradict(one, other)):
            return False
        if len(self._forks) < MAX_PROBLEMS:
            self._forks[other.sequence] = one, other
            self._report(Problem("fork", describe_fork(one, other), other.sequence))
        return True

    def _chain(
        self, rows: Iterator[tuple[int | None, _Read | InvalidError]]
    ) -> Iterator[tuple[Envelope, _Read]]:
        last: Envelope | None = None
        accounted = -1
        for filed, record in rows:
            try:
                if isinstance(record, InvalidError):
                    raise record
                given = record.envelope
                envelope = given if isinstance(given, Envelope) else self._open(given)
                if not self._range[0] <= envelope.sequence <= self._range[1]:
                    continue
                if not self._admit(envelope):
                    accounted = accounted if filed is None else filed
                    continue
                if last and not self._follows(last, envelope, accounted):
                    continue
            except InvalidError as error:
                self._damaged(filed, error)
                accounted = accounted if filed is None else filed
                continue
            last, accounted = envelope, envelope.sequence
            yield envelope, record

    def _follows(self, last: Envelope, envelope: Envelope, accounted: int) -> bool:
        sequence = envelope.sequence
        if envelope.header.hop.hop_id != last.header.hop.hop_id:
            raise InvalidError(f"it belongs to HOP {envelope.header.hop.hop_id}")
        if sequence == last.sequence + 1 and envelope.previous == last.hash:
            return True
        if sequence <= last.sequence + 1 and self._note_fork(last, envelope):
            return sequence > last.sequence
        if sequence <= last.sequence:
            raise InvalidError(f"batch {sequence} is repeated or out of order")
        if sequence == last.sequence + 1:
            message = f"the chain breaks before batch {sequence}, as when a store is restored"
            self._report(Problem("missing", message, sequence))
        elif sequence > accounted + 1:
            first = accounted + 1
            what = (
                f"batch {first} is"
                if first == sequence - 1
                else (f"batches {first} to {sequence - 1} are")
            )
            self._report(Problem("missing", f"{what} missing", first))
        return True


class StoreSource(SignedSource):
    """The batches that a store held when it was opened, so that every pass sees the same."""

    def __init__(
        self,
        directory: Path,
        keyring: Keyring | None = None,
        first: int = 0,
        last: int = MAX_SEQUENCE,
        checked: Checked | None = None,
    ) -> None:
        """A reader of successive periods gives each source the same `checked`."""
        super().__init__(str(directory), keyring, checked)
        self._checked.forget_before(self.name, first)
        self._directory = directory.absolute()
        with StoreReader(directory) as reader:
            newest = reader.last()
            self._range = first, -1 if newest is None else min(last, newest)
            for pair in reader.forks():
                with suppress(InvalidError):
                    held, other = map(open_envelope, pair)
                    if first <= other.sequence and self._admit(held) and self._admit(other):
                        self._note_fork(held, other)

    def _rows(self, content: bool) -> Iterator[_Row]:
        with StoreReader(self._directory) as reader:
            yield from reader.rows(*self._range, content=content)

    def apart(self, first: int, last: int) -> Self:
        """As `between`, with no more of what was checked than those batches need."""
        return self.between(first, last).using(self._checked.between(first, last))

    def opened(self) -> Iterator[Opened]:
        """For `batches_from`, which finds what is wrong with those that this leaves out."""
        for _, record in self._rows(content=True):
            if isinstance(record, Record):
                with suppress(InvalidError):
                    self._keyring.pins(envelope := self._open(record.envelope))
                    yield Opened(envelope, self._batch(envelope, record.content))

    def batches_from(self, find: Callable[[int], Opened | None]) -> Iterator[Batch]:
        """The same as `batches`, problems too. It reads only the rows that `find` does not give."""
        for envelope, row in self._chain(self._rows_from(find)):
            try:
                yield row.batch if isinstance(row, Opened) else self._batch(envelope, row.content)
            except InvalidError as error:
                self._damaged(envelope.sequence, error)

    def _rows_from(
        self, find: Callable[[int], Opened | None]
    ) -> Iterator[tuple[int, Opened | Record | InvalidError]]:
        sequence, last = self._range
        with StoreReader(self._directory) as reader:
            while sequence <= last:
                if opened := find(sequence):
                    yield sequence, opened
                    sequence += 1
                    continue
                for filed, record in reader.rows(sequence, last):
                    yield filed, record
                    if isinstance(record, Record):
                        sequence = filed + 1
                        break
                else:
                    return

    def _damaged(self, sequence: int | None, error: InvalidError) -> None:
        self._report(Problem("damaged", f"batch {sequence} is left out: {error}", sequence))


class ExportSource(SignedSource):
    """An export, as a file or in memory. Exports hold no damaged batch, so one refuses it all."""

    def __init__(self, name: str, data: Path | bytes, keyring: Keyring | None = None) -> None:
        super().__init__(name, keyring, None)
        self._data = data
        try:
            with self._file() as file:
                check_stream(file)
        except InvalidError as error:
            self._damaged(None, error)

    def _file(self) -> BinaryIO:
        return io.BytesIO(self._data) if isinstance(self._data, bytes) else self._data.open("rb")

    def _rows(self, content: bool) -> Iterator[_Row]:
        try:
            with self._file() as file:
                for record in decode_stream(file, content=content):
                    yield None, record
        except InvalidError as error:
            yield None, error

    def _damaged(self, sequence: int | None, error: InvalidError) -> None:
        where = "" if sequence is None else f" at batch {sequence}"
        raise InputError(
            f"refused {self.name}{where}: {error}; use a store, or a fresh copy from vpm export"
        )


_Signed = TypeVar("_Signed", bound=SignedSource)


class Wrapped(Generic[_Signed]):
    """A `vpm.protocol.batch.Source` that gives another's batches in its own way."""

    def __init__(self, source: _Signed) -> None:
        self.source = source

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def owners(self) -> dict[int, str]:
        return self.source.owners

    def headers(self) -> Iterator[Header]:
        return self.source.headers()

    def problems(self) -> Sequence[Problem]:
        return self.source.problems()


def open_source(path: str | os.PathLike[str], keyring: Keyring | None = None) -> SignedSource:
    """Opens an agent's store, a collected store or an export file."""
    path = Path(path)
    try:
        if path.is_dir():
            return StoreSource(path, keyring)
        if path.is_file() and path.name == DATABASE_FILE:
            return StoreSource(path.parent, keyring)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device; save the export to a file first")
        return ExportSource(str(path), path.absolute(), keyring)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; name a store or a file from vpm export"
        ) from error
