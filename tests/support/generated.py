"""Captures of generated traffic, and what a router does to it."""

import os

import numpy as np
from vpm.lab.pcap import DSCP, TTL, set_checksums, spread, udp_frames, write_chunks
from vpm.protocol.records import Array


def forwarded(frames: Array, dscp: int = 0) -> Array:
    """The frames as a router would send them on."""
    frames = frames.copy()
    frames[:, TTL] -= 1
    frames[:, DSCP] = dscp << 2
    set_checksums(frames)
    return frames


def write_pcap(
    path: str | os.PathLike[str], times_ns: Array, frames: Array, snap: int | None = None
) -> None:
    """Writes the frames in the order of their times, as a capture would hold them."""
    order = np.argsort(times_ns, kind="stable")
    write_chunks(path, [(times_ns[order], frames[order])], snap)


def write_steady(
    path: str | os.PathLike[str],
    packets: int,
    rate_pps: float,
    paths: int = 1,
    start_ns: int = 1_700_000_000 * 10**9,
) -> None:
    """A file of any size, written in bounded memory."""
    step = 1 << 16
    serials = (np.arange(first, min(first + step, packets)) for first in range(0, packets, step))
    write_chunks(
        path,
        (
            (
                start_ns + (some * (1e9 / rate_pps)).astype("i8"),
                udp_frames(some, *spread(some, paths)),
            )
            for some in serials
        ),
    )
