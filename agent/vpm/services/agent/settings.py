"""The agent's settings. A flag beats a `[[hop]]` table, which beats the top of the file."""

import argparse
import hashlib
import json
import re
from dataclasses import dataclass, field, fields, replace
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Any, Literal

import msgspec

from vpm.capture.native import Wrapper
from vpm.protocol.batch import DEFAULT_TICK_NS, MAX_SIBLINGS, Hop
from vpm.protocol.errors import InputError
from vpm.protocol.records import DEFAULT_DIGEST_KEY, Direction
from vpm.services.agent.numbering import choose_number
from vpm.services.agent.options import (
    AGENT_OPTIONS,
    FILES_ONLY,
    HOP_IDENTITY,
    HOP_OPTIONS,
    OPTIONS,
    Option,
)
from vpm.text import Table, load_toml, printable, read_text

STATE = Path("/var/lib/vpm")
DEFAULT_PORT = 9477
CONSOLE_PORT = 9482
MAX_HOPS = 256


@dataclass(frozen=True)
class HopSettings:
    hop: Hop
    # None when capture files are read.
    iface: str | None
    store: Path
    own_addresses: tuple[IPv4Network | IPv6Network, ...] = ()
    router_macs: tuple[bytes, ...] = ()
    # None where it was not given. `hop` is in format 2, with the tick that is then used.
    format: int | None = None
    tick_ns: int | None = None
    # Whether the agent chose the HOP's number.
    chosen: bool = field(default=False, compare=False)

    def for_store(self, held_format: int | None) -> "HopSettings":
        """A store stays in its format until told otherwise, so that older peers keep collecting."""
        if (self.format or held_format) == 1:
            return replace(self, hop=self.hop.in_format_1())
        return self


_OWN_FIELDS = {each.name for each in fields(HopSettings)}


@dataclass(frozen=True)
class Settings:
    hops: tuple[HopSettings, ...]
    # Capture files, read as one stream; "-" is standard input. Empty for a live agent.
    pcap: tuple[str, ...] = ()
    # None leaves it to the marks in the file.
    direction: Direction | None = None
    whole_stream: bool = False
    mtu: int | None = None
    unwrap: Wrapper | None = None
    capture_interfaces: tuple[int, ...] = ()
    drop_copies: bool = False
    clock_error_ns: int | None = None
    clock_name: str | None = None
    prefixes: Path | Literal["fib"] | None = None
    accept_partial_prefixes: bool = False
    digest_key_file: Path | None = None
    digest_key: bytes = field(default=DEFAULT_DIGEST_KEY, repr=False)
    ingress: Literal["auto", "xdp", "tap"] = "auto"
    allow_absent: bool = False
    listen: tuple[str, int] = ("127.0.0.1", DEFAULT_PORT)
    verify: bool = True
    # A folder. None leaves it to `ledger_folder`, and the size to the ledger.
    ledger: Path | None = None
    ledger_size: int | None = None
    sla: Path | None = None
    console: tuple[str, int] | Literal["off"] = ("127.0.0.1", CONSOLE_PORT)
    console_hosts: tuple[str, ...] = ()
    max_paths: int = 262_144
    # For each store. 0 is no limit.
    retain_age_ns: int = 30 * 86_400 * 10**9
    retain_size: int = 10 << 30
    log_format: Literal["text", "json"] = "text"

    def ledger_folder(self) -> Path:
        """Beside stores that are side by side, so that it stays when HOPs come and go."""
        first = min(self.hops, key=lambda own: own.hop.hop_id).store
        beside = all(own.store == first.parent / f"hop-{own.hop.hop_id}" for own in self.hops)
        return self.ledger or (first.parent if beside else first) / "ledger"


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
    if chosen := "hop_id" not in values:
        if replaying:
            raise refuse(None, "this HOP has no number; give --hop-id N, or hop_id in the settings")
        values = values | {"hop_id": choose_number(values["iface"], values.get("store", STATE))}
    given = _fields(values, HOP_OPTIONS)
    signed = {name: value for name, value in given.items() if name in Hop.__struct_fields__}
    defaults: dict[str, Any] = {"tick_ns": DEFAULT_TICK_NS, "digest_version": 2}
    defaults["name"] = None if replaying else values["iface"]
    hop = Hop(**(defaults | signed), digest_key_id=digest_key_id(key))
    if given.get("format") == 1 and "tick" in values:
        raise refuse("tick", "format 1 has no ticks; remove the tick, or use format 2")
    for about in ("peer_hop", "inner_hop"):
        if values.get(about) == hop.hop_id:
            raise refuse(about, f"HOP {hop.hop_id} is its own {about}; name the other HOP")
    if hop.peer_hop is not None and hop.peer_hop == hop.inner_hop:
        raise refuse("inner_hop", f"HOP {hop.peer_hop} is both peer_hop and inner_hop; change one")
    name = f"hop-{hop.hop_id}"
    store = values.get("store", Path(f"vpm-{name}") if replaying else STATE / name)
    if several and "store" in values and (table is None or "store" not in table):
        store = store / name
    own = {name: value for name, value in given.items() if name in _OWN_FIELDS}
    return HopSettings(hop, None if replaying else values["iface"], store, chosen=chosen, **own)


