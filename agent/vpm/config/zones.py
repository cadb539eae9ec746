"""Time zones, as people name them."""

import re
import time
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from vpm.protocol.errors import InputError
from vpm.text import quoted

_OFFSET = re.compile(r"([+-])(\d\d?)(?::?([0-5]\d))?", re.ASCII)


@cache
def zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}


def _offset_text(offset: timedelta) -> str:
    return str(timezone(offset)).removeprefix("UTC") or "+00:00"


def _abbreviated(word: str, moment: datetime) -> tzinfo:
    """What zones mean by it around then. Where they differ, this machine's own zone decides."""
    zones: list[tzinfo] = [ZoneInfo(name) for name in zone_names().values()]
    seasons = [moment + timedelta(days) for days in (0, -91, 91, 182)]
    here = [each.replace(tzinfo=UTC).astimezone() for each in seasons]
    anywhere = [each.replace(tzinfo=zone) for zone in zones for each in seasons]
    for readings in here, anywhere:
        offsets = {each.utcoffset() or timedelta() for each in readings if each.tzname() == word}
        if len(offsets) == 1:
            return timezone(offsets.pop())
    if offsets:
        meanings = " or ".join(map(_offset_text, sorted(offsets)))
        raise InputError(f"{word} can mean {meanings}; write the offset, or a name like Asia/Tokyo")
    raise InputError(
        f"{quoted(word)} is not a time zone that this machine knows; write UTC, +01:00, or a name "
        "like Europe/Berlin, which needs the tzdata package"
    )


def parse_zone(word: str, around: datetime) -> tzinfo | None:
    """None for `local`, which is how `datetime` spells the machine's own zone."""
    word = word.lower()
    if word in ("utc", "z", "gmt", "ut"):
        return UTC
    if word == "local":
        return None
    if (offset := _OFFSET.fullmatch(re.sub("^(utc|gmt)", "", word))) and int(offset[2]) < 24:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    if word in zone_names():
        return ZoneInfo(zone_names()[word])
    return _abbreviated(word if "/" in word else word.upper(), around)


def place(moment: datetime, zone: tzinfo | None) -> datetime:
    """The instant at which the zone's clocks showed `moment`."""
    first, second = (moment.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first != second:
        raise InputError(
            f"the clocks of that zone change around {moment:%Y-%m-%d %H:%M}, which comes twice or "
            "never; write an offset, such as +01:00"
        )
    return first


def other_local_zone(now_s: float) -> str | None:
    """The name of this machine's zone, unless its clocks show UTC."""
    local = time.localtime(now_s)
    return local.tm_zone if local.tm_gmtoff else None
