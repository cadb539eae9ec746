"""What an evaluation runs on: generated traffic, or the user's captures."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from vpm.lab.evaluation import captures, queues
from vpm.lab.evaluation.plan import Plan
from vpm.lab.evaluation.run import Setup
from vpm.lab.sim import SECOND
from vpm.protocol.errors import InputError
from vpm.text import printable

MAX_CAPTURES = 1000


def prepare(
    plan: Plan, seed: int, path: Path | None, folder: Path | None, warn: Callable[[str], None]
) -> Setup:
    """`path` is a capture to take the traffic from, and `folder` has those that test digests."""
    setup = Setup(plan=plan, seed=seed, queue_source=queues.available_source())
    files = _files_in(folder) if folder else []
    if path:
        if str(path) == "-" or (path.exists() and not path.is_file()):
            raise InputError(f"--pcap reads {printable(path)} more than once; give a plain file")
        records, fault = captures.read_start(path, captures.MAX_TRACE_PACKETS)
        if fault:
            warn(f"{printable(path)} broke off: {fault}; its whole packets were read")
        trace = captures.busiest_path(path, records, plan.seconds)
        seconds = int(trace.time_ns[-1] - trace.time_ns[0]) / SECOND
        name = re.sub(r"[^A-Za-z0-9._-]", "_", path.name)[:24]
        traffic = f"{name}, {len(trace):,} packets in {seconds:.1f} s"
        setup = replace(setup, trace=trace, traffic=traffic)
        files = files or [path]
    if not files:
        return setup
    loaded = captures.load_captures(files, warn)
    if not loaded:
        raise InputError("--captures holds no capture with an IP packet; name another directory")
    name = f"{len(loaded)} real capture{'s' * (len(loaded) > 1)}"
    return replace(setup, captures=loaded, captures_name=name)


def _files_in(directory: Path) -> list[Path]:
    files = sorted(path for path in directory.iterdir() if path.is_file())
    if not 0 < len(files) <= MAX_CAPTURES:
        raise InputError(
            f"{printable(directory)} holds {len(files):,} files; "
            f"name a directory with 1 to {MAX_CAPTURES:,} captures"
        )
    return files
