"""The unicast prefixes of an MRT RIB dump (RFC 6396, and RFC 8050 for add-path).

Each record names its prefix first, so the routes and their attributes are stepped over unread.
Only for origins is the first route read.
"""

import struct
from collections.abc import Iterator

from vpm.capture.prefixes.origins import OriginRoutes
from vpm.capture.prefixes.routes import Routes
from vpm.capture.stream import Stream
from vpm.protocol.errors import InputError
from vpm.text.files import encoding_of

_HEADER = struct.Struct(">4xHHI")
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 12, 13, 16, 17
_TYPES = {11, _TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET, 32, 33, 48, 49}
_BGP4MP_ENTRY = 2
_BITS_OF_FAMILY = {1: 32, 2: 128}
_BITS_OF_RIB = {2: 32, 4: 128, 8: 32, 10: 128}
_RIB_GENERIC, _RIB_GENERIC_ADDPATH = 6, 12
_PATH_ID_BYTES = 4
_UNICAST = 1
_MAX_RECORD_BYTES = 16 << 20
_READ_BYTES = 1 << 20

# An address, a length, and the bits of the family.
Prefix = tuple[bytes, int, int]


def is_mrt(start: bytes) -> bool:
    # UTF-16 has zeros in the same places as a header.
    binary = len(start) >= _HEADER.size and encoding_of(start) == "utf-8-sig"
    return binary and _HEADER.unpack_from(start)[0] in _TYPES


def _records(stream: Stream, data: bytes) -> Iterator[tuple[int, int, bytes, int]]:
    """Each record's type, subtype, body and place in the file."""
    passed = 0
    while True:
        at, held = 0, len(data)
        while at + _HEADER.size <= held:
            kind, subtype, size = _HEADER.unpack_from(data, at)
            if kind not in _TYPES or size > _MAX_RECORD_BYTES:
                stream.fault = f"it is damaged at byte {passed + at:,}"
                return
            end = at + _HEADER.size + size
            if end > held:
                break
            yield kind, subtype, data[end - size : end], passed + at
            at = end
        more = stream.read(_READ_BYTES)
        if not more:
            if at < held:
                stream.fault = stream.fault or "it ends inside a record"
            # The prefix of a record that broke off is most likely whole.
            if at + _HEADER.size < held:
                yield kind, subtype, data[at + _HEADER.size :], passed + at
            return
        data, passed = data[at:] + more, passed + at


def _packed(body: bytes, at: int, bits: int) -> Prefix | None:
    """A length, just enough bytes of address, and two bytes that count what follows."""
    length = body[at]
    end = at + 1 + (length + 7) // 8
    return (body[at + 1 : end], length, bits) if body[end] | body[end + 1] else None


def _fills(body: bytes, at: int, entry_bytes: int) -> bool:
    """Whether a prefix at this place, and the entries after it, end where the record does."""
    try:
        at += 3 + (body[at] + 7) // 8
        for _ in range(body[at - 2] << 8 | body[at - 1]):
            at += entry_bytes + (body[at + entry_bytes - 2] << 8 | body[at + entry_bytes - 1])
    except IndexError:
        return False
    return at == len(body)


def _generic_addpath(body: bytes, bits: int) -> Prefix | None:
    """RFC 8050 puts one path id before the prefix. GoBGP and OpenBGPD put one in each entry."""
    if _fills(body, 7 + _PATH_ID_BYTES, 8):
        return _packed(body, 7 + _PATH_ID_BYTES, bits)
    if _fills(body, 7, 8 + _PATH_ID_BYTES):
        return _packed(body, 7, bits)
    raise IndexError


def _prefix(kind: int, subtype: int, body: bytes) -> Prefix | None:
    if kind == _TABLE_DUMP_V2:
        if subtype in _BITS_OF_RIB:
            return _packed(body, 4, _BITS_OF_RIB[subtype])
        generic = subtype in (_RIB_GENERIC, _RIB_GENERIC_ADDPATH)
        if generic and body[6] == _UNICAST and not body[4] and body[5] in _BITS_OF_FAMILY:
            bits = _BITS_OF_FAMILY[body[5]]
            if subtype == _RIB_GENERIC:
                return _packed(body, 7, bits)
            return _generic_addpath(body, bits)
    elif kind == _TABLE_DUMP and subtype in _BITS_OF_FAMILY:
        end = 4 + _BITS_OF_FAMILY[subtype] // 8
        return body[4:end], body[end], _BITS_OF_FAMILY[subtype]
    elif kind == _BGP4MP and subtype == _BGP4MP_ENTRY and body[7] in _BITS_OF_FAMILY:
        # OpenBGPD's table-mp: the peers' addresses, then the family and a next hop.
        at = 16 + _BITS_OF_FAMILY[body[7]] // 4
        if body[at + 1] in _BITS_OF_FAMILY and body[at + 2] == _UNICAST:
            return _packed(body, at + 4 + body[at + 3], _BITS_OF_FAMILY[body[at + 1]])
    return None


def _first_attributes(kind: int, subtype: int, body: bytes, prefix: Prefix) -> bytes:
    """Those of a record's first route. Where writers disagree on the layout, there are none."""
    size = len(prefix[0])
    if kind == _TABLE_DUMP:
        at = 12 + 2 * size
    elif kind == _TABLE_DUMP_V2 and subtype != _RIB_GENERIC_ADDPATH:
        at = (16 if subtype == _RIB_GENERIC else 13) + size
        at += _PATH_ID_BYTES * (subtype > _RIB_GENERIC)
    else:
        return b""
    return body[at + 2 : at + 2 + int.from_bytes(body[at : at + 2])]


def read_mrt(stream: Stream, start: bytes, routes: Routes) -> None:
    last = None
    for kind, subtype, body, place in _records(stream, start):
        if last is None and kind in (_BGP4MP, _BGP4MP_ET) and subtype != _BGP4MP_ENTRY:
            raise InputError(
                f"{stream.name} holds BGP updates, not a table; use a RIB dump (rib.* or bview.*)"
            )
        try:
            prefix = _prefix(kind, subtype, body)
            sound = prefix is None or prefix[1] <= prefix[2]
        except IndexError:
            sound = False
        if not sound:
            stream.fault = stream.fault or f"it is damaged at byte {place:,}"
            return
        # The older formats repeat a prefix for each peer.
        if prefix and prefix != last:
            routes.add(*prefix)
            last = prefix
            if isinstance(routes, OriginRoutes):
                as_bytes = 2 if kind == _TABLE_DUMP else 4
                routes.attributes(_first_attributes(kind, subtype, body, prefix), as_bytes)
