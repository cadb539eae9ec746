"""The table's arrays against a plain longest-prefix match."""

import gzip
import random
from ipaddress import IPv4Network, IPv6Network, collapse_addresses, ip_address, ip_network

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.capture_files import START, frames, pcap, udp6
from support.reading import read_records
from vpm.capture.prefixes import load_table
from vpm.capture.table import LONGER_INSIDE, PrefixTable
from vpm.protocol.receipts import prefix_text
from vpm.protocol.records import OVERFLOW_CODE

KINDS = {32: IPv4Network, 128: IPv6Network}
[FRAME] = frames(1)


def table_of(*texts, previous=None):
    return PrefixTable.of(map(ip_network, texts), previous)


def known(networks):
    return {(n.max_prefixlen, int(n.network_address), n.prefixlen) for n in networks}


def longest(prefixes, address):
    bits = address.max_prefixlen
    for length in range(bits, -1, -1):
        start = int(address) >> bits - length << bits - length
        if (bits, start, length) in prefixes or not length:
            return KINDS[bits]((start, length))
    raise AssertionError


def names(table, codes):
    return [ip_network(prefix_text(prefix)) for prefix in table.describe(codes)]


def classified(table, addresses, path):
    """The prefixes that the file reader gives the addresses."""
    both = [a.packed for a in addresses]
    packets = [udp6(a, a) if len(a) == 16 else FRAME[:26] + a + a + FRAME[34:] for a in both]
    path.write_bytes(pcap((START, packet) for packet in packets))
    records = read_records(path, table)
    assert np.array_equal(records["src"], records["dst"])
    return names(table, records["src"])


@st.composite
def nested(draw):
    """Networks that often hold and touch each other, also at both ends of the address space."""
    bits = draw(st.sampled_from([32, 128]))
    top = (1 << bits) - 1
    base = draw(st.sampled_from([0, top, top // 3, top >> 1]))
    flipped = base ^ draw(st.integers(0, 3)) << draw(st.integers(0, bits - 2))
    return KINDS[bits]((flipped, draw(st.integers(0, bits))), strict=False)


def edges(networks):
    for n in networks:
        first, last = int(n.network_address), int(n.broadcast_address)
        for value in (first - 1, first, last, last + 1):
            yield ip_address((value % (1 << n.max_prefixlen)).to_bytes(n.max_prefixlen // 8))


@given(st.lists(nested(), min_size=1, max_size=25))
def test_the_longest_prefix_wins(tmp_path_factory, networks):
    table, addresses = PrefixTable.of(networks), list(edges(networks))
    expected = [longest(known(networks), address) for address in addresses]
    assert classified(table, addresses, tmp_path_factory.getbasetemp() / "lookups") == expected

    lengths = table.ipv4_lengths()
    for address, network in zip(addresses, expected, strict=True):
        if address.version == 4:
            block = ip_network((int(address) >> 8 << 8, 24))
            longer = any(
                n.version == 4 and n.prefixlen > 24 and n.overlaps(block) for n in networks
            )
            assert lengths[int(address) >> 8] == (LONGER_INSIDE if longer else network.prefixlen)


def test_lookups_in_the_full_table(data, tmp_path):
    path = data / "prefixes" / "ipasn6_20151101.dat.gz"
    with gzip.open(path, "rt") as lines:
        texts = [line.split()[0].split("/") for line in lines if line[0] != ";"]
    listed = [(ip_address(address), int(length)) for address, length in texts]
    prefixes = {(a.max_prefixlen, int(a), length) for a, length in listed}
    chance = random.Random(3)
    addresses = [ip_address(chance.getrandbits(32)) for _ in range(70_000)]
    for some in (
        [p for p in listed if p[0].version == 6],
        [p for p in listed if p[1] > 24],
        listed,
    ):
        for address, length in chance.choices(some, k=10_000):
            addresses.append(address + chance.getrandbits(address.max_prefixlen - length))
    found = classified(load_table(path), addresses, tmp_path / "lookups")
    assert found == [longest(prefixes, address) for address in addresses]


def shapes(networks):
    table = PrefixTable.of(networks)
    return dict(zip(names(table, table.codes), table.describe(table.codes)["shape"], strict=True))


def holes(networks, outer):
    inner = [
        n for n in networks if n.version == outer.version and n != outer and n.subnet_of(outer)
    ]
    return list(collapse_addresses(inner))


@given(st.lists(nested(), max_size=15), st.lists(nested(), max_size=3))
def test_shapes_agree_exactly_when_the_addresses_do(networks, more):
    first, second = shapes(networks), shapes(networks + more)
    for outer, shape in first.items():
        assert (shape == 0) == (not holes(networks, outer))
        assert (shape == second[outer]) == (holes(networks, outer) == holes(networks + more, outer))


def test_a_hole_has_one_shape_however_it_is_split():
    outer = ip_network("198.18.0.0/15")
    whole, halves, other = (
        shapes([outer, *map(ip_network, inner)])[outer]
        for inner in (["198.18.0.0/23"], ["198.18.0.0/24", "198.18.1.0/24"], ["198.18.0.0/24"])
    )
    assert whole == halves != other


def test_the_id_depends_only_on_the_prefixes():
    table = table_of("198.18.0.0/15", "2001:db8::/32")
    same = table_of("2001:db8::/32", "0.0.0.0/0", "198.18.0.0/15", "198.18.0.0/15")
    assert table.table_id == same.table_id != table_of("198.18.0.0/16", "2001:db8::/32").table_id


def test_codes_of_the_previous_table_are_still_described():
    old = table_of("2001:db8::/64", "2001:db8::1/128", "198.18.0.0/15", "198.18.0.0/24")
    new = table_of("2001:db8:1::/64", previous=old)
    gone = np.setdiff1d(old.codes, new.codes)
    assert len(gone) == 4
    codes = np.append(gone, np.uint64(OVERFLOW_CODE))
    assert np.array_equal(new.describe(codes), old.describe(codes))
    assert prefix_text(new.describe(codes)[-1]) == "*"


@pytest.mark.parametrize("texts", [(), ("198.18.0.0/15",)])
def test_describing_nothing(texts):
    assert len(table_of(*texts).describe(np.zeros(0, "u8"))) == 0
