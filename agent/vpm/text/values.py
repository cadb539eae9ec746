"""Values with units. Each parser takes text, and refuses what could be read in two ways."""

import argparse
import ipaddress
import re
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import TypeVar

from vpm.protocol.errors import InputError
from vpm.text.files import quoted

T = TypeVar("T")

_SECOND = 10**9
_DURATIONS = {
    spelling: ns
    for spellings, ns in (
        ("ns nsec nanosecond nanoseconds", 1),
        ("us \u03bcs usec microsecond microseconds", 10**3),
        ("ms msec millisecond milliseconds", 10**6),
        ("s sec secs second seconds", _SECOND),
        ("min m mins minute minutes", 60 * _SECOND),
        ("h hr hrs hour hours", 3600 * _SECOND),
        ("d day days", 86400 * _SECOND),
        ("w week weeks", 7 * 86400 * _SECOND),
    )
    for spelling in spellings.split()
}
_SIZES = {"": 1, "b": 1, "bytes": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}
_COUNTS = {"": 1, "k": 10**3, "m": 10**6}
_QUANTITY = re.compile(
    r"\+?((?:\d{1,24}(?:\.\d{0,24})?|\.\d{1,24})(?:e[+-]?\d{1,2})?) ?([^\d\s.,]*)", re.ASCII
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([, _'])\d{3}(\1\d{3})*", re.ASCII)
_HOST = re.compile(r"[A-Za-z0-9_]([A-Za-z0-9_.-]{0,252})")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _tidy(text: str) -> str:
    """Folds no-break spaces, full-width digits and the micro sign into their plain forms."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _quantity(text: str, units: Mapping[str, int | Decimal]) -> Decimal | None:
    match = _QUANTITY.fullmatch(_tidy(text).lower())
    if not match or match[2] not in units:
        return None
    return Decimal(match[1]) * units[match[2]]


def parse_duration(text: str) -> int:
    """Nanoseconds, from `5ms`, `5 ms` or `1.5h`. Only 0 may go without a unit."""
    if _tidy(text) == "0":
        return 0
    # A capital M could be a month.
    ns = None if re.search(r"\d ?M$", _tidy(text)) else _quantity(text, _DURATIONS)
    if ns is None or ns >= 1 << 62:
        raise InputError(
            f"{quoted(text)} is not a duration; write a number and a unit "
            "(us, ms, s, min, h or d), such as 5ms or 1.5h"
        )
    return round(ns)


def parse_rate(text: str) -> float:
    """A share from 0 to 1, from `1%`, `0.01` or `1/100`."""
    ratio = re.fullmatch(r"1 ?(?:/|:|in) ?([1-9]\d{0,11})", _tidy(text), re.ASCII)
    if ratio:
        return 1 / int(ratio[1])
    share = _quantity(text, {"": 1, "%": Decimal("0.01")})
    if share is None or share > 1:
        raise InputError(f"{quoted(text)} is not a share from 0 to 1; write it as 1% or 0.01")
    return float(share)


def parse_size(text: str) -> int:
    """Bytes, from `500MB`, `10 GiB` or `10G`. A bare letter is a power of 1024, as in systemd."""
    size = _quantity(text, _SIZES)
    if size is None or size >= 1 << 62:
        raise InputError(f"{quoted(text)} is not a size; write it as 500MB or 10GiB")
    return round(size)


def parse_count(text: str, low: int = 0, high: int = (1 << 63) - 1) -> int:
    """A whole number from `low` to `high`, from `100000`, `100,000`, `100k` or `1e5`."""
    tidy = _tidy(text)
    if _GROUPED.fullmatch(tidy):
        tidy = re.sub(r"\D", "", tidy)
    # In much of the world 100.000 is a hundred thousand.
    count = None if re.fullmatch(r"\d+\.\d{3}", tidy) else _quantity(tidy, _COUNTS)
    if count is None or count != int(count) or not low <= count <= high:
        raise InputError(
            f"{quoted(text)} is not a whole number from {low:,} to {high:,}; "
            "write one in plain digits"
        )
    return int(count)


def parse_bool(text: str) -> bool:
    try:
        return _TRUTHS[_tidy(text).lower()]
    except KeyError:
        raise InputError(f"{quoted(text)} is not a yes or a no; write true or false") from None


def parse_name(text: str, limit: int = 128) -> str:
    """A name that two networks can compare: trimmed, in one Unicode form, and printable."""
    name = " ".join(unicodedata.normalize("NFC", text).split())
    if not name or not name.isprintable() or len(name.encode()) > limit:
        raise InputError(f"{quoted(text)} is not a name; use 1 to {limit} bytes of printable text")
    return name


def parse_prefix(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    """A prefix, with its host bits cleared. A bare address is a /32 or a /128."""
    tidy = re.sub(" ?/ ?", "/", _tidy(text))
    try:
        if "%" not in tidy:
            return ipaddress.ip_network(tidy, strict=False)
    except ValueError:
        pass
    raise InputError(f"{quoted(text)} is not a prefix; write it as 198.18.0.0/24 or 2001:db8::/32")


def parse_endpoint(text: str, default_port: int | None = None) -> tuple[str, int]:
    """A host and a port, from `HOST:PORT` or `[IPV6]:PORT`. Without a host it is loopback."""
    tidy = _tidy(text)
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::(\d{1,5}))?", tidy, re.ASCII)
    if match and tidy and not tidy.isdigit():
        host = match[1] or match[2] or "127.0.0.1"
        port = int(match[3]) if match[3] else default_port
        if port is not None and port <= 65535 and _is_host(host):
            return host.lower(), port
    raise InputError(
        f"{quoted(text)} is not a host and port; write it as 127.0.0.1:9477 or [::1]:9477"
    )


def _is_host(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        labels = host.removesuffix(".").split(".")
        fit = all(0 < len(label) < 64 for label in labels) and not labels[-1].isdigit()
        return fit and bool(_HOST.fullmatch(host))
    return True


def format_endpoint(endpoint: tuple[str, int]) -> str:
    host, port = endpoint
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def format_duration(ns: int) -> str:
    """Text that `parse_duration` reads back exactly."""
    units = ("d", "h", "min", "s", "ms", "us", "ns") if ns else ("s",)
    return next(f"{ns // _DURATIONS[u]}{u}" for u in units if ns % _DURATIONS[u] == 0)


def format_size(size: int) -> str:
    """Text that `parse_size` reads back exactly."""
    units = ("TiB", "TB", "GiB", "GB", "MiB", "MB", "KiB", "kB", "B") if size else ("B",)
    return next(f"{size // _SIZES[u.lower()]}{u}" for u in units if size % _SIZES[u.lower()] == 0)


def flag(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Makes a parser fit argparse's `type=`, so that its message names the flag."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
