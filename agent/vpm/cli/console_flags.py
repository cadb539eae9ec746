"""The flags of the commands that serve a console."""

import argparse
from pathlib import Path

from vpm.text import flag, parse_endpoint
from vpm.text.hosts import parse_host


def add_console_flags(group: argparse._ActionsContainer, port: int, *, optional: bool) -> None:
    def endpoint(words: str) -> tuple[str, int] | None:
        off = optional and words.strip().lower() == "off"
        return None if off else parse_endpoint(words, port)

    group.add_argument(
        "--console",
        type=flag(endpoint),
        default=f"127.0.0.1:{port}",
        metavar="HOST:PORT",
        help=f"where the web console answers{', or off' * optional} (%(default)s)",
    )
    group.add_argument(
        "--console-host",
        type=flag(parse_host),
        action="append",
        default=[],
        metavar="NAME",
        help="a name by which browsers may ask for it, as behind a proxy; repeatable",
    )
    group.add_argument(
        "--prefixes", type=Path, metavar="FILE", help="a routing table, for each path's origin AS"
    )
