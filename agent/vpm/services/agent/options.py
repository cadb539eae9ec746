"""Each setting, once: its flag, its key in the settings file, its parser and its help."""

import argparse
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from vpm import text
from vpm.capture.native import Wrapper
from vpm.protocol.batch import LONGEST_TICK_NS
from vpm.protocol.errors import InputError
from vpm.protocol.facts import MAX_TICK_WINDOW_NS, SECOND_NS, TICK_SLOT_NS
from vpm.protocol.records import Direction
from vpm.text import Table, quoted
from vpm.text.hosts import parse_host

Parse = Callable[[str], Any]


def _show_path(path: Path | str) -> str:
    return path if isinstance(path, str) else str(path.absolute())


def _path(value: str) -> Path:
    if not value.strip():
        raise InputError("the path is empty; name a file or folder")
    return Path(value)


@dataclass(frozen=True)
class Option:
    key: str
    # The attribute of Hop, HopSettings or Settings that takes the value.
    field: str | None
    # Empty for a switch.
    metavar: str
    help: str
    parse: Parse = _path
    show: Callable[[Any], Any] = lambda value: value
    # The value is a tuple, to which each use of the flag adds an item.
    many: bool = False

    def read(self, table: Table) -> Any:
        def located(value: str) -> Any:
            parsed = self.parse(value)
            return table.path(value) if isinstance(parsed, Path) else parsed

        if self.key == "pcap":
            return tuple(table.each(self.key, lambda v: v if v == "-" else str(table.path(v))))
        if self.many:
            return tuple(table.each(self.key, located))
        return table.need(self.key, located)


def _choice(**choices: Any) -> Parse:
    def parse(value: str) -> Any:
        if value.strip().lower() not in choices:
            raise InputError(f"{quoted(value)} is not a choice here; use {' or '.join(choices)}")
        return choices[value.strip().lower()]

    return parse


def _duration(low_ns: int, high_ns: int) -> Parse:
    def parse(value: str) -> int:
        if not low_ns <= (ns := text.parse_duration(value)) <= high_ns:
            low, high = map(text.format_duration, (low_ns, high_ns))
            raise InputError(f"{quoted(value)} is out of range; use {low} to {high}")
        return ns

    return parse


def _iface(value: str) -> str:
    name = value.strip()
    if not 0 < len(name.encode(errors="replace")) < 128 or not name.isprintable() or " " in name:
        raise InputError(f"{quoted(value)} is not an interface name; list them with: ip link")
    return name


def _prefixes(value: str) -> Path | str:
    return "fib" if value.strip().lower() == "fib" else _path(value)


def _retain_size(value: str) -> int:
    if 0 < (size := text.parse_size(value)) < 10**6:
        raise InputError(f"{quoted(value)} would keep next to nothing; use 1MB or more, or 0")
    return size


def _tick(value: str) -> int:
    ns = text.parse_duration(value)
    if not ns or ns % SECOND_NS or LONGEST_TICK_NS % ns:
        raise InputError(
            f"{quoted(value)} does not divide five minutes into whole seconds; "
            "use 1s, 10s, 60s or 300s"
        )
    return ns


def _tick_window(value: str) -> int:
    ns: int = _duration(TICK_SLOT_NS, MAX_TICK_WINDOW_NS)(value)
    if ns % TICK_SLOT_NS:
        raise InputError(f"{quoted(value)} is not a multiple of 50ms; round it up")
    return ns


def _interface_number(value: str) -> int:
    if not value.strip()[:1].isdigit():
        raise InputError(
            f"{quoted(value)} is not a number; run once without this flag to see the capture's"
        )
    return text.parse_count(value, high=(1 << 31) - 1)


def _mac(value: str) -> bytes:
    digits = re.sub(r"[:.-]", "", value.strip())
    if not re.fullmatch("[0-9a-fA-F]{12}", digits):
        raise InputError(f"{quoted(value)} is not a MAC address; write it as 02:00:00:00:00:01")
    return bytes.fromhex(digits)


def _console(value: str) -> tuple[str, int] | str:
    return "off" if value.strip().lower() == "off" else text.parse_endpoint(value)


def parse_ledger_size(value: str) -> int:
    if (size := text.parse_size(value)) < 16 << 20:
        raise InputError(f"{quoted(value)} is too little for a ledger; use 16MiB or more")
    return size


