"""Hands NumPy's arrays to the C libraries."""

import ctypes

import numpy as np

from vpm.protocol.records import Array

# In NumPy's ABI an array's address comes right after the object's header.
_DATA_OFFSET = object.__basicsize__
_word_at = ctypes.c_void_p.from_address


def address(array: Array) -> int:
    """Ten times sooner than `array.ctypes.data`. That counts where tables are small."""
    if not isinstance(array, np.ndarray):
        raise TypeError(f"a loop takes an array, not a {type(array).__name__}")
    return _word_at(id(array) + _DATA_OFFSET).value or 0
