"""Follows a store's newest batch. It is asked twice a second, and seldom has to open the store."""

import time
from collections.abc import Sequence
from pathlib import Path

from vpm.protocol.batch import Header
from vpm.protocol.facts import SECOND_NS
from vpm.store.database import DATABASE_FILE, StoreReader

# A file's times are no finer than this, so a change may hide behind one that is as recent.
_COARSE_NS = SECOND_NS // 50
# A write shows in the files before it is committed. So what was read is believed for this many
# times the age that they then had.
_TRUST, _LONGEST_TRUST_NS = 4, 10 * SECOND_NS


def _stamp(files: Sequence[Path]) -> list[tuple[int, int, int]]:
    """When the database and its log last changed, and their sizes and inodes."""
    found = []
    for file in files:
        try:
            status = file.stat()
        except (FileNotFoundError, NotADirectoryError):
            break
        found.append((status.st_mtime_ns, status.st_size, status.st_ino))
    return found


class Newest:
    def __init__(self, directory: Path) -> None:
        self._directory, self._until_ns = directory, 0
        self._files = directory / DATABASE_FILE, directory / f"{DATABASE_FILE}-wal"
        self._stamp: object = None
        self._header: Header | None = None

    def header(self) -> Header | None:
        """None while there is no store, or no batch in it."""
        stamp = _stamp(self._files)
        if stamp and (stamp != self._stamp or time.monotonic_ns() >= self._until_ns):
            self._stamp, age_ns = None, time.time_ns() - max(stamp)[0] - _COARSE_NS
            with StoreReader(self._directory) as reader:
                self._header = newest.header if (newest := reader.newest()) else None
            self._stamp = stamp
            self._until_ns = time.monotonic_ns() + min(_TRUST * age_ns, _LONGEST_TRUST_NS)
        return self._header if stamp else None