_WRAPPERS = {wrapper.name.lower(): wrapper for wrapper in Wrapper if wrapper}
_hop_id = partial(text.parse_count, high=(1 << 32) - 1)

# With several HOPs, the nth use of such a flag is for the nth of them.
HOP_IDENTITY = ("iface", "hop_id", "name", "peer_hop", "inner_hop")
FILES_ONLY = (
    *("direction", "whole_stream", "mtu", "unwrap", "capture_interface", "drop_copies"),
    *("clock_error", "clock_name"),
)

# fmt: off
HOP_OPTIONS = (
    Option("iface", None, "IF", "observe this interface, in both directions; repeatable", _iface),
    Option("hop_id", "hop_id", "N",
           "this HOP's number, unique along the path (for an interface, one is chosen)", _hop_id),
    Option("name", "name", "NAME", "what reports call this HOP (its interface's name)",
           text.parse_name),
    Option("domain", "domain", "NAME", "the network that this HOP belongs to", text.parse_name),
    Option("peer_hop", "peer_hop", "N", "the HOP at the far end of this link", _hop_id),
    Option("inner_hop", "inner_hop", "N",
           "the HOP of this domain by which all that enters here leaves, if there is one", _hop_id),
    Option("sibling", "siblings", "N",
           "a HOP of this domain that another agent has; repeatable", _hop_id, list, many=True),
    Option("own_address", "own_addresses", "PREFIX",
           "an address of the router itself, whose traffic is not transit; repeatable",
           text.parse_prefix, lambda prefixes: list(map(str, prefixes)), many=True),
    Option("router_mac", "router_macs", "MAC",
           "on a mirror port, the router's address, which tells in from out; repeatable",
           _mac, lambda macs: [mac.hex(":") for mac in macs], many=True),
    Option("tick", "tick_ns", "TIME", "the period for which loss is worked out (10s)",
           _tick, text.format_duration),
    Option("tick_window", "tick_window_ns", "TIME",
           "the longest delay that still dates loss to one period; up to 1s (250ms)",
           _tick_window, text.format_duration),
    Option("format", "format", "1|2",
           "the receipts' format; peers on format 1 read only that (the store's, or else 2)",
           _choice(**{"1": 1, "2": 2})),
    Option("max_diff", "max_diff_ns", "TIME",
           "the link's delay plus clock error, as agreed with the peer (5ms)",
           _duration(0, 3600 * 10**9), text.format_duration),
    Option("sample_rate", "sample_rate", "RATE", "the share of packets that are timed (1%%)",
           text.parse_rate),
    Option("aggregate_size", "aggregate_size", "N",
           "mean packets in an aggregate on a busy path (100000)",
           partial(text.parse_count, low=1, high=1 << 40)),
    Option("markers", "markers", "window|threshold",
           "the rule that picks samples; the same at every HOP (window)",
           _choice(window="window", threshold="threshold")),
    Option("reorder_window", "reorder_window_ns", "TIME",
           "reordering up to this wide costs no granularity (10ms)",
           _duration(1000, 500_000_000), text.format_duration),
    Option("store", None, "DIR",
           "where receipts go (/var/lib/vpm/hop-N, or ./vpm-hop-N with --pcap)", show=_show_path),
)

