"""Fills in a compiled program's symbols, and loads it."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from vpm.capture.kernel.compiler import DATAPATH, compiled
from vpm.capture.kernel.layout import SYMBOL_BASE
from vpm.capture.kernel.syscall import Map, MapType, Memory, Program, ProgramType, RejectedError
from vpm.protocol.errors import InputError
from vpm.protocol.records import Array

Symbols = Mapping[int, int | Map]

_INSTRUCTION = np.dtype([("code", "u1"), ("registers", "u1"), ("offset", "i2"), ("value", "u4")])
_LOAD_64, _GOTO, _CALL, _EXIT = 0x18, 0x05, 0x85, 0x95
_MOVE, _TAIL_CALL = 0xB7, 12
_CLASS_BITS, _JUMP_CLASSES = 0x07, (0x05, 0x06)
_IS_MAP = 1 << 4
_IS_MAP_VALUE = 2 << 4
_XDP_PASS = 2
_MOST_SYMBOLS = 256

_log = logging.getLogger(__name__)


def load(name: str, symbols: Symbols, source: Path = DATAPATH) -> Program:
    """A program whose name ends in _xdp is for XDP, and any other is a socket filter."""
    code = np.frombuffer(bytearray(compiled(source)[name]), _INSTRUCTION)
    values = code["value"]
    for at in np.flatnonzero(code["code"] == _LOAD_64):
        number = (int(values[at + 1]) << 32 | int(values[at])) - SYMBOL_BASE
        if not 0 <= number < _MOST_SYMBOLS:
            continue
        value = symbols[number]
        if isinstance(value, Map):
            code["registers"][at] |= _IS_MAP_VALUE if isinstance(value, Memory) else _IS_MAP
            value = value.fileno()
        values[at + 1], values[at] = divmod(value, 1 << 32)
    kind = ProgramType.XDP if name.endswith("_xdp") else ProgramType.SOCKET_FILTER
    try:
        return Program(name, kind, _with_explicit_jumps(code))
    except RejectedError as error:
        _log.debug("the verifier's log for %s:\n%s", name, error.log)
        lines = [line for line in error.log.splitlines() if not line.startswith("processed ")]
        raise InputError(
            f"the kernel refused the program {name} ({lines[-1] if lines else error.strerror});"
            " VPM needs Linux 6.1 or later, and CAP_PERFMON if not run as root"
        ) from error


def assembled(
    name: str, kind: ProgramType, instructions: list[tuple[int, int, int, int]]
) -> Program:
    return Program(name, kind, np.array(instructions, _INSTRUCTION))


class Relay:
    """A program that only hands each packet on to another, which can be replaced.

    Some drivers reset even when one XDP program replaces another. And a socket's filters, old and
    new together, must fit in net.core.optmem_max, which is 20 KiB on Linux 6.1.
    """

    def __init__(self, kind: ProgramType, target: Program) -> None:
        with ExitStack() as undo:
            self._slot = undo.enter_context(Map("relay", MapType.PROG_ARRAY, 4, 4, 1))
            instructions = [
                (_LOAD_64, _IS_MAP | 2, 0, self._slot.fileno()),
                (0, 0, 0, 0),
                (_MOVE, 3, 0, 0),
                (_CALL, 0, 0, _TAIL_CALL),
                # Reached once the agent has been killed, which empties the slot.
                (_MOVE, 0, 0, _XDP_PASS if kind is ProgramType.XDP else 0),
                (_EXIT, 0, 0, 0),
            ]
            self.program = undo.enter_context(assembled("vpm_relay", kind, instructions))
            self.point_at(target)
            self._undo = undo.pop_all()

    def point_at(self, target: Program) -> None:
        """Each packet meets either the old target or the new."""
        self._slot.hold(0, target)

    def close(self) -> None:
        self._undo.close()


def _with_explicit_jumps(code: Array) -> Array:
    """Puts `goto +0` wherever control falls through into a jump's target.

    Linux 6.1 refuses a loop that closes by falling through, and the compiler is free to lay one out
    so. The kernel removes these instructions again once it has checked the program.
    """
    opcodes = code["code"]
    ends_block = np.isin(opcodes & _CLASS_BITS, _JUMP_CLASSES) & (opcodes != _CALL)
    jumps = np.flatnonzero(ends_block & (opcodes != _EXIT))
    targets = jumps + code["offset"][jumps] + 1
    places = np.unique(targets[~ends_block[targets - 1]])
    moved = np.arange(len(code)) + np.searchsorted(places, np.arange(len(code)), side="right")
    result = np.zeros(len(code) + len(places), _INSTRUCTION)
    result["code"] = _GOTO
    result[moved] = code
    result["offset"][moved[jumps]] = moved[targets] - moved[jumps] - 1
    return result
