"""Fills in a compiled program's symbols, and loads it."""

import logging
from collections.abc import Mapping

import numpy as np

from vpm.capture.kernel.compiler import compiled
from vpm.capture.kernel.layout import SYMBOL_BASE, Symbol
from vpm.capture.kernel.syscall import Map, Memory, Program, ProgramType, RejectedError
from vpm.protocol.errors import InputError

Symbols = Mapping[Symbol, int | Map]

_INSTRUCTION = np.dtype([("code", "u1"), ("registers", "u1"), ("offset", "i2"), ("value", "u4")])
_LOAD_64 = 0x18
_IS_MAP = 1 << 4
_IS_MAP_VALUE = 2 << 4
_XDP_PROGRAMS = ("vpm_xdp", "vpm_empty_xdp", "vpm_spray")

_log = logging.getLogger(__name__)


def load(name: str, symbols: Symbols) -> Program:
    code = np.frombuffer(bytearray(compiled()[name]), _INSTRUCTION)
    values = code["value"]
    for at in np.flatnonzero(code["code"] == _LOAD_64):
        number = (int(values[at + 1]) << 32 | int(values[at])) - SYMBOL_BASE
        if not 0 <= number < len(Symbol):
            continue
        value = symbols[Symbol(number)]
        if isinstance(value, Map):
            code["registers"][at] |= _IS_MAP_VALUE if isinstance(value, Memory) else _IS_MAP
            value = value.fileno()
        values[at + 1], values[at] = divmod(value, 1 << 32)
    kind = ProgramType.XDP if name in _XDP_PROGRAMS else ProgramType.SOCKET_FILTER
    try:
        return Program(name, kind, code)
    except RejectedError as error:
        _log.debug("the verifier's log for %s:\n%s", name, error.log)
        lines = [line for line in error.log.splitlines() if not line.startswith("processed ")]
        raise InputError(
            f"the kernel refused the program {name} ({lines[-1] if lines else error.strerror});"
            " VPM needs Linux 6.1 or later, and CAP_PERFMON if not run as root"
        ) from error
