"""Says why the HOPs that were heard are only part of a path."""

from collections.abc import Mapping
from pathlib import Path

from vpm.protocol.batch import Header
from vpm.protocol.pipeline import BATCH_NS
from vpm.services.counting.schedule import USUAL_STEP_NS
from vpm.services.counting.stores import Stores, round_down
from vpm.verify.findings import Findings

# A peer's newest batch is always a few seconds behind our own, and its periods are then revised.
_GRACE_NS = 2 * BATCH_NS


def blind_spots(
    stores: Stores, headers: Mapping[Path, Header], findings: Findings, end_ns: int | None
) -> list[str]:
    used = {summary.hop for summary in findings.hops}
    hops = {*(header.hop.hop_id for header in headers.values()), *stores.directories.values()}
    spots = []
    for store in stores.directories:
        header = headers.get(store)
        if header is None or header.hop.hop_id not in used:
            when = " for this time" if header and end_ns is not None else ""
            spots.append(f"{stores.name(store)} gave no receipts{when}")
            continue
        hop_id, step_ns = header.hop.hop_id, header.hop.tick_ns or USUAL_STEP_NS
        if header.hop.peer_hop is not None and header.hop.peer_hop not in hops:
            spots.append(f"HOP {header.hop.peer_hop}, beyond HOP {hop_id}, is not collected")
        if end_ns is not None and header.settled_ns < end_ns - _GRACE_NS and not header.final:
            spots.append(f"HOP {hop_id} is late")
        elif (
            end_ns is not None and header.final and header.end_ns < round_down(end_ns - 1, step_ns)
        ):
            spots.append(f"HOP {hop_id} has stopped")
    segments = findings.segments
    spans = {tuple(sorted((s.from_hop, s.to_hop))) for s in segments if s.kind == "span"}
    return spots + [f"nothing is heard between HOPs {a} and {b}" for a, b in sorted(spans)]
