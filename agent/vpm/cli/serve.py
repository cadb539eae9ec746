"""vpm serve: receipts for peers, and a door for their notices."""

import argparse

from vpm.cli.exchange_options import add_directory, add_service, home_of
from vpm.exchange.limits import DEFAULT_PORT
from vpm.services import logs
from vpm.services.server import service
from vpm.text import flag, parse_endpoint


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen",
        type=flag(lambda text: parse_endpoint(text, DEFAULT_PORT)),
        metavar="HOST:PORT",
        help="where to accept peers (the address on your card)",
    )
    add_directory(parser)
    add_service(parser, service.METRICS_PORT)
    parser.epilog = (
        "It needs only to read the stores. A peer gets the paths that crossed its link, and those\n"
        "that DIR/grants.toml gives it. Changed cards and grants take effect without a restart.\n\n"
        "example:\n  vpm serve --listen 0.0.0.0:9478"
    )


def run(arguments: argparse.Namespace) -> int:
    logs.configure(arguments.log_format)
    return service.run(home_of(arguments), arguments.listen, arguments.metrics)
