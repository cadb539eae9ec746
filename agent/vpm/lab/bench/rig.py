"""The real programs with no interface, fed by BPF_PROG_TEST_RUN, and their baselines."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from vpm.capture.kernel import programs
from vpm.capture.kernel.attachment import Attachment, Ingress
from vpm.capture.kernel.datapath import SPILL_PATHS, TEST_RUN, Datapath
from vpm.capture.kernel.layout import Symbol
from vpm.capture.kernel.links import require_link
from vpm.capture.kernel.rights import explained, require_rights
from vpm.capture.kernel.stack import Filter, Stack
from vpm.capture.kernel.syscall import Descriptor, Map, MapType, Memory, Program
from vpm.capture.kernel.tables import PreparedTable, prepare_table
from vpm.protocol.records import (
    DEFAULT_DIGEST_KEY,
    RECORD,
    Array,
    Event,
    FixedLengths,
    Packets,
    PathTable,
    Watermark,
)

_PROGRAMS = Path(__file__).with_name("programs.c")
_PATHS, _PATH_COUNT, _RESULT = range(len(Symbol), len(Symbol) + 3)
_SPRAY_ROW_BYTES = 32


class Rig:
    """`xdp` and `tap` are the programs: call their `run`. Times are the monotonic clock's.

    A test run hands the tap only what follows the Ethernet header, as a tun device would.
    """

    def __init__(
        self,
        table: PathTable | PreparedTable | None = None,
        digest_key: bytes = DEFAULT_DIGEST_KEY,
        *,
        digest_version: int = 1,
        ring_bytes: int | None = None,
        spill_paths: int = SPILL_PATHS,
    ) -> None:
        self._watermark_ns = 0
        require_rights()
        prepared = prepare_table(FixedLengths() if table is None else table)
        with ExitStack() as undo, explained("load the kernel programs"):
            datapath = Datapath(digest_key, ring_bytes, spill_paths, digest_version=digest_version)
            self.datapath = undo.enter_context(closing(datapath))
            self.xdp = undo.enter_context(datapath.load_xdp(prepared))
            self.tap = undo.enter_context(datapath.load_tap(prepared, TEST_RUN))
            self._undo = undo.pop_all()
        datapath.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._undo.close()

    def poll(self) -> Iterator[Event]:
        watermark_ns = self.datapath.begin()
        yield from self.datapath.read(0)
        # A CPU in the middle of a packet gives a weaker bound than the last round may have.
        self._watermark_ns = max(self._watermark_ns, watermark_ns)
        yield Watermark(self._watermark_ns)

    def records(self) -> Array:
        """The RECORDs since the last call, in order of time."""
        parts = [event.records.copy() for event in self.poll() if isinstance(event, Packets)]
        records = np.concatenate([np.zeros(0, RECORD), *parts])
        return records[np.argsort(records["time_ns"], kind="stable")]


class EmptyPrograms:
    def xdp(self) -> Program:
        return programs.load("vpm_empty_xdp", {}, _PROGRAMS)

    def tap(self, wanted: Filter) -> Program:
        return programs.load("vpm_empty_tap", {}, _PROGRAMS)


def attach_empty(interface: str, ingress: Ingress = "auto") -> closing[Attachment]:
    """Attaches an empty XDP program and an empty tap just as the agent would attach its own."""
    require_rights()
    with explained(f"attach to {interface}"):
        link = require_link(interface)
        return closing(Attachment(link, EmptyPrograms(), Stack(link, {}).sites(), ingress))


@contextmanager
def floor() -> Iterator[tuple[Program, Array]]:
    """An XDP program that only reads the clock and hashes 47 bytes, and its last time and hash."""
    key0, key1 = np.frombuffer(DEFAULT_DIGEST_KEY, "u8").tolist()
    with Memory("result", 16) as result:
        symbols: programs.Symbols = {Symbol.KEY0: key0, Symbol.KEY1: key1, _RESULT: result}
        with programs.load("vpm_floor_xdp", symbols, _PROGRAMS) as program:
            yield program, result.view().view("u8")


@contextmanager
def spraying(target: Descriptor, addresses: Array) -> Iterator[Program]:
    """An XDP program that gives an untagged frame the next row's addresses, then runs `target`.

    A row is bytes: source, then destination; 8 in all for IPv4, and 32 for IPv6. In IPv4, the first
    word of a UDP payload also rises by 1. Checksums are left as they were.
    """
    with (
        Memory("paths", 8 + len(addresses) * _SPRAY_ROW_BYTES) as paths,
        Map("next", MapType.PROG_ARRAY, 4, 4, 1) as following,
    ):
        paths.view()[8 : 8 + addresses.size] = addresses.ravel()
        following.hold(0, target)
        symbols: programs.Symbols = {
            _PATHS: paths,
            _PATH_COUNT: len(addresses),
            Symbol.NEXT: following,
        }
        with programs.load("vpm_spray_xdp", symbols, _PROGRAMS) as spray:
            yield spray
