"""Loads the C libraries that are built from agent/native/."""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np

from vpm.protocol.errors import InputError
from vpm.protocol.records import Array

# In NumPy's ABI an array's address comes right after the object's header.
_DATA_OFFSET = object.__basicsize__
_word_at = ctypes.c_void_p.from_address


def address(array: Array) -> int:
    """Ten times sooner than `array.ctypes.data`. That counts where tables are small."""
    if not isinstance(array, np.ndarray):
        raise TypeError(f"a loop takes an array, not a {type(array).__name__}")
    return _word_at(id(array) + _DATA_OFFSET).value or 0


@cache
def load(name: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(Path(__file__).parent.parent / f"lib{name}.so"), use_errno=True)
    except OSError as error:
        raise InputError(
            f"cannot load VPM's {name} library ({error}); reinstall VPM, or run ./dev build"
        ) from error
