"""Calls a function of agent/native/verify/, once the arrays are seen to be what it takes."""

import ctypes
import secrets
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64, c_void_p
from functools import cached_property

import numpy as np

from vpm.protocol import native
from vpm.protocol.arrays import address
from vpm.protocol.records import Array

# Secret, so that a peer cannot craft keys that collide. No result depends on it.
SEED = secrets.randbits(63)

Addresses = ctypes.Array[c_void_p]
Kind = type[int] | type[float] | type[Addresses] | np.dtype | str


def checked(array: Array, kind: np.dtype) -> int:
    if (array.dtype is not kind and array.dtype != kind) or not array.flags.c_contiguous:
        raise TypeError(f"a loop takes a contiguous array of {kind}, not this one of {array.dtype}")
    return address(array)


class Layout:
    """A C struct of columns, which begins with the length of the first."""

    def __init__(self, *kinds: np.dtype | str) -> None:
        self._kinds = [np.dtype(kind) for kind in kinds]
        self._struct = c_void_p * (1 + len(kinds))

    def of(self, *columns: Array) -> Addresses:
        """The caller must hold on to the columns."""
        return self._struct(len(columns[0]), *map(checked, columns, self._kinds))


def each_of(parts: Sequence[Array], kind: np.dtype) -> Addresses:
    """The caller must hold on to the parts."""
    return (c_void_p * len(parts))(*[checked(part, kind) for part in parts])


class Loop:
    """A C function. Each argument is an i64, a double, some Addresses, or an array of that dtype.

    The result is an i64, which means nothing if the function is void.
    """

    def __init__(self, name: str, *kinds: Kind) -> None:
        self._name, self._kinds = name, kinds
        self._arrays = [
            (place, np.dtype(kind))
            for place, kind in enumerate(kinds)
            if isinstance(kind, str | np.dtype)
        ]

    @cached_property
    def _function(self) -> Callable[..., int]:
        function = native.load("verify")[self._name]
        function.restype = c_int64
        function.argtypes = [
            c_int64 if kind is int else c_double if kind is float else c_void_p
            for kind in self._kinds
        ]
        return function

    def __call__(self, *arguments: Array | Addresses | float) -> int:
        passed = list(arguments)
        for place, kind in self._arrays:
            passed[place] = checked(arguments[place], kind)  # type: ignore[arg-type]
        return self._function(*passed)