AGENT_OPTIONS = (
    Option("pcap", "pcap", "FILE",
           "read capture files as one stream, then exit; - is standard input",
           show=lambda names: [n if n == "-" else _show_path(Path(n)) for n in names]),
    Option("direction", "direction", "in|out", "the way that every packet in the files went",
           _choice(**{"in": Direction.IN, "out": Direction.OUT}), lambda way: way.name.lower()),
    Option("whole_stream", "whole_stream", "",
           "the files hold all of the traffic: none came before or after", text.parse_bool),
    Option("mtu", "mtu", "BYTES",
           "the link's MTU; a longer TCP packet in the files counts as its segments",
           partial(text.parse_count, low=576, high=1 << 20)),
    Option("unwrap", "unwrap", "|".join(_WRAPPERS),
           "the files hold a remote mirror in this tunnel; count the frames inside",
           _choice(**_WRAPPERS), lambda wrapper: wrapper.name.lower()),
    Option("capture_interface", "capture_interfaces", "N",
           "read only this interface of the files: its index in `ip link` with -i any, "
           "or else its place in a pcapng file; repeatable", _interface_number, list, many=True),
    Option("drop_copies", "drop_copies", "",
           "the files hold packets twice, as from a mirror of two ports; count each pair once",
           text.parse_bool),
    Option("clock_error", "clock_error_ns", "TIME",
           "the most by which the files' times are off from UTC (not stated)",
           _duration(0, 3600 * 10**9), text.format_duration),
    Option("clock_name", "clock_name", "NAME",
           "the machine that stamped the files; HOPs that give one name have no error between them",
           text.parse_name),
    Option("prefixes", "prefixes", "FILE|fib",
           "a routing table that defines paths (every /24 and /48)", _prefixes, _show_path),
    Option("accept_partial_prefixes", "accept_partial_prefixes", "",
           "use what there is of a table that broke off", text.parse_bool),
    Option("digest_key", "digest_key_file", "FILE",
           "32 hex digits that all HOPs share (a public key)", show=_show_path),
    Option("ingress", "ingress", "auto|xdp|tap",
           "how to observe arriving packets; xdp resets most NICs at start and stop (auto)",
           _choice(auto="auto", xdp="xdp", tap="tap")),
    Option("allow_absent", "allow_absent", "",
           "start though an interface does not exist yet, and observe it when it does",
           text.parse_bool),
    Option("listen", "listen", "HOST:PORT", "where /metrics answers (127.0.0.1:9477)",
           text.parse_endpoint, text.format_endpoint),
    Option("verify", "verify", "on|off",
           "with several HOPs, a live agent counts their loss in a second process (on)",
           text.parse_bool),
    Option("ledger", "ledger", "DIR",
           "where that process keeps each period's findings (ledger/, beside the stores)",
           show=_show_path),
    Option("ledger_size", "ledger_size", "SIZE", "the most that the ledger takes (4GiB)",
           parse_ledger_size, text.format_size),
    Option("sla", "sla", "FILE", "terms to judge, in words", show=_show_path),
    Option("console", "console", "HOST:PORT|off", "where the web console answers (127.0.0.1:9482)",
           _console, lambda at: at if at == "off" else text.format_endpoint(at)),
    Option("console_host", "console_hosts", "NAME",
           "a name by which browsers may ask for the console, as behind a proxy; repeatable",
           parse_host, list, many=True),
    Option("max_paths", "max_paths", "N", "paths held at once; more are counted together (262144)",
           partial(text.parse_count, low=1, high=1 << 20)),
    Option("retain_age", "retain_age_ns", "TIME",
           "a live agent deletes receipts older than this; 0 keeps them (30d)",
           text.parse_duration, text.format_duration),
    Option("retain_size", "retain_size", "SIZE",
           "a live agent deletes the oldest receipts past this size; 0 keeps them (10GiB)",
           _retain_size, text.format_size),
    Option("log_format", "log_format", "text|json", "the form of log lines (text)",
           _choice(text="text", json="json")),
)
# fmt: on

OPTIONS = HOP_OPTIONS + AGENT_OPTIONS


def add_flags(parser: argparse.ArgumentParser) -> None:
    """A flag that is not given is None, so that the settings file can supply it."""
    parser.add_argument(
        "--config",
        type=text.flag(_path),
        metavar="FILE",
        help="a TOML file of settings; flags beat it",
    )
    source = parser.add_argument_group("what to observe").add_mutually_exclusive_group()
    hop = parser.add_argument_group("the HOP (defaults in brackets)")
    agent = parser.add_argument_group("the agent")
    for option in OPTIONS:
        name = f"--{option.key.replace('_', '-')}"
        group = hop if option in HOP_OPTIONS else agent
        if option.key == "pcap":
            source.add_argument(name, metavar="FILE", nargs="+", action="extend", help=option.help)
        elif option.metavar:
            (source if option.key == "iface" else group).add_argument(
                name,
                metavar=option.metavar,
                type=text.flag(option.parse),
                action="append" if option.many or option.key in HOP_IDENTITY else "store",
                help=option.help,
            )
        else:
            group.add_argument(name, action="store_true", default=None, help=option.help)
