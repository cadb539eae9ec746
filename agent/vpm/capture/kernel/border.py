"""The router's addresses, as the maps that bpf/border.h reads."""

import logging
import struct
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from ipaddress import ip_network

import numpy as np

from vpm.capture.kernel.layout import ADDRESS_KEY, BORDER, Merging, Owner, Symbol
from vpm.capture.kernel.programs import Symbols
from vpm.capture.kernel.syscall import NO_PREALLOC, Map, MapType, Memory
from vpm.capture.kernel.watch import Network
from vpm.protocol.records import Array

MOST_ADDRESSES = 1 << 16

_MOST_MACS = 1 << 12
_PAIRS = 1 << 16
_GROUP_BIT, _MAC_BITS = 1, (1 << 48) - 1
# These cover what vpm_is_local looks for.
_LOCAL = ("0.0.0.0/32", "169.254.0.0/16", "224.0.0.0/4", "fe80::/10", "ff00::/8")

_log = logging.getLogger(__name__)


class Border:
    """At first it takes every frame as its own, and no IP address. Raises OSError."""

    def __init__(self) -> None:
        self._known_macs: frozenset[int] = frozenset()
        self._known: dict[Network, Owner] = {}
        with ExitStack() as undo:
            memory = undo.enter_context(Memory("border", BORDER.itemsize))
            trie = (MapType.LPM_TRIE, ADDRESS_KEY.itemsize, 4, MOST_ADDRESSES, NO_PREALLOC)
            self._addresses = undo.enter_context(Map("addresses", *trie))
            hashed = (MapType.HASH, 8, 1, _MOST_MACS, NO_PREALLOC)
            self._macs = undo.enter_context(Map("macs", *hashed))
            self._fields = memory.view().view(BORDER)
            self.set_macs(0, None)
            self._set_pairs()
            self._undo = undo.pop_all()
        self.symbols: Symbols = {
            Symbol.BORDER: memory,
            Symbol.ADDRESSES: self._addresses,
            Symbol.MACS: self._macs,
        }

    def close(self) -> None:
        # A mapping holds a descriptor too.
        self._fields = self._fields.copy()
        self._undo.close()

    def set_merging(self, merging: Merging) -> None:
        self._fields["merging"] = merging

    def set_macs(self, usual: int, macs: frozenset[int] | None) -> None:
        """Arriving unicast frames for any other address are foreign. With None, none is."""
        if macs is None or len(macs) > _MOST_MACS:
            self._fields["mac_masks"] = _GROUP_BIT
            return
        for mac in self._known_macs - macs:
            self._macs.delete(struct.pack("Q", mac))
            self._known_macs -= {mac}
        for mac in macs - self._known_macs:
            self._macs.put(struct.pack("Q", mac), b"\1")
            self._known_macs |= {mac}
        self._fields["mac"] = usual
        self._fields["mac_masks"] = (_MAC_BITS, _GROUP_BIT)

    def set_addresses(self, owners: Mapping[Network, Owner]) -> list[Network]:
        """Returns those that came or went."""
        if len(owners) > MOST_ADDRESSES:
            _log.warning(
                "only %d of the router's addresses are known as its own; "
                "cover them with prefixes in --own-address",
                MOST_ADDRESSES,
            )
            owners = dict(list(owners.items())[:MOST_ADDRESSES])
        gone = [network for network in self._known if network not in owners]
        new = [network for network, owner in owners.items() if self._known.get(network) != owner]
        for network in gone:
            self._addresses.delete(_key(network))
            del self._known[network]
        for network in new:
            self._addresses.put(_key(network), struct.pack("I", owners[network]))
            self._known[network] = owners[network]
        self._set_pairs()
        return gone + new

    def _set_pairs(self) -> None:
        notable = [*map(ip_network, _LOCAL), *self._known]
        self._fields["first_pairs"] = _pairs(notable, first=True)
        self._fields["last_pairs"] = _pairs(self._known, first=False)


def _key(network: Network) -> bytes:
    bits = 8 * ADDRESS_KEY["version"].itemsize + network.prefixlen
    fields = (bits, network.version, network.network_address.packed)
    return np.array(fields, ADDRESS_KEY).tobytes()


def _pairs(networks: Iterable[Network], *, first: bool) -> Array:
    """A bit for each value that the first two bytes, or the last two, take in these networks."""
    taken = np.zeros(_PAIRS, bool)
    for network in networks:
        shift = network.max_prefixlen - 16 if first else 0
        low = int(network.network_address) >> shift & _PAIRS - 1
        taken[low : low + min(_PAIRS, max(1, network.num_addresses >> shift))] = True
    return np.packbits(taken.reshape(256, 256).T, bitorder="little")
