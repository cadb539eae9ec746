"""The loops of agent/native/verify/ that sort, group and match for many parts of the verifier."""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_char_p, c_int, c_int64, c_uint64, c_void_p
from functools import cache

import numpy as np

from vpm.protocol import native
from vpm.protocol.arrays import address
from vpm.protocol.records import Array
from vpm.verify.binding import SEED

# In place of an index: there is none, or there are several.
NONE, AMBIGUOUS = -1, -2
_TwoCounts = c_int64 * 2
_FOLDS = [
    *((np.add, np.dtype(kind)) for kind in ("i8", "u2", "f8")),
    *((how, np.dtype("i8")) for how in (np.minimum, np.maximum, np.bitwise_or)),
]


@cache
def _library() -> ctypes.CDLL:
    library = native.load("verify")
    array = (c_void_p, c_int64)
    window = (*array, c_int64)
    hashing = (c_uint64, c_int, c_void_p)
    library.match_samples.argtypes = (*array, *array, c_int64, *hashing, c_void_p, c_void_p)
    library.find_markers.argtypes = (*array, c_int, c_void_p, c_void_p, c_void_p)
    library.migrate.argtypes = (*window, *window, *hashing, *array, c_void_p)
    library.order_rows.argtypes = (c_void_p, c_int, c_int64, *[c_void_p] * 3)
    library.number_groups.argtypes = (c_void_p, *array, c_void_p, c_void_p)
    library.cut_keys.argtypes = (c_char_p, c_void_p, *array, c_void_p)
    library.number_keys.argtypes = (*array, c_void_p, c_void_p, *array, *window, c_void_p)
    library.follow_exits.argtypes = (*array, c_void_p, c_int, c_int64, c_int, c_void_p)
    library.sum_rows.argtypes = library.order_samples.argtypes = (c_void_p, *array, *[c_void_p] * 2)
    library.balance_rows.argtypes = (c_void_p, *window, c_void_p, c_void_p)
    library.count_cells.argtypes = window
    for counting in "number_keys", "sum_rows", "count_cells":
        getattr(library, counting).restype = c_int64
    return library


@cache
def _folds() -> dict[tuple[np.ufunc, np.dtype], Callable[..., None]]:
    found = {key: _library()[f"fold_{key[0].__name__}_{key[1]}"] for key in _FOLDS}
    for function in found.values():
        function.argtypes = (c_void_p, c_void_p, c_int64, c_int64, c_void_p)
    return dict(found)


def _words(columns: Sequence[Array]) -> tuple[list[Array], ctypes.Array[c_void_p]]:
    """Columns as 64-bit integers, which the caller must hold on to, and their addresses."""
    words = [np.ascontiguousarray(column, "i8") for column in columns]
    return words, (c_void_p * len(words))(*map(address, words))


def order_rows(keys: Sequence[Array]) -> tuple[Array, Array]:
    """The stable order by some keys, and in that order which rows differ from the one before."""
    (keys, addresses), size = _words(keys), len(keys[0])
    order, first, scratch = np.empty(size, "i8"), np.empty(size, bool), np.empty(4 * size, "i8")
    if size:
        _library().order_rows(
            addresses, len(keys), size, address(scratch), address(order), address(first)
        )
    return order, first


def number_groups(first: Array, order: Array | None) -> tuple[Array, Array]:
    """The first row of each group, and the group of each row."""
    first = np.ascontiguousarray(first, bool)
    if len(first) and not first[0]:
        raise ValueError("the first row must begin a group")
    starts, of = np.empty(np.count_nonzero(first) + 1, "i8"), np.empty(len(first), "i8")
    _library().number_groups(
        *(address(first), None if order is None else address(order), len(first)),
        *(address(starts), address(of)),
    )
    return starts[:-1], of