def _introduced(hops: list[HopSettings]) -> tuple[HopSettings, ...]:
    """Each HOP names the others of its domain, so that a verifier knows when it lacks one."""
    found = []
    for own in hops:
        kin = [each.hop for each in hops if each.hop.domain == own.hop.domain]
        siblings = {hop_id for hop in kin for hop_id in (hop.hop_id, *hop.siblings)}
        siblings -= {own.hop.hop_id, *(() if own.hop.domain else (own.hop.peer_hop,))}
        if len(siblings) > MAX_SIBLINGS:
            raise InputError(f"a HOP names at most {MAX_SIBLINGS} siblings; give fewer")
        hop = msgspec.structs.replace(own.hop, siblings=tuple(sorted(siblings)))
        found.append(replace(own, hop=hop))
    return tuple(found)


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _flags_of_each_hop(flags: dict[str, Any]) -> list[dict[str, Any]]:
    """Takes them out of `flags`. With one HOP, a flag that is repeated keeps its last value."""
    given = {key: flags.pop(key) for key in HOP_IDENTITY if key in flags}
    count = len(given.get("iface", ()))
    if count < 2:
        return [{key: values[-1] for key, values in given.items()}]
    if count > MAX_HOPS:
        raise InputError(f"one agent serves at most {MAX_HOPS} HOPs; run several agents")
    for key, values in given.items():
        if len(values) != count:
            remedy = "give one for each, in the same order"
            if key != "hop_id":
                remedy += ", or use [[hop]] tables in a settings file"
            raise InputError(f"there are {count} --iface and {len(values)} {_flag(key)}; {remedy}")
        if key in ("iface", "hop_id") and len(set(values)) < count:
            raise InputError(f"two HOPs have the same {_flag(key)}; give each its own")
    return [{key: values[index] for key, values in given.items()} for index in range(count)]


def _refuse_twins(hops: list[HopSettings], tables: list[Table]) -> None:
    seen = set()
    for hop, table in zip(hops, tables, strict=True):
        own = {"iface": hop.iface, "hop_id": hop.hop.hop_id, "store": hop.store.resolve()}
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
    if "iface" in flags:
        shared.pop("pcap", None)
    # The doctor has an --iface of its own, which takes one value.
    flags |= {key: [flags[key]] for key in HOP_IDENTITY if isinstance(flags.get(key), str)}
    flags = {key: tuple(v) if isinstance(v, list) else v for key, v in flags.items()}
    of_each = _flags_of_each_hop(flags)
    if len(of_each) > 1 and (tables or shared.keys() & set(HOP_IDENTITY)):
        raise InputError("the settings file describes a HOP; give it one --iface at most")

    values = shared | flags
    for key in FILES_ONLY:
        given = key in values if key == "clock_error" else values.get(key)
        if given and not values.get("pcap"):
            message = "this applies only to capture files; remove it, or give --pcap"
            name = _flag(key)
            raise (
                top.error(key, message) if top and key in top else InputError(f"{name}: {message}")
            )
    key_bytes = DEFAULT_DIGEST_KEY
    if "digest_key" in values:
        key_bytes = read_digest_key(values["digest_key"])

    several = len(tables) > 1 or len(of_each) > 1
    hops = [
        _hop(shared | _read(table, HOP_OPTIONS) | flags | of_each[0], table, key_bytes, several)
        for table in tables
    ]
    _refuse_twins(hops, tables)
    where = None if several else top
    hops = hops or [_hop(values | own, where, key_bytes, several) for own in of_each]
    return Settings(_introduced(hops), digest_key=key_bytes, **_fields(values, AGENT_OPTIONS))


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
                    f"{_flag(key)} is for one HOP, but {top.where('hop')} "
                    "starts several; remove the flag"
                )


def format_settings(settings: Settings) -> str:
    """What is in effect, as a settings file that gives the same."""

    def lines(held: dict[str, Any], options: tuple[Option, ...]) -> list[str]:
        values = [(option, held[option.field or option.key]) for option in options]
        return [
            f"{option.key} = {json.dumps(option.show(value), ensure_ascii=False)}"
            for option, value in values
            if value not in (None, ())
        ]

    text = lines(vars(settings), AGENT_OPTIONS)
    for hop in settings.hops:
        text += ["", "[[hop]]", *lines(msgspec.structs.asdict(hop.hop) | vars(hop), HOP_OPTIONS)]
    return "\n".join(text) + "\n"
