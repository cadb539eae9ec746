"""Loads the C libraries that are built from agent/native/."""

import ctypes
from functools import cache
from pathlib import Path

from vpm.protocol.errors import InputError


@cache
def load(name: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(Path(__file__).parent.parent / f"lib{name}.so"), use_errno=True)
    except OSError as error:
        raise InputError(
            f"cannot load VPM's {name} library ({error}); reinstall VPM, or run ./dev build"
        ) from error