def fold(how: np.ufunc, into: Array, of: Array, rows: Array) -> None:
    """As `how.at`, for an `of` from `number_groups`."""
    function = _folds().get((how, rows.dtype))
    if function is None or len(rows) != len(of) or not len(rows):
        how.at(into, of, rows)
        return
    rows = np.ascontiguousarray(rows)
    function(address(rows), address(of), len(of), rows.size // len(of), address(into))


def cut_keys(data: bytes, leaf_sizes: Array, key_sizes: Array, width: int) -> Array:
    (leaf_sizes, key_sizes), addresses = _words([leaf_sizes, key_sizes])
    keys = np.zeros((len(leaf_sizes), width), "u1")
    _library().cut_keys(data, addresses[0], addresses[1], len(keys), address(keys))
    return keys


def number_keys(
    keys: Array, firsts: Array, seeds: Array, slots: Array, held: Array, size: int, limit: int
) -> tuple[Array, int]:
    """The number of each key, and how many are then held."""
    keys, numbers = np.ascontiguousarray(keys), np.empty(len(keys), "i8")
    size = _library().number_keys(
        *(address(keys), len(keys), address(firsts), address(seeds)),
        *(address(slots), len(slots) - 1, address(held), size, limit, address(numbers)),
    )
    return numbers, size


def follow_exits(columns: Sequence[Array], last: Array, memory: int, remember: bool) -> Array:
    columns, addresses = _words(columns)
    usual, members = np.empty(len(columns[0]), "i8"), last.shape[1] - 1
    _library().follow_exits(
        addresses, len(usual), address(last), members, memory, remember, address(usual)
    )
    return usual


def _gathered(
    function: Callable[..., int], parts: Sequence[Array], words: int
) -> tuple[Array, int]:
    """Calls one that sorts the records of all the parts into one array, with so many words of
    scratch for each."""
    sizes = np.fromiter(map(len, parts), "i8", len(parts))
    whole = np.empty(size := int(sizes.sum()), parts[0].dtype)
    items, addresses = np.empty(words * size, "i8"), (c_void_p * len(parts))(*map(address, parts))
    return whole, function(addresses, address(sizes), len(parts), address(items), address(whole))


def sum_rows(parts: Sequence[Array]) -> Array:
    rows, count = _gathered(_library().sum_rows, parts, 4)
    return rows[:count]


def count_cells(rows: Array, before: int) -> int:
    return int(_library().count_cells(address(rows), len(rows), before))


def balance_rows(rows: Array, down: Array, before: int, columns: Sequence[Array]) -> Array:
    """Fills the columns, which have room for `count_cells`. Gives the cell of each row."""
    of, addresses = np.empty(len(rows), "i8"), (c_void_p * len(columns))(*map(address, columns))
    _library().balance_rows(address(rows), address(down), len(rows), before, addresses, address(of))
    return of


def order_samples(parts: Sequence[Array]) -> Array:
    """All these SAMPLEs, by path and time."""
    return _gathered(_library().order_samples, parts, 6)[0]


def match_samples(a: Array, b: Array, reach_ns: int) -> tuple[Array, Array]:
    """For each SAMPLE of `a` the index of the same packet in `b`, and the reverse."""
    bits = (2 * len(b) + 1).bit_length()
    scratch = np.empty((1 << bits) + len(b), "i4")
    of_a, of_b = np.empty(len(a), "i4"), np.empty(len(b), "i4")
    _library().match_samples(
        *(address(a), len(a), address(b), len(b), reach_ns),
        *(SEED, bits, address(scratch), address(of_a), address(of_b)),
    )
    return of_a, of_b


def find_markers(samples: Array, rule: str) -> tuple[Array, Array]:
    """For SAMPLEs sorted by path and time: the index of each one's marker, and its score."""
    scratch = np.empty(2 * len(samples), "i4")
    markers, scores = np.empty(len(samples), "i4"), np.empty(len(samples), "i8")
    _library().find_markers(
        *(address(samples), len(samples), rule == "threshold"),
        *(address(scratch), address(markers), address(scores)),
    )
    return markers, scores


def migrate(a: Array, a_before: int, b: Array, b_before: int) -> tuple[Array, Array, int]:
    """From two windows around one cut: the short ids before it at A alone, those before it at B
    alone, and a bit for each window whose middle holds a packet that the other window lacks."""
    room = len(a) + len(b)
    bits = (room + room // 2).bit_length()
    table, moved, counts = np.empty(4 << bits, "i4"), np.empty(room, "u4"), _TwoCounts()
    intruders = _library().migrate(
        *(address(a), a_before, len(a) - a_before - 1),
        *(address(b), b_before, len(b) - b_before - 1),
        *(SEED, bits, address(table), address(moved), room, counts),
    )
    return moved[: counts[0]], moved[room - counts[1] :], intruders
