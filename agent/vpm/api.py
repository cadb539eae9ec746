"""For other programs: read a store, verify, get typed findings (docs/reference/library.md).

The names in `__all__` are kept stable. Every other module of `vpm` may change.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from vpm import verify as verifier
from vpm.config.sla import load_sla
from vpm.config.topology import load_topology
from vpm.ledger import LedgerReader
from vpm.protocol.errors import InputError
from vpm.protocol.receipts import PathReceipts, decode
from vpm.report.data import to_json
from vpm.report.page import to_html
from vpm.store import load_keyring, open_source
from vpm.verify.findings import Findings, Inconsistency, Segment, Shared, SlaResult, Total
from vpm.verify.options import Options, SlaTerm, Topology

__all__ = [
    "Findings",
    "Inconsistency",
    "InputError",
    "Options",
    "PathReceipts",
    "Segment",
    "Shared",
    "SlaResult",
    "SlaTerm",
    "Topology",
    "Total",
    "load_sla",
    "load_topology",
    "read_ledger",
    "read_receipts",
    "to_html",
    "to_json",
    "verify",
]

FilePath = str | os.PathLike[str]


def _several(paths: FilePath | Iterable[FilePath]) -> Iterable[FilePath]:
    return [paths] if isinstance(paths, str | os.PathLike) else paths


def read_receipts(
    store: FilePath, *, cards: FilePath | Iterable[FilePath] = ()
) -> Iterator[PathReceipts]:
    """One item for each path and direction in each batch, oldest batch first.

    If batches were damaged, missing or not signed by a key on `cards`, raises InputError after the
    last item, so that a sum over part of a store is never taken for the whole.
    """
    keyring = load_keyring(_several(cards))
    source = open_source(store, keyring)
    for batch in source.batches():
        for leaf in batch.leaves:
            # Packets that are counted apart are in their path's ordinary aggregates too.
            if not (receipts := decode(leaf, batch.header)).apart:
                yield receipts.published()
    for problem in source.problems():
        if problem.kind != "unpinned-key" or keyring.cards:
            raise InputError(f"{source.name}: {problem.message}; vpm verify lists every problem")


def verify(
    stores: Iterable[FilePath],
    options: Options | None = None,
    *,
    cards: FilePath | Iterable[FilePath] = (),
) -> Findings:
    """What `vpm verify` prints. Only stores that no domain or link joins need be in path order."""
    keyring = load_keyring(_several(cards))
    sources = [open_source(store, keyring) for store in _several(stores)]
    return verifier.verify(sources, options or Options())


def read_ledger(
    ledger: FilePath,
    start_ns: int | None = None,
    end_ns: int | None = None,
    *,
    sla: Iterable[SlaTerm] = (),
    as_domain: str | None = None,
) -> Findings:
    """What `vpm verify --ledger` prints."""
    with LedgerReader(Path(ledger)) as reader:
        return reader.findings(start_ns, end_ns, sla=tuple(sla), as_domain=as_domain)
