"""SIGHUP: reads the settings and the prefix table again, off the thread that drains the rings."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import fields

from vpm.capture.kernel import PreparedTable, prepare_table
from vpm.capture.prefixes import load_table
from vpm.protocol.errors import InputError
from vpm.protocol.records import PathTable
from vpm.services import systemd
from vpm.services.agent.settings import Settings

_RELOADABLE = ("prefixes", "accept_partial_prefixes")

log = logging.getLogger(__name__)


def read_table(settings: Settings, previous: PathTable | None = None) -> PathTable:
    partial = settings.accept_partial_prefixes
    return load_table(settings.prefixes, accept_partial=partial, previous=previous)


class Reloader:
    """Signals that come during a reload cause one more, so the newest file always wins."""

    def __init__(
        self, settings: Settings, read_settings: Callable[[], Settings], table: PathTable
    ) -> None:
        self._settings, self._read_settings = settings, read_settings
        self._loading: Future[PreparedTable | None] | None = None
        self._wanted = False
        self.table = table
        self.results = {"ok": 0, "failed": 0}
        self.failure: str | None = None

    def request(self) -> None:
        self._wanted = True

    def advance(self, swap: Callable[[PreparedTable], None]) -> None:
        """Never waits. Calls `swap` once a new table is ready."""
        if self._loading and self._loading.done():
            loading, self._loading = self._loading, None
            self._conclude(loading, swap)
            systemd.ready()
        if self._wanted and not self._loading:
            self._wanted, self._loading = False, Future()
            systemd.reloading()
            # A daemon thread, so that a read that hangs cannot keep the agent from stopping.
            threading.Thread(target=self._load, args=(self._loading,), daemon=True).start()

    def _load(self, result: Future[PreparedTable | None]) -> None:
        try:
            settings = self._read_settings()
            changed = [
                field.name
                for field in fields(settings)
                if getattr(settings, field.name) != getattr(self._settings, field.name)
            ]
            if set(changed).difference(_RELOADABLE):
                log.warning("a reload changes only the prefix table; restart for the other changes")
            table = read_table(settings, self.table)
            # A swap that failed may have reached some of the HOPs.
            same = table.table_id == self.table.table_id and not self.failure
            result.set_result(None if same else prepare_table(table))
        except Exception as error:
            result.set_exception(error)

    def _conclude(
        self, loading: Future[PreparedTable | None], swap: Callable[[PreparedTable], None]
    ) -> None:
        try:
            if prepared := loading.result():
                swap(prepared)
                self.table = prepared.table
        except Exception as error:
            self.failure = str(error) or type(error).__name__
            self.results["failed"] += 1
            unforeseen = not isinstance(error, InputError | OSError)
            log.error("kept the old prefix table: %s", self.failure, exc_info=unforeseen)
            return
        self.failure = None
        self.results["ok"] += 1
        outcome = "is now" if prepared else "is still"
        log.info("reloaded; the prefix table %s %s", outcome, self.table.table_id)
