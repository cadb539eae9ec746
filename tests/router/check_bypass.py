"""What the agent learns of forwarding by the devices under a real VLAN, bond or ipvlan."""

from contextlib import closing

import pytest
from router.check_counting import deliver
from support.kernel import Watched, heard
from vpm.capture.kernel import BypassWatch


@pytest.mark.parametrize("router", ["vlan-on-card", "vlan-on-bond"], indirect=True)
def test_a_trunk_with_no_address_is_heard_and_its_hops_vlan_is_not(router):
    router.east.address(router.trunk, "198.19.3.1/24")
    router.node.ip("route", "add", "198.19.3.1/32", "dev", router.trunk)
    router.node.neighbour(router.trunk, "198.19.3.1", router.east.mac(router.trunk))
    with closing(router.node.call(BypassWatch, {"inlet", router.outlet})) as watcher:
        Watched(router.node, router.outlet, bypasses=watcher)
        deliver(router, 20)
        assert heard(watcher) == []
        deliver(router, 1, ["198.19.3.1"])
        assert heard(watcher) == [router.trunk]


def test_an_ipvlan_and_its_card_are_vouched_for_only_if_both_have_hops(router):
    router.node.ip("link", "add", "link", "port1", "name", "upper", "up", "type", "ipvlan")
    for watched, said in ({"upper"}, None), ({"port1"}, None), ({"port1", "upper"}, []):
        with closing(router.node.call(BypassWatch, {"inlet", *watched})) as watcher:
            deliver(router, 5)
            assert heard(watcher) == said
