"""Evidence on disk."""

import os
from collections.abc import Sequence
from pathlib import Path

from vpm.exchange import notices
from vpm.exchange.evidence import MAGIC, Evidence, decode_evidence, encode_evidence
from vpm.exchange.limits import MAX_EVIDENCE_BYTES
from vpm.protocol.errors import InputError
from vpm.store.errors import InvalidError
from vpm.store.files import check_output, replacing


def read_evidence(path: Path) -> Evidence:
    """From an evidence file, or from a notice."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_EVIDENCE_BYTES:
            raise InvalidError("it is over the limit of 256 MiB")
        raw = file.read(MAX_EVIDENCE_BYTES)
    # The receipts prove themselves, whoever sent the notice.
    notice = raw.startswith(notices.MAGIC)
    return notices.open_notice(raw, None).evidence if notice else decode_evidence(raw)


def check_destination(path: Path, stores: Sequence[Path]) -> None:
    """Refuses, before the long work, to write over receipts or over a file of another kind."""
    out = path.resolve()
    if out.exists() and any(store.resolve() in (out, out.parent) for store in stores):
        raise InputError(f"{path} is part of the receipts; name another file")
    check_output(path, MAGIC, "an evidence file")


def write_evidence(path: Path, evidence: Evidence) -> None:
    with replacing(path) as file:
        file.write(encode_evidence(evidence))
