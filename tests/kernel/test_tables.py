"""Prefix lookup in the kernel, against a plain search."""

import random
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from support.kernel import IN, OUT, Watched, rows
from support.packets import UDP, code, ethernet, ipv4, ipv6, udp, write_pcap
from support.reading import read_records
from vpm.capture.kernel import prepare_table
from vpm.capture.prefixes import load_table
from vpm.capture.table import PrefixTable
from vpm.lab.bench.rig import Rig
from vpm.lab.traffic import Sender, send, sink, steady
from vpm.protocol.records import FixedLengths, TableSwap

pytestmark = pytest.mark.kernel


def frame(source, destination):
    build = ipv4 if source.version == 4 else ipv6
    return ethernet(build(UDP, udp(), ends=(source, destination)))


def named(table, codes):
    for address, _, length_code in table.describe(codes).tolist():
        packed = bytes(address)
        yield ip_network(
            (packed[:4], length_code) if length_code < 64 else (packed, length_code - 64)
        )


@pytest.mark.parametrize("root", ["198.18.0.0/15", "2001:db8::/32"])
def test_the_longest_prefix_wins_at_every_length(root):
    chance, root = random.Random(1), ip_network(root)
    networks = {root}
    for _ in range(12):
        inside = root[chance.randrange(root.num_addresses)]
        lengths = chance.sample(range(root.prefixlen, root.max_prefixlen + 1), 8)
        networks |= {ip_network((inside, n), strict=False) for n in [*lengths, root.max_prefixlen]}
    ends = [end for n in sorted(networks) for end in (n[0] - 1, n[0], n[-1], n[-1] + 1)]
    default = root.supernet(new_prefix=0)
    longest = [
        max((n for n in networks if end in n), key=lambda n: n.prefixlen, default=default)
        for end in ends
    ]
    table = PrefixTable.of(networks)
    with Rig(table) as rig:
        for pair in zip(ends, reversed(ends), strict=True):
            rig.xdp.run(frame(*pair))
            rig.tap.run(frame(*pair))
        records = rig.records()
    assert rows(records[::2]) == rows(records[1::2])
    assert list(named(table, records["src"][::2])) == longest
    assert list(named(table, records["dst"][::2])) == longest[::-1]


@pytest.mark.parametrize("whole", ["0.0.0.0/0", "::/0"])
def test_prefixes_of_every_length_at_both_ends_of_the_address_space(whole):
    whole = ip_network(whole)
    lengths = range(1, whole.max_prefixlen + 1)
    nested = [ip_network((whole[end], n), strict=False) for end in (0, -1) for n in lengths]
    ends = [end for network in nested for end in (network[0], network[-1])]
    for networks in nested, nested[::3], nested[-9:-8]:
        table = PrefixTable.of(networks)
        with Rig(table) as rig:
            for end in ends:
                rig.xdp.run(frame(end, end))
            found = list(named(table, rig.records()["dst"]))
        around = ([n for n in (whole, *networks) if end in n] for end in ends)
        assert found == [max(each, key=lambda n: n.prefixlen) for each in around]


def test_kernel_and_reader_agree_under_a_full_table(data, tmp_path):
    table = load_table(data / "prefixes" / "ipasn6_20151101.dat.gz")
    chance = random.Random(2)
    ends = [ip_address(chance.getrandbits(32)) for _ in range(10_000)]
    for network in named(table, table.codes[::32]):
        ends.append(network[chance.randrange(network.num_addresses)])
    frames = [frame(end, end) for end in ends]
    with Rig(table) as rig:
        for each in frames:
            rig.xdp.run(each)
        seen = rows(rig.records())
    assert seen == rows(read_records(write_pcap(tmp_path / "all.pcap", frames), table))
    assert len({src for _, src, _ in seen}) > 15_000


@pytest.mark.parametrize("ingress", ["xdp", "tap"])
def test_swapping_tables_under_traffic_loses_no_packet(pair, ingress):
    a, b = pair
    sink(b)
    hops = {OUT: Watched(a, "e"), IN: Watched(b, "e", ingress=ingress)}
    prefixes = ["198.18.0.0/16", "198.18.0.0/30", "198.18.0.0/24"]
    tables = [PrefixTable.of([ip_network(prefix)]) for prefix in prefixes[:2]] + [FixedLengths()]
    sender = Sender(a, "198.18.0.2", steady(3_000_000, 5000))
    for table in tables:
        prepared = prepare_table(table)
        for direction, hop in hops.items():
            hop.source.swap_table(prepared)
            hop.wait_for(hop.catch_up().total(direction) + 100, direction)
    sent = len(sender.stop())
    for direction, hop in hops.items():
        records = hop.wait_for(sent, direction).finish().records(direction)
        assert len(records) == sent
        assert [swap.table for swap in hop.others] == tables
        for swap, prefix in zip(hop.of(TableSwap), prefixes, strict=True):
            assert records["dst"][records["time_ns"] > swap.time_ns][50] == code(prefix)
    assert hops[OUT].digests(OUT) == hops[IN].digests(IN)


@pytest.mark.kernel
def test_the_tap_attaches_and_swaps_where_a_socket_may_hold_only_a_small_filter(pair):
    a, b = pair
    sink(b)
    # Kernels that have one limit for all namespaces default to 20 KiB, which is small enough.
    if a.call(Path("/proc/sys/net/core/optmem_max").exists):
        a.sysctl("core/optmem_max", 4096)
    hop = Watched(a, "e")
    send(a, ["198.18.0.2"], 100, 5000)
    hop.source.swap_table(prepare_table(PrefixTable.of([ip_network("198.18.0.0/16")])))
    send(a, ["198.18.0.2"], 50, 5000)
    paths = sorted(hop.wait_for(150, OUT).finish().records(OUT)["dst"].tolist())
    assert paths == [code("198.18.0.0/16")] * 50 + [code("198.18.0.0/24")] * 100
