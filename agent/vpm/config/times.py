"""A moment, as people write it."""

import re
import time
from datetime import UTC, datetime, timedelta

from vpm import text
from vpm.protocol.errors import InputError


def parse_time(words: str) -> int:
    """ISO 8601, in UTC unless it says otherwise; `@` and Unix seconds; or how long ago."""
    words = words.strip()
    try:
        if words.startswith("@"):
            time_ns = text.parse_duration(f"{words[1:]}s")
        elif re.match(r"\d{4}-\d\d", words):
            iso = re.sub(r" ?UTC$", "Z", words.upper())
            moment = datetime.fromisoformat(f"{iso}-01" if len(iso) == 7 else iso)
            since_epoch = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(
                0, UTC
            )
            time_ns = since_epoch // timedelta(microseconds=1) * 1000
        else:
            time_ns = time.time_ns() - text.parse_duration(words.removesuffix("ago"))
    except (InputError, ValueError):
        time_ns = -1
    if not 0 <= time_ns < 1 << 62:
        raise InputError(
            f"{text.quoted(words)} is not a time from 1970 to 2115; write 2030-01-31,"
            " 2030-01-31T14:00Z, or 2h for two hours ago"
        )
    return time_ns
