"""Loads a routing table from an MRT dump, a text list or the kernel."""

import ctypes
import logging
import os
from typing import TypeVar

from vpm.capture.prefixes.lists import read_list
from vpm.capture.prefixes.mrt import is_mrt, read_mrt
from vpm.capture.prefixes.origins import OriginRoutes, Origins
from vpm.capture.prefixes.routes import Routes
from vpm.capture.stream import Stream
from vpm.capture.table import PrefixTable
from vpm.protocol.errors import InputError
from vpm.protocol.records import FixedLengths, PathTable

__all__ = ["Origins", "load_origins", "load_table"]

Gathered = TypeVar("Gathered", bound=Routes)
log = logging.getLogger(__name__)


def _read_file(path: str, accept_partial: bool, gather: type[Gathered]) -> Gathered:
    with Stream(os.path.join(".", path) if path == "-" else path) as stream:
        routes = gather(stream.name)
        start = stream.read(64)
        (read_mrt if is_mrt(start) else read_list)(stream, start, routes)
    if stream.remedy:
        raise InputError(f"cannot read {stream.name}: {stream.fault}; {stream.remedy}")
    if stream.fault and not accept_partial:
        raise InputError(
            f"the table {stream.name} broke off: {stream.fault}; "
            "fetch it again, or use what there is with --accept-partial-prefixes"
        )
    if stream.fault:
        log.warning("the table %s broke off: %s; using what there is", stream.name, stream.fault)
    return routes


def _release_free_memory() -> None:
    """glibc would keep what sorting the table took, which is several times its size."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def load_table(
    source: str | os.PathLike[str] | None,
    *,
    accept_partial: bool = False,
    previous: PathTable | None = None,
) -> PrefixTable | FixedLengths:
    """`source` is a file, the string "fib", or None for every /24 and /48.

    The result can also describe the codes of `previous`, the table that it replaces.
    """
    if source is None:
        return FixedLengths()
    if source == "fib":
        from vpm.capture.prefixes.fib import read_fib

        routes = read_fib()
    else:
        routes = _read_file(os.fspath(source), accept_partial, Routes)
    table = PrefixTable(*routes.arrays(), previous)
    if not len(table):
        raise InputError(
            f"{routes.name} holds no prefixes; give an MRT RIB dump, or one prefix a line"
        )
    del routes
    _release_free_memory()
    return table


def load_origins(path: str | os.PathLike[str]) -> Origins:
    origins = Origins(_read_file(os.fspath(path), False, OriginRoutes))
    _release_free_memory()
    return origins
