"""What the tracepoint's programs must know of the running kernel, from its BTF, through libbpf."""

import ctypes
import errno
from collections.abc import Iterator
from contextlib import closing
from ctypes import POINTER, c_char_p, c_int32, c_uint32, c_void_p
from functools import cache
from typing import NamedTuple

from vpm.capture.kernel.layout import Symbol

_STRUCT, _UNION, _TYPEDEF, _FUNCTION = 4, 5, 8, 12
# A type is three words: name, kind and count, size. So is each member after it: name, type, place.
_WORDS = 3

_NUMBERS = {
    Symbol.CAST: ("bpf_rdonly_cast", _FUNCTION),
    Symbol.OPEN_SKB: ("bpf_dynptr_from_skb", _FUNCTION),
    Symbol.BYTES_TYPE: ("sockaddr_un", _STRUCT),
    Symbol.SHARED_TYPE: ("skb_shared_info", _STRUCT),
}
# Each with the bytes that the programs read there.
_FIELDS = {
    Symbol.SHARED_GSO_SIZE: ("skb_shared_info", "gso_size", 2),
    Symbol.SHARED_GSO_SEGS: ("skb_shared_info", "gso_segs", 2),
    Symbol.SKB_LEN: ("sk_buff", "len", 4),
    Symbol.SKB_DATA_LEN: ("sk_buff", "data_len", 4),
    Symbol.SKB_PROTOCOL: ("sk_buff", "protocol", 2),
    Symbol.SKB_IIF: ("sk_buff", "skb_iif", 4),
    Symbol.SKB_HEAD: ("sk_buff", "head", 8),
    Symbol.SKB_END: ("sk_buff", "end", 4),
    Symbol.SKB_DATA: ("sk_buff", "data", 8),
    Symbol.SKB_DEVICE: ("sk_buff", "dev", 8),
    Symbol.DEVICE_INDEX: ("net_device", "ifindex", 4),
    Symbol.DEVICE_NET: ("net_device", "nd_net", 8),
    Symbol.NET_COOKIE: ("net", "net_cookie", 8),
}


class Kernel(NamedTuple):
    tracepoint: int
    symbols: dict[int, int]


class _Types:
    def __init__(self) -> None:
        self._library = library = ctypes.CDLL("libbpf.so.1")
        for function, result, arguments in (
            (library.libbpf_set_print, c_void_p, (c_void_p,)),
            (library.btf__parse_raw, c_void_p, (c_char_p,)),
            (library.btf__free, None, (c_void_p,)),
            (library.btf__find_by_name_kind, c_int32, (c_void_p, c_char_p, c_uint32)),
            (library.btf__type_by_id, POINTER(c_uint32), (c_void_p, c_uint32)),
            (library.btf__name_by_offset, c_char_p, (c_void_p, c_uint32)),
            (library.btf__resolve_size, ctypes.c_int64, (c_void_p, c_uint32)),
        ):
            function.restype, function.argtypes = result, arguments
        library.libbpf_set_print(None)
        self._handle = library.btf__parse_raw(b"/sys/kernel/btf/vmlinux")
        if not self._handle:
            raise OSError(errno.ENOENT, "libbpf cannot read /sys/kernel/btf/vmlinux")

    def close(self) -> None:
        self._library.btf__free(self._handle)

    def number(self, name: str, kind: int) -> int:
        number = int(self._library.btf__find_by_name_kind(self._handle, name.encode(), kind))
        if number <= 0:
            raise OSError(errno.ENOENT, f"the kernel has no {name}")
        return number

    def place(self, structure: str, field: str, size: int) -> int:
        for name, bytes_, place in self._fields(self.number(structure, _STRUCT)):
            if (name, bytes_) == (field, size):
                return place
        raise OSError(errno.ENOENT, f"the kernel's {structure} has no {field} of {size} bytes")

    def _fields(self, number: int) -> Iterator[tuple[str, int, int]]:
        """Names, sizes and places, also within nameless members. Bit fields are left out."""
        words = self._library.btf__type_by_id(self._handle, number)
        if words[1] >> 24 & 0x1F not in (_STRUCT, _UNION):
            return
        for member in range(1, 1 + (words[1] & 0xFFFF)):
            name_at, inner, bits = words[_WORDS * member : _WORDS * (member + 1)]
            if bits >> 24 or bits % 8:
                continue
            if name := self._library.btf__name_by_offset(self._handle, name_at):
                yield name.decode(), self._library.btf__resolve_size(self._handle, inner), bits // 8
            else:
                for field, size, place in self._fields(inner):
                    yield field, size, bits // 8 + place


@cache
def running_kernel() -> Kernel:
    """Raises OSError."""
    with closing(_Types()) as types:
        symbols: dict[int, int] = {key: types.number(*name) for key, name in _NUMBERS.items()}
        symbols |= {key: types.place(*field) for key, field in _FIELDS.items()}
        return Kernel(types.number("btf_trace_net_dev_start_xmit", _TYPEDEF), symbols)
