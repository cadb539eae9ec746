"""Which paths a partial disclosure speaks for."""

from collections import defaultdict
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network

from vpm.protocol.batch import Scope
from vpm.protocol.receipts import PathKey

# The IP version, the address and the length.
_Prefix = tuple[int, int, int]


@lru_cache(1 << 16)
def _parse(text: str) -> _Prefix:
    try:
        network: IPv4Network | IPv6Network = ip_network(text)
    except ValueError:
        return 0, 0, 0
    return network.version, int(network.network_address), network.prefixlen


def _top(prefix: _Prefix, length: int) -> int:
    return prefix[1] >> (32 if prefix[0] == 4 else 128) - length


class ScopeIndex:
    """Built on first use: most scopes are never asked about."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._by_lengths: defaultdict[tuple[int, int, int], set[tuple[int, int]]] | None = None

    def __contains__(self, path: PathKey) -> bool:
        if self._by_lengths is None:
            self._by_lengths = defaultdict(set)
            for pair in self.scope:
                src, dst = map(_parse, pair)
                if src[0] == dst[0] != 0:
                    tops = _top(src, src[2]), _top(dst, dst[2])
                    self._by_lengths[src[0], src[2], dst[2]].add(tops)
        src, dst = _parse(path.src), _parse(path.dst)
        return any(
            version == src[0] == dst[0]
            and src_length <= src[2]
            and dst_length <= dst[2]
            and (_top(src, src_length), _top(dst, dst_length)) in tops
            for (version, src_length, dst_length), tops in self._by_lengths.items()
        )
