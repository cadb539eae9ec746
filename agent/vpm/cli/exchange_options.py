"""Flags that the commands of the exchange share."""

import argparse
from pathlib import Path

from vpm.exchange.home import Home
from vpm.protocol.errors import InputError
from vpm.text import flag, parse_count, parse_endpoint


def _directory(text: str) -> Path:
    # An unset shell variable would put the private key in the current directory.
    if not text.strip():
        raise InputError("the path is empty; name a directory")
    return Path(text)


def add_directory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dir", type=flag(_directory), help="your domain's directory ($VPM_DIR, or else ~/.vpm)"
    )


def home_of(arguments: argparse.Namespace) -> Home:
    return Home(arguments.dir) if arguments.dir else Home.default()


def parse_hop(text: str) -> int:
    return parse_count(text, 0, (1 << 32) - 1)


def add_service(parser: argparse.ArgumentParser, metrics_port: int) -> None:
    parser.add_argument(
        "--metrics",
        type=flag(lambda text: None if text == "off" else parse_endpoint(text, metrics_port)),
        default=("127.0.0.1", metrics_port),
        metavar="HOST:PORT",
        help=f"where /metrics answers, or off (127.0.0.1:{metrics_port})",
    )
    parser.add_argument(
        "--log-format", choices=("text", "json"), default="text", help="how to log (text)"
    )
