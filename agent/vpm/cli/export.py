"""vpm export: a store's signed batches, as a peer receives them."""

import argparse
import sys
from pathlib import Path

from vpm.protocol.errors import InputError
from vpm.store import open_source
from vpm.store.files import check_output, replacing
from vpm.store.stream import MAGIC, encode_stream
from vpm.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "store", type=Path, metavar="STORE", help="an agent's store, or a collected one"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="file to write")
    parser.epilog = (
        "The file shows every path in the store.\n\n"
        "example:\n  vpm export /var/lib/vpm/hop-5 --out hop5.vpm"
    )


def run(arguments: argparse.Namespace) -> int:
    source = open_source(arguments.store)
    store = Path(source.name).resolve()
    if arguments.out.exists() and store in (
        arguments.out.resolve(),
        arguments.out.resolve().parent,
    ):
        raise InputError(f"{arguments.out} is part of what is being exported; name another file")
    check_output(arguments.out, MAGIC, "an export")
    with replacing(arguments.out) as file:
        file.writelines(encode_stream(record for record, _ in source.records()))
    for problem in source.problems():
        if problem.kind != "unpinned-key":
            print(printable(f"vpm: {source.name}: {problem.message}"), file=sys.stderr)
    return 0
