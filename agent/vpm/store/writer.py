"""The one process that may add to a store."""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from vpm.protocol.batch import Batch
from vpm.protocol.errors import InputError
from vpm.store.database import DATABASE_FILE, MAX_FORKS, SCHEMA, check_format, connect_read_only
from vpm.store.envelope import NO_PREVIOUS, Envelope, envelope_hash, open_envelope
from vpm.store.errors import InvalidError, StoreFullError
from vpm.store.files import check_directory, replacing
from vpm.store.keys import hop_signer
from vpm.store.record import seal

LOCK_FILE = "lock"
_LOG_BYTES = 4 << 20
# Bounds one write's work when a limit was lowered, and its harm when the clock is wrong.
_MAX_EXPIRED_AT_ONCE = 256


class Appender:
    """Adds signed records to a store, and keeps it within its limits. One thread at a time."""

    def __init__(
        self,
        directory: str | os.PathLike[str],
        *,
        max_age_ns: int | None = None,
        max_bytes: int | None = None,
    ) -> None:
        self.directory = Path(directory)
        self.max_age_ns, self.max_bytes = max_age_ns, max_bytes
        with ExitStack() as stack:
            try:
                self._lock(stack)
                self._open(stack)
            except (OSError, sqlite3.Error) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                raise InputError(
                    f"cannot write to the store {self.directory}: {cause}; "
                    "check its rights and free space, or name another directory"
                ) from error
            self._resources = stack.pop_all()

    def _lock(self, stack: ExitStack) -> None:
        try:
            check_directory(self.directory)
        except InputError as error:
            raise InputError(f"cannot write to the store {self.directory}: {error}") from None
        self.directory.mkdir(parents=True, exist_ok=True)
        # Private, or anyone who may read the store could keep the agent out of it.
        lock = os.open(self.directory / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o600)
        stack.callback(os.close, lock)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"the store {self.directory} is in use by another process; "
                "stop that one, or name another directory"
            ) from None

    def _open(self, stack: ExitStack) -> None:
        file = self.directory / DATABASE_FILE
        if not file.exists():
            self._create(file)
        # The last connection to close deletes the log files, unless it is read-only. Readers
        # without write access need them, so this one outlives the writer's.
        keeper = stack.enter_context(closing(connect_read_only(file)))
        self._connection = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
        stack.callback(self._connection.close)
        check_format(self._connection, self.directory)
        self._connection.execute("PRAGMA journal_mode = WAL")
        # No peer may see a batch that a power cut could take back.
        self._connection.execute("PRAGMA synchronous = FULL")
        self._connection.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        keeper.execute("SELECT count(*) FROM sqlite_schema").fetchall()
        self._read_tip()

    def _create(self, file: Path) -> None:
        with closing(sqlite3.connect(":memory:")) as empty:
            empty.executescript("PRAGMA auto_vacuum = FULL;" + SCHEMA)
            image = bytearray(empty.serialize())
        # Born in WAL mode: switching takes a rollback journal, which a crash would leave behind
        # and no read-only reader could undo.
        image[18:20] = b"\2\2"
        for suffix in ("-wal", "-shm"):
            Path(f"{file}{suffix}").unlink(missing_ok=True)
        with replacing(file) as out:
            out.write(image)

    def _read_tip(self) -> None:
        sql = "SELECT sequence, CAST(envelope AS BLOB) FROM batches ORDER BY sequence DESC LIMIT 1"
        rows = self._connection.execute(sql).fetchall()
        self.tip: tuple[int, bytes] | None = rows[0] if rows else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._connection.execute("PRAGMA busy_timeout = 200")
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._resources.close()

    def size_bytes(self) -> int:
        """The space that batches take. The log adds about 4 MiB and one write."""
        pages, free, size = (
            int(self._connection.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        tip = self.tip
        try:
            self._connection.execute("BEGIN IMMEDIATE")
            yield
            self._connection.execute("COMMIT")
        except BaseException as error:
            self.tip = tip
            with suppress(sqlite3.Error):
                self._connection.rollback()
                # Lets the next write reuse the log's space.
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
            if isinstance(error, sqlite3.OperationalError):
                raise StoreFullError(
                    f"cannot write to the store {self.directory}: {error}; "
                    "free some space, or lower the store's size limit"
                ) from error
            if isinstance(error, sqlite3.DatabaseError):
                raise InputError(
                    f"the store {self.directory} is damaged ({error}); "
                    f"move {DATABASE_FILE} away to start a new one"
                ) from error
            raise

    def add(self, records: Iterable[tuple[Envelope, bytes]]) -> int:
        """Commits all of the records or none. Returns their size in bytes."""
        written = 0
        with self._transaction():
            for envelope, content in records:
                self._connection.execute(
                    "INSERT INTO batches VALUES (?, ?, ?, ?)",
                    (envelope.sequence, envelope.header.end_ns, envelope.raw, content),
                )
                self.tip = envelope.sequence, envelope.raw
                self._expire(envelope)
                written += len(envelope.raw) + len(content)
        return written

    def add_fork(self, held: Envelope, other: Envelope) -> None:
        with self._transaction():
            self._connection.execute(
                "INSERT OR IGNORE INTO forks SELECT ?, ?, ? WHERE (SELECT count(*) FROM forks) < ?",
                (other.sequence, held.raw, other.raw, MAX_FORKS),
            )

    def _expire(self, newest: Envelope) -> None:
        """Drops the oldest batches, but never the newest, from which the chain goes on."""
        if self.max_age_ns is None and self.max_bytes is None:
            return
        # By the earlier of two clocks, so that an old capture does not expire as it is read.
        now_ns = min(time.time_ns(), newest.header.end_ns)
        for _ in range(_MAX_EXPIRED_AT_ONCE):
            sql = "SELECT sequence, end_ns FROM batches ORDER BY sequence LIMIT 1"
            [(sequence, end_ns)] = self._connection.execute(sql).fetchall()
            old = self.max_age_ns is not None and (
                not isinstance(end_ns, int) or end_ns < now_ns - self.max_age_ns
            )
            large = self.max_bytes is not None and self.size_bytes() > self.max_bytes
            if sequence == newest.sequence or not (old or large):
                return
            self._connection.execute("DELETE FROM batches WHERE sequence = ?", (sequence,))


class StoreWriter(Appender):
    """Signs one HOP's batches onto its chain. The first run makes the key."""

    def __init__(
        self,
        directory: str | os.PathLike[str],
        hop_id: int | None = None,
        *,
        max_age_ns: int | None = None,
        max_bytes: int | None = None,
    ) -> None:
        super().__init__(directory, max_age_ns=max_age_ns, max_bytes=max_bytes)
        self._hop_id: int | None = None
        # That of the newest batch when the store was opened, if it has one.
        self.format: int | None = None
        try:
            if self.tip:
                with suppress(InvalidError):
                    hop = open_envelope(self.tip[1]).header.hop
                    self._hop_id, self.format = hop.hop_id, hop.format
            if hop_id is not None:
                self._claim(hop_id)
            self.signer = hop_signer(self.directory)
        except BaseException:
            self.close()
            raise

    def _claim(self, hop_id: int) -> None:
        if self._hop_id not in (None, hop_id):
            raise InputError(
                f"the store {self.directory} holds HOP {self._hop_id}'s receipts; "
                f"give HOP {hop_id} a directory of its own"
            )
        self._hop_id = hop_id

    def append(self, batch: Batch) -> int:
        """Returns the bytes written, once they are on disk. StoreFullError loses only this one."""
        return self.extend([batch])

    def extend(self, batches: Iterable[Batch]) -> int:
        """As `append`, for all of the batches or none, at the cost of one sync."""
        return self.add(map(self._seal, batches))

    def _seal(self, batch: Batch) -> tuple[Envelope, bytes]:
        self._claim(batch.header.hop.hop_id)
        if self.tip is None:
            return seal(self.signer, 0, NO_PREVIOUS, batch)
        return seal(self.signer, self.tip[0] + 1, envelope_hash(self.tip[1]), batch)
