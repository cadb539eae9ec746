"""X's lie: that all which came in at HOP 4 for HOP 5 left by it a moment later."""

import shutil
from dataclasses import replace
from pathlib import Path

import msgspec

from vpm.lab.demo.network import DETOUR_PREFIX
from vpm.lab.leaves import encode
from vpm.protocol.batch import Batch, Hop
from vpm.protocol.receipts import decode
from vpm.protocol.records import Direction
from vpm.store import StoreWriter, open_source

CLAIMED_DELAY_NS = 300_000
_KEY_FILES = "hop.*"


def _as_if_forwarded(batch: Batch, egress: Hop) -> Batch:
    header = batch.header
    entered = (decode(leaf, header) for leaf in batch.leaves)
    leaves = [
        encode(replace(receipts, direction=Direction.OUT), header)
        for receipts in entered
        if receipts.direction is Direction.IN and receipts.path.dst != DETOUR_PREFIX
    ]
    # A leaf's times count from its batch's start, so moving the header moves them all.
    times = ("run_ns", "start_ns", "end_ns", "settled_ns")
    later = {name: getattr(header, name) + CLAIMED_DELAY_NS for name in times}
    return Batch(msgspec.structs.replace(header, hop=egress, **later), leaves)


def forge(ingress: Path, egress: Path) -> None:
    """Replaces the store `egress`, and signs the forgery with that HOP's own valid key."""
    hop = next(open_source(egress).headers()).hop
    honest = egress.rename(egress.with_name(f"{egress.name}-honest"))
    egress.mkdir()
    for key in honest.glob(_KEY_FILES):
        shutil.copy2(key, egress)
    with StoreWriter(egress, hop.hop_id) as writer:
        writer.extend(_as_if_forwarded(batch, hop) for batch in open_source(ingress).batches())
