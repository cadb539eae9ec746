"""The agent's settings. A flag beats a `[[hop]]` table, which beats the top of the file."""

import argparse
import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from vpm.protocol.batch import Hop
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Direction
from vpm.services.agent.options import AGENT_OPTIONS, HOP_IDENTITY, HOP_OPTIONS, OPTIONS, Option
from vpm.text import Table, load_toml, printable, read_text

STATE = Path("/var/lib/vpm")
DEFAULT_PORT = 9477
MAX_HOPS = 256


@dataclass(frozen=True)
class HopSettings:
    hop: Hop
    # None when capture files are read.
    iface: str | None
    store: Path


@dataclass(frozen=True)
class Settings:
    hops: tuple[HopSettings, ...]
    # Capture files, read as one stream; "-" is standard input. Empty for a live agent.
    pcap: tuple[str, ...] = ()
    # None leaves it to the marks in the file.
    direction: Direction | None = None
    whole_stream: bool = False
    mtu: int | None = None
    prefixes: Path | Literal["fib"] | None = None
    accept_partial_prefixes: bool = False
    digest_key_file: Path | None = None
    digest_key: bytes = field(default=DEFAULT_DIGEST_KEY, repr=False)
    ingress: Literal["auto", "xdp", "tap"] = "auto"
    listen: tuple[str, int] = ("127.0.0.1", DEFAULT_PORT)
    max_paths: int = 262_144
    # For each store. 0 is no limit.
    retain_age_ns: int = 30 * 86_400 * 10**9
    retain_size: int = 10 << 30
    log_format: Literal["text", "json"] = "text"


def read_digest_key(path: Path) -> bytes:
    lines = [line.partition("#")[0] for line in read_text(path, 4096).split("\n")]
    digits = "".join("".join(lines).split()).lower().removeprefix("0x")
    if not re.fullmatch("[0-9a-f]{32}", digits):
        raise InputError(
            f"{printable(path)} does not hold a digest key of 32 hex digits; "
            "make one with: openssl rand -hex 16"
        )
    return bytes.fromhex(digits)


def digest_key_id(key: bytes) -> str:
    if key == DEFAULT_DIGEST_KEY:
        return "public"
    return hashlib.sha256(b"VPM digest key id" + key).hexdigest()[:16]


def _read(table: Table, options: tuple[Option, ...]) -> dict[str, Any]:
    return {option.key: option.read(table) for option in options if option.key in table}


def _fields(values: dict[str, Any], options: tuple[Option, ...]) -> dict[str, Any]:
    return {o.field: values[o.key] for o in options if o.key in values and o.field}


def _hop(values: dict[str, Any], table: Table | None, key: bytes, several: bool) -> HopSettings:
    def refuse(about: str | None, message: str) -> InputError:
        if table is None or (about is not None and about not in table):
            return InputError(message)
        return InputError(f"{table.where(about)}: {message}")

    replaying = bool(values.get("pcap"))
    if not replaying and "iface" not in values:
        raise refuse(None, "there is nothing to observe; give --iface IF or --pcap FILE")
    if "hop_id" not in values:
        raise refuse(None, "this HOP has no number; give --hop-id N, or hop_id in the settings")
    hop = Hop(**_fields(values, HOP_OPTIONS), digest_key_id=digest_key_id(key))
    for about in ("peer_hop", "inner_hop"):
        if values.get(about) == hop.hop_id:
            raise refuse(about, f"HOP {hop.hop_id} is its own {about}; name the other HOP")
    if hop.peer_hop is not None and hop.peer_hop == hop.inner_hop:
        raise refuse("inner_hop", f"HOP {hop.peer_hop} is both peer_hop and inner_hop; change one")
    name = f"hop-{hop.hop_id}"
    store = values.get("store", Path(f"vpm-{name}") if replaying else STATE / name)
    if several and table is not None and "store" in values and "store" not in table:
        store = store / name
    return HopSettings(hop, None if replaying else values["iface"], store)


def _refuse_twins(hops: list[HopSettings], tables: list[Table]) -> None:
    seen = set()
    for hop, table in zip(hops, tables, strict=True):
        own = {"hop_id": hop.hop.hop_id, "iface": hop.iface, "store": hop.store.resolve()}
        for key, value in own.items():
            if (key, value) in seen:
                raise table.error(key, f"another HOP has {printable(value)}; give each its own")
            seen.add((key, value))


def load_settings(arguments: argparse.Namespace) -> Settings:
    """Reads the settings file anew on each call."""
    flags = {o.key: v for o in OPTIONS if (v := getattr(arguments, o.key, None)) is not None}
    shared: dict[str, Any] = {}
    tables: list[Table] = []
    top = None
    if getattr(arguments, "config", None):
        top = load_toml(arguments.config)
        top.allow(["hop", *(option.key for option in OPTIONS)])
        shared, tables = _read(top, OPTIONS), top.tables("hop")
        _check_layout(top, tables, flags)
    if "pcap" in flags:
        flags["pcap"] = tuple(flags["pcap"])
    if "iface" in flags:
        shared.pop("pcap", None)

    values = shared | flags
    for key in ("direction", "whole_stream", "mtu"):
        if values.get(key) and not values.get("pcap"):
            message = "this applies only to capture files; remove it, or give --pcap"
            name = f"--{key.replace('_', '-')}"
            raise (
                top.error(key, message) if top and key in top else InputError(f"{name}: {message}")
            )
    key_bytes = DEFAULT_DIGEST_KEY
    if "digest_key" in values:
        key_bytes = read_digest_key(values["digest_key"])

    several = len(tables) > 1
    hops = [_hop(shared | _read(t, HOP_OPTIONS) | flags, t, key_bytes, several) for t in tables]
    _refuse_twins(hops, tables)
    hops = hops or [_hop(values, top, key_bytes, several)]
    return Settings(tuple(hops), digest_key=key_bytes, **_fields(values, AGENT_OPTIONS))


def _check_layout(top: Table, tables: list[Table], flags: dict[str, Any]) -> None:
    if len(tables) > MAX_HOPS:
        raise top.error("hop", f"one agent serves at most {MAX_HOPS} HOPs; run several agents")
    if "pcap" in top and any("iface" in table for table in (top, *tables)):
        raise top.error("pcap", "an agent reads either pcap or iface; remove one")
    for table in tables:
        for option in AGENT_OPTIONS:
            if option.key in table:
                raise table.error(option.key, "this is for the whole agent; move it above [[hop]]")
        table.allow(option.key for option in HOP_OPTIONS)
    if len(tables) > 1:
        for key in (*HOP_IDENTITY, "pcap"):
            if key in top:
                raise top.error(
                    key, "this is for one HOP, but there are several; move or remove it"
                )
            if key in flags:
                raise InputError(
                    f"--{key.replace('_', '-')} is for one HOP, but {top.where('hop')} "
                    "starts several; remove the flag"
                )


def format_settings(settings: Settings) -> str:
    """What is in effect, as a settings file that gives the same."""

    def lines(holder: object, options: tuple[Option, ...], own: dict[str, Any]) -> list[str]:
        values = [(o, getattr(holder, o.field) if o.field else own[o.key]) for o in options]
        return [
            f"{option.key} = {json.dumps(option.show(value), ensure_ascii=False)}"
            for option, value in values
            if value not in (None, ())
        ]

    text = lines(settings, AGENT_OPTIONS, {})
    for hop in settings.hops:
        text += ["", "[[hop]]", *lines(hop.hop, HOP_OPTIONS, vars(hop))]
    return "\n".join(text) + "\n"
