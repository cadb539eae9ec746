"""Logs on standard error, one line for each event, as text or JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from vpm.text import printable

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_SYSLOG_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


def _time(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        head = {"time": _time(record), "level": record.levelname.lower()}
        return json.dumps({**head, "message": record.getMessage(), **entry}, default=str)


class _Text(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        stream = os.fstat(2)
        self._journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"

    def format(self, record: logging.LogRecord) -> str:
        if self._journal:
            # The journal stamps the time itself, and reads the priority from this prefix.
            head = f"<{_SYSLOG_PRIORITIES.get(record.levelname, 6)}>"
        else:
            head = f"{_time(record)} {record.levelname.lower()}: "
        lines = [head + printable(record.getMessage())]
        if record.exc_info:
            trace = self.formatException(record.exc_info)
            lines += [f"  {printable(line)}" for line in trace.splitlines()]
        return "\n".join(lines)


class _StandardError(logging.Handler):
    """Looks the stream up for each line, since a caller may have replaced and closed the last."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def configure(log_format: str = "text") -> None:
    """Shows VPM's own events, and libraries' warnings. In JSON, `extra=` fields become keys."""
    handler = _StandardError()
    handler.setFormatter(_Json() if log_format == "json" else _Text())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("vpm").setLevel(logging.INFO)
