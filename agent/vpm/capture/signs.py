"""Weighs what single frames suggest against the chunk around them, and changes their marks."""

import numpy as np

from vpm.capture.native import Mark, having
from vpm.protocol.records import Array

_ODD = np.uint64(0x9E3779B97F4A7C15)
_NOT_TRANSIT = Mark.OWN | Mark.LOCAL | Mark.FOREIGN | Mark.NO_PACKET
# Real traffic has equal packets too, such as repeated IPv6 acknowledgements. Where a mirror doubles
# a path, half of its packets are repeats.
_DOUBLED_SHARE = 0.45
_DOUBLED_PACKETS = 32
# One checksum in 65,535 looks unfinished by chance. An offload shows by more than a few, and more
# than one in so many frames of the capture, or of a chunk.
_FEW_UNFINISHED, _IN_CAPTURE, _IN_CHUNK = 2, 8192, 1024


def _paths(records: Array) -> Array:
    return np.asarray(records["src"] * _ODD + records["dst"])


def _add(marks: Array, where: Array, mark: Mark) -> None:
    marks[where] |= np.uint32(mark)


class Signs:
    def __init__(self) -> None:
        # Whether any frame was for the capturing host. None is on a mirror's or a bridge's port.
        self._addressed = False
        self._doubled = self._offloading = False
        self._unfinished = 0

    def weigh(self, records: Array, marks: Array, present: Mark, frames: int) -> None:
        """`present` is all the marks together, and `frames` how many were read so far."""
        self._offloading |= bool(present & Mark.MERGED)
        if present & Mark.OFFLOADED and not self._offloading:
            self._checksums(marks, frames)
        if present & Mark.TUNNEL:
            self._tunnels(marks)
        if present & Mark.REPEAT:
            self._repeats(records, marks)
        if present & Mark.OTHER_HOST or (present & Mark.IN and not self._addressed):
            self._other_hosts(records, marks)

    def _checksums(self, marks: Array, frames: int) -> None:
        here = int(np.count_nonzero(having(marks, Mark.OFFLOADED)))
        self._unfinished += here
        beyond_chance = max(
            here - len(marks) // _IN_CHUNK, self._unfinished - frames // _IN_CAPTURE
        )
        self._offloading = beyond_chance > _FEW_UNFINISHED
        if not self._offloading:
            marks &= ~np.uint32(Mark.OFFLOADED)

    def _tunnels(self, marks: Array) -> None:
        """VXLAN and its like also carry ordinary traffic, but a mirror is most of its capture."""
        tunnels = having(marks, Mark.TUNNEL)
        packets = ~having(marks, Mark.NO_PACKET | Mark.LOCAL)
        if 2 * np.sum(tunnels & packets) <= np.sum(packets):
            marks[tunnels] &= ~np.uint32(Mark.WRAPPER | Mark.WRAPPED)

    def _repeats(self, records: Array, marks: Array) -> None:
        repeats = having(marks, Mark.REPEAT)
        if not self._doubled and 2 * np.sum(repeats) >= _DOUBLED_PACKETS:
            _, path, packets = np.unique(_paths(records), return_inverse=True, return_counts=True)
            repeated = np.bincount(path, repeats)
            doubled = repeated >= _DOUBLED_SHARE * packets
            # Each of many small paths may be doubled, but a pair of packets proves nothing.
            self._doubled = bool(
                packets[doubled].max(initial=0) >= _DOUBLED_PACKETS
                or packets[doubled].sum() >= len(records) / 4
            )
        if self._doubled:
            marks[repeats] &= ~np.uint32(Mark.REPEATS)
            _add(marks, repeats, Mark.COPIES)

    def _other_hosts(self, records: Array, marks: Array) -> None:
        others = having(marks, Mark.OTHER_HOST)
        received = having(marks, Mark.IN) & ~others & ~having(marks, Mark.LOCAL | Mark.NO_PACKET)
        self._addressed = self._addressed or bool(received.any())
        if not (self._addressed and others.any()):
            return
        marks[others] &= ~np.uint32(Mark.OWN)
        _add(marks, others, Mark.FOREIGN)
        # A bridge forwards such frames, and a mirror port may have traffic of its own beside them.
        paths = _paths(records)
        _add(marks, others & ~np.isin(paths, paths[received]), Mark.OTHER_HOSTS)


def is_transit(marks: Array) -> Array:
    return ~having(marks, _NOT_TRANSIT)
