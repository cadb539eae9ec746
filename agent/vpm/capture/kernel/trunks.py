"""Hears forwarded packets on a device that has a HOP's tap, among the frames that no HOP counts.

A second socket there would cost every packet half as much as the first. So the tap hands the frames
that are not its own to a program, which raises a flag.
"""

from collections.abc import Collection, Mapping

import numpy as np

from vpm.capture.kernel.bypass_filter import trunk_program
from vpm.capture.kernel.stack import Filter
from vpm.capture.kernel.syscall import Map, MapType, Memory
from vpm.protocol.records import Array


class Trunks:
    """Raises OSError. It hears only through the taps that were given its `slot`."""

    def __init__(self) -> None:
        self.slot = Map("strays", MapType.PROG_ARRAY, 4, 4, 1)
        self._indexes: list[int] = []
        self._flags: Array = np.zeros(0, "u1")

    def close(self) -> None:
        # A mapping holds a descriptor too.
        self._flags = self._flags.copy()
        self.slot.close()

    def follow(
        self, counted: Mapping[int, Collection[Filter]], strangers: Collection[int]
    ) -> set[int]:
        """Listens to these devices from now on. Returns the last `heard` of the earlier ones."""
        with (
            Memory("strays", len(counted) + 1) as flags,
            trunk_program(strangers, counted, flags) as program,
        ):
            view = flags.view()
            self.slot.hold(0, program)
        last = self.heard()
        self._indexes, self._flags = list(counted), view
        return last

    def heard(self) -> set[int]:
        """The devices that have forwarded since the last call."""
        found = set()
        for place, index in enumerate(self._indexes):
            if self._flags[place]:
                self._flags[place] = 0
                found.add(index)
        return found
