"""The ways by which a packet that a HOP has counted in can leave without being counted out."""

from collections import defaultdict
from collections.abc import Mapping, Set

from vpm.capture.kernel.layout import Hears
from vpm.capture.kernel.links import IPVLANS, LOOPBACK_INDEX, MACVLANS, Link
from vpm.capture.kernel.stack import BUNDLES, Filter, Stack

# What these send stays in the machine, is discarded, or goes on to another device.
_NO_OUTLETS = ("ifb", "dummy", "vrf")
# These hand their packets to the devices below them as they are.
_TRANSPARENT = ("vlan", "bridge", *BUNDLES, *MACVLANS, *IPVLANS)
# A HOP on another device may have counted what these receive, and no link between them shows it.
_FED_UNSEEN = ("ppp", "openvswitch")


class Exits:
    """Sorts the devices, given those that have HOPs. Devices are known by their indexes."""

    def __init__(self, links: Mapping[int, Link], named: Set[int]) -> None:
        self._links = links
        self._lower: dict[int, set[int]] = {index: set() for index in links}
        self._upper: dict[int, set[int]] = defaultdict(set)
        for index, link in links.items():
            for lower in {link.lower or 0, link.conduit or 0} & links.keys():
                self._join(index, lower)
            if (master := links.get(link.master or 0)) and master.kind != "vrf":
                self._join(master.index, index)
        counted: dict[int, set[Filter]] = defaultdict(set)
        entrances = set(named)
        for index in named:
            stack = Stack(links[index], links)
            for site in stack.outlets():
                if site.filter.hears == Hears.EGRESS:
                    counted[site.index].add(site.filter)
            if (inlet := stack.inlet()).filter.takes_all:
                entrances.add(inlet.index)

        whole = {index for index in counted if any(each.takes_all for each in counted[index])}
        covered, below = self._wholly_above(whole | named), _reach(named, self._lower)
        entered = _reach(entrances, self._upper)
        # What these send has passed a HOP's tap or has not, and nothing in a packet tells which.
        mixed = _reach(set(counted), self._lower) - counted.keys() - covered
        switching = {index for index in covered | below if _switches(links[index])} - named - whole
        others = {index for index in links if links[index].kind not in _NO_OUTLETS}
        others -= covered | below | {LOOPBACK_INDEX}

        # Devices that no HOP sees.
        self.outlets = others
        # Devices of which HOPs count only some frames, and which those are.
        self.trunks = {i: counted[i] for i in counted.keys() - self._wholly_above(whole)}
        # Devices on which listening would tell nothing.
        self.hidden = [links[index] for index in sorted(mixed | switching)]
        # Devices that a packet may cross between a HOP and the routing table.
        self.inlets = [links[index] for index in sorted(entered | below)]
        # Devices whose incoming packets no HOP has counted.
        self.strangers = {i for i in others - entered if links[i].kind not in _FED_UNSEEN}

    def name(self, index: int) -> str:
        """What a HOP would be put on, to count all that the device sends."""
        master = self._links.get(self._links[index].master or 0)
        bundled = master and master.kind in BUNDLES and index in self.trunks
        return (master if master and bundled else self._links[index]).name

    def above(self, index: int) -> set[int]:
        return _reach({index}, self._upper) - {index}

    def _join(self, upper: int, lower: int) -> None:
        self._lower[upper].add(lower)
        self._upper[lower].add(upper)

    def _wholly_above(self, indexes: Set[int]) -> set[int]:
        found = set(indexes)
        while more := {
            index
            for index, lower in self._lower.items()
            if index not in found and lower and lower <= found
            if self._links[index].kind in _TRANSPARENT
        }:
            found |= more
        return found


def _switches(link: Link) -> bool:
    """Whether it may hand a packet to a sibling in another namespace, past the device below."""
    return link.kind in IPVLANS or (link.kind in MACVLANS and link.mode == "bridge")


def _reach(start: Set[int], steps: Mapping[int, Set[int]]) -> set[int]:
    found, level = set(start), set(start)
    while level := {each for index in level for each in steps[index]} - found:
        found |= level
    return found
