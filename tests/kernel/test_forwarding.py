"""The agent leaves the driver alone."""

import fcntl
import logging
import struct
from ipaddress import ip_network

import pytest
from support.kernel import Watched
from vpm.capture.table import PrefixTable
from vpm.lab.traffic import send, sink
from vpm.services.doctor.machine import check_interface

pytestmark = pytest.mark.kernel

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 2, 0x1000


@pytest.fixture
def node(lab):
    """Has "t", whose driver offers native XDP and is not among the harmless."""
    node = lab.node("a")
    with node.inside(), open("/dev/net/tun", "r+b", buffering=0) as device:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"t", IFF_TAP | IFF_NO_PI))
        node.ip("link", "set", "dev", "t", "up")
        yield node


def test_auto_spares_the_driver_says_so_once_and_calls_it_no_fault(node, caplog):
    caplog.set_level(logging.INFO)
    hop = Watched(node, "t")
    node.ip("link", "set", "dev", "t", "mtu", 9000)
    counters = hop.catch_up().source.counters()
    assert (counters.mode, counters.fallback) == ("tap", None)
    assert "xdp" not in node.link("t")
    [said] = caplog.records
    assert said.levelno == logging.INFO
    assert "its driver, tun," in said.message
    assert "--ingress xdp" in said.message


def test_xdp_can_be_chosen_all_the_same(node):
    assert Watched(node, "t", ingress="xdp").source.counters().mode == "xdp"
    assert "xdp" in node.link("t")


def test_doctor_says_beforehand_what_xdp_would_do(node):
    with node.inside():
        [check] = [check for check in check_interface("t", None) if check.name == "XDP mode"]
    assert check.state == "ok"
    assert "before you give --ingress xdp, know that its driver, tun," in check.detail


def test_a_new_table_leaves_the_drivers_program_in_place(pair):
    a, b = pair
    sink(b)
    right = Watched(b, "e", ingress="xdp")
    held = b.link("e")["xdp"]
    right.source.swap_table(PrefixTable.of([ip_network("198.18.0.0/15")]))
    assert b.link("e")["xdp"] == held
    right.wait_for(send(a, "198.18.0.2", 10))
    assert set(right.records()["dst"] >> 56) == {15}
