"""`--prefixes fib` on a real kernel's table, quiet and changing."""

import random
import subprocess
from ipaddress import ip_network

import pytest
from vpm.capture.prefixes import fib
from vpm.lab.netns import Lab
from vpm.protocol.errors import InputError

pytestmark = pytest.mark.kernel


@pytest.fixture
def node():
    with Lab() as lab:
        yield lab.node("fib", ipv6=True)


def change(node, verb, routes):
    lines = "".join(f"route {verb} blackhole {route}\n" for route in routes)
    node.run("ip", "-batch", "-", stdin=lines)


def read(node):
    found = set()
    for size, rows in zip((4, 16), node.call(fib.read_fib).arrays(), strict=True):
        found |= {ip_network((row[:size], row[16])) for row in map(bytes, rows)}
    return found


def nested(within, count, seed=1):
    """Prefixes of many lengths, which often hold each other and often share an address."""
    within, chance, found = ip_network(within), random.Random(seed), set()
    while len(found) < count:
        host = within[chance.getrandbits(16) << within.max_prefixlen - within.prefixlen - 16]
        length = within.prefixlen + 16 - min(chance.randrange(17) for _ in range(3))
        found.add(ip_network((host, length), strict=False))
    return found


def between_datagrams(monkeypatch, action):
    """Has `action` change the table at the worst moments. The kernel's answers are its own."""
    dump = fib._dump

    def interrupted(*arguments):
        for messages in dump(*arguments):
            action()
            yield messages

    monkeypatch.setattr(fib, "_dump", interrupted)


def test_stable_routes_are_all_there_while_others_come_and_go(node, save):
    stable = nested("2001:db8:8000::/33", 6000) | nested("198.19.0.0/16", 1000)
    passing = nested("2001:db8::/33", 300)
    change(node, "add", stable)
    cycle = [f"route {verb} blackhole {route}\n" for verb in ("add", "del") for route in passing]
    script = f"for n in $(seq 2000); do ip -batch {save(''.join(cycle * 5))}; echo; done"
    churn = node.start("sh", "-c", script, stdout=subprocess.PIPE)
    churn.stdout.readline()
    for _ in range(5):
        assert read(node) - passing == stable
    assert churn.poll() is None


@pytest.mark.parametrize(("count", "withdrawn"), [(3000, 40), (100, 250)], ids=["slow", "fast"])
def test_withdrawals_at_every_seam_hide_no_route(node, monkeypatch, count, withdrawn):
    stable = nested("2001:db8:8000::/33", count)
    passing = sorted(nested("2001:db8::/33", 2000), reverse=True)
    change(node, "add", [*stable, *passing])
    gone = set(passing)

    def withdraw():
        # It takes a new route to make the kernel lose its place.
        if routes := [passing.pop() for _ in passing[:withdrawn]]:
            change(node, "del", routes)
            change(node, "add", routes[:1])

    between_datagrams(monkeypatch, withdraw)
    assert read(node) - gone == stable


def test_ipv4_routes_that_share_an_address_with_withdrawn_ones(node, monkeypatch):
    """The kernel finds its place by address, but counts among the routes that share one."""
    stable = {ip_network(f"198.18.{n}.0/24") for n in range(3)}
    passing = [f"198.18.{n}.0/25 metric {metric}" for n in range(3) for metric in range(1, 700)]
    change(node, "add", [*stable, *passing])

    def withdraw():
        for n in range(3):
            left = [route for route in passing if route.startswith(f"198.18.{n}.")][:350]
            change(node, "del", left)
            passing[:] = [route for route in passing if route not in left]

    between_datagrams(monkeypatch, withdraw)
    assert {route for route in read(node) if route.prefixlen == 24} == stable


@pytest.mark.parametrize("within", ["198.18.0.0/16", "2001:db8::/32"])
def test_the_kernel_dumps_in_the_order_that_the_reader_expects(node, monkeypatch, within):
    routes = nested(within, 2000) | {ip_network("0.0.0.0/0" if "." in within else "::/0")}
    sourced = [f"{route} from 2001:db8::/64" for route in sorted(routes)[1::7] if ":" in within]
    change(node, "add", [*routes, *sourced])
    dump, orders = fib._dump, []

    def watched(netlink, family, size):
        datagrams = list(dump(netlink, family, size))
        orders.append([fib._place(family, each) for messages in datagrams for each in messages])
        return datagrams

    monkeypatch.setattr(fib, "_dump", watched)
    assert read(node) == routes
    assert max(map(len, orders)) == len(routes) + len(sourced)
    assert all(order == sorted(order) for order in orders)


def test_an_empty_table(node):
    assert read(node) == set()


def test_a_table_that_cannot_be_read_whole_is_refused(node, monkeypatch):
    change(node, "add", nested("2001:db8::/32", 1000))
    monkeypatch.setattr(fib, "_DATAGRAM_BYTES", fib._DATAGRAM_BYTES[:1])
    with pytest.raises(InputError, match="changes too fast to read; try again"):
        read(node)
