"""Which Host names are a local server's own. A web page can point any name at 127.0.0.1."""

import re
from collections.abc import Iterable
from ipaddress import IPv6Address, ip_address

from vpm.protocol.errors import InputError
from vpm.text.files import quoted

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?", re.ASCII)


def _canonical(name: str) -> str:
    try:
        address = ip_address(name)
    except ValueError:
        return name
    return str((address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address)


def _name(host: str) -> str | None:
    host = host.strip().lower()
    match = _HOST.fullmatch(host) or _HOST.fullmatch(f"[{host}]")
    return _canonical(match[1] or match[2]) if match else None


def _written(words: str) -> str | None:
    return _name(re.sub(r"(?i)^\s*https?://([^/]*)(?:/.*)?$", r"\1", words))


def parse_host(words: str) -> str:
    """A port is dropped, since a tunnel or a proxy may change it."""
    if (name := _written(words)) is None:
        raise InputError(f"{quoted(words)} is not a host name; write it as vpm.example.net")
    return name


def is_loopback(name: str) -> bool:
    try:
        return ip_address(_canonical(name)).is_loopback
    except ValueError:
        return name == "localhost"


def is_own(host: str, names: Iterable[str]) -> bool:
    name = _name(host)
    return name is not None and (is_loopback(name) or name in map(_written, names))
