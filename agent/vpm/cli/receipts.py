"""vpm receipts: what a store holds, for people or as JSON Lines."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vpm.protocol.batch import Batch
from vpm.protocol.causes import MEANINGS, cause_of
from vpm.protocol.receipts import Aggregate, AggregateFlag, PathReceipts, decode
from vpm.protocol.records import ApartKind, Direction
from vpm.report.text import counted, instant, period
from vpm.store import open_source
from vpm.text import printable

EXAMPLES = """examples:
  vpm receipts /var/lib/vpm/hop-5 | less
  vpm receipts hop5.vpm --json | jq -s 'map(select(.type == "aggregate").packets) | add'"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE", help="a store or an exported file")
    parser.add_argument("--json", action="store_true", help="print JSON Lines, with every sample")
    parser.epilog = EXAMPLES


def _direction(receipts: PathReceipts) -> str | None:
    return None if receipts.direction is Direction.UNKNOWN else receipts.direction.name.lower()


def _end(aggregate: Aggregate) -> str:
    return "tick" if aggregate.flags & AggregateFlag.AT_TICK else aggregate.end.name.lower()


def _id(known: int, bits: int) -> str:
    return f"{known:0{bits // 4}x}".rjust(12, ".")


def _apart(receipts: PathReceipts) -> str:
    return next((kind.name.lower() for kind in ApartKind if kind == receipts.apart), "other")


def _objects(batch: Batch) -> Iterator[dict[str, Any]]:
    header = batch.header
    yield {
        "type": "batch",
        "hop": header.hop.hop_id,
        "domain": header.hop.domain,
        "name": header.hop.name,
        "format": header.hop.format,
        "sequence": batch.sequence,
        "start_ns": header.start_ns,
        "end_ns": header.end_ns,
        "gaps": header.gaps + header.link_gaps,
    }
    for leaf in batch.leaves:
        receipts = decode(leaf, header).published()
        where = {
            "path": {"src": receipts.path.src, "dst": receipts.path.dst},
            "direction": _direction(receipts),
        }
        for aggregate in receipts.aggregates:
            yield {
                "type": "apart" if receipts.apart else "aggregate",
                **({"kind": _apart(receipts)} if receipts.apart else {}),
                **where,
                "first": f"{aggregate.first:012x}",
                "last": f"{aggregate.last:012x}",
                "first_bits": aggregate.first_bits,
                "last_bits": aggregate.last_bits,
                # Under another key, so that a sum of every "packets" counts each packet once.
                "apart_packets" if receipts.apart else "packets": aggregate.packets,
                "first_ns": aggregate.first_ns,
                "last_ns": aggregate.last_ns,
                "end": _end(aggregate),
            }
        for start_ns, end_ns, cause in receipts.doubts:
            reason = MEANINGS[cause_of(cause)].reason
            yield {
                "type": "doubt",
                **where,
                "start_ns": start_ns,
                "end_ns": end_ns,
                "reason": reason,
            }
        if receipts.samples:
            samples = [
                {"id": f"{sample.id:012x}", "time_ns": sample.time_ns, "marker": sample.marker}
                for sample in receipts.samples
            ]
            yield {"type": "samples", **where, "samples": samples}
        if receipts.listed:
            listed = [
                {"id": f"{each.id:012x}", "id_bits": each.id_bits, "time_ns": each.time_ns}
                for each in receipts.listed
            ]
            yield {"type": "listed", **where, "listed": listed}


def _json_lines(batch: Batch) -> Iterator[str]:
    for each in _objects(batch):
        yield json.dumps(each, separators=(",", ":")).replace("\x7f", r"\u007f")


def _readable_lines(batch: Batch) -> Iterator[str]:
    header = batch.header
    owner = f" of {printable(header.hop.domain)}" if header.hop.domain else ""
    when = period(header.start_ns, header.end_ns)
    yield f"batch {batch.sequence}, HOP {header.hop.hop_id}{owner}, {when}"
    for start_ns, end_ns, reason in header.gaps + header.link_gaps:
        yield f"  gap, {period(start_ns, end_ns)}: {printable(reason)}"
    for leaf in batch.leaves:
        receipts = decode(leaf, header).published()
        way = f" ({direction})" if (direction := _direction(receipts)) else ""
        apart = f", of which counted apart as {_apart(receipts)}" if receipts.apart else ""
        if receipts.aggregates or receipts.samples or receipts.listed or receipts.doubts:
            yield f"  {receipts.path.src} -> {receipts.path.dst}{way}{apart}"
        for start_ns, end_ns, cause in receipts.doubts:
            yield f"    doubt, {period(start_ns, end_ns)}: {MEANINGS[cause_of(cause)].reason}"
        for each in receipts.aggregates:
            first, last = (
                f"{instant(ns):%H:%M:%S.%f}"[:-3] for ns in (each.first_ns, each.last_ns)
            )
            yield (
                f"  {counted(each.packets, 'packet'):>19}  {first} to {last}"
                f"  {_id(each.first, each.first_bits)} to {_id(each.last, each.last_bits)}"
                f"  {_end(each)}"
            )
        if receipts.samples:
            markers = sum(sample.marker for sample in receipts.samples)
            samples = counted(len(receipts.samples) - markers, "sample")
            yield f"  {samples:>19}  and {counted(markers, 'marker')}"
        if receipts.listed:
            yield f"  {counted(len(receipts.listed), 'listing'):>19}  of packets that had no marker"


def run(arguments: argparse.Namespace) -> int:
    source = open_source(arguments.store)
    lines = _json_lines if arguments.json else _readable_lines
    for batch in source.batches():
        sys.stdout.writelines(f"{line}\n" for line in lines(batch))
    for problem in source.problems():
        if problem.kind != "unpinned-key":
            print(printable(f"vpm: {source.name}: {problem.message}"), file=sys.stderr)
    return 0
