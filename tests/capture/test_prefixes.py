"""Routing tables in each format, against bgpdump and the kernel."""

import bz2
import gzip
import lzma
import struct
import subprocess
from ipaddress import ip_network

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from vpm.capture.prefixes import load_table, routes
from vpm.capture.table import PrefixTable
from vpm.lab.netns import Lab
from vpm.protocol.errors import InputError

TEXTS = ["198.18.0.0/15", "198.18.7.128/25", "2001:db8::/32", "2001:db8:a:b::/64"]
NETWORKS = [ip_network(text) for text in TEXTS]
CLEAN = "\n".join(TEXTS) + "\n"


def table_id(texts):
    return PrefixTable.of(map(ip_network, texts)).table_id


def by_bgpdump(path):
    dump = subprocess.run(["bgpdump", "-qm", path], capture_output=True, text=True, check=True)
    return {line.split("|")[5] for line in dump.stdout.splitlines()}


def record(kind, subtype, body):
    return struct.pack(">IHHI", 1_700_000_000, kind, subtype, len(body)) + body


ORIGIN = b"\x00\x04\x40\x01\x01\x00"
PEERS = record(13, 1, bytes(6) + b"\x00\x01\x02" + bytes(12))


def table_dump(network):
    address = network.network_address.packed
    body = bytes(4) + address + bytes([network.prefixlen, 1]) + bytes(6 + len(address)) + ORIGIN
    return record(12, 1 if network.version == 4 else 2, body)


def rib(network, shift=0, generic=False, entries=1):
    packed = network.network_address.packed[: (network.prefixlen + 7) // 8]
    family = struct.pack(">HB", 1 if network.version == 4 else 2, 1) * generic
    entry = bytes(10 if shift == 6 else 6) + ORIGIN
    body = bytes(4) + family + bytes([network.prefixlen]) + packed + bytes([0, entries])
    return record(13, (6 if generic else network.version - 2) + shift, body + entry * entries)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("openbgpd_rib_table", 21),
        ("bird-mrtdump_rib", 6),
        ("bird6-mrtdump_rib", 5),
        ("quagga_rib", 6),
    ],
)
def test_real_dumps(data, name, count):
    table = load_table(data / "prefixes" / name)
    assert len(table) == count
    assert table.table_id == table_id(by_bgpdump(data / "prefixes" / name))


def test_the_full_table(data):
    table = load_table(data / "prefixes" / "ipasn6_20151101.dat.gz")
    assert (table.ipv4_prefixes, table.ipv6_prefixes) == (606_138, 27_693)


def test_a_download_that_broke_off(data, caplog):
    path = data / "prefixes" / "rib.20140523.0600_firstMB.bz2"
    with pytest.raises(InputError, match=r"ends early.*--accept-partial-prefixes"):
        load_table(path)
    table = load_table(path, accept_partial=True)
    assert len(table) == 9073
    # The last prefix is whole, but its routes are not.
    assert table.table_id == table_id({*by_bgpdump(path), "12.167.139.0/24"})
    assert "broke off" in caplog.text


@pytest.mark.parametrize(
    "dump",
    [
        b"".join(table_dump(n) * 2 for n in NETWORKS),
        PEERS + b"".join(map(rib, NETWORKS)),
        PEERS + b"".join(rib(n, shift=6) for n in NETWORKS),
    ],
    ids=["TABLE_DUMP", "V2", "add-path"],
)
def test_mrt_kinds(save, dump):
    assert load_table(save(dump)).table_id == table_id(TEXTS) == table_id(by_bgpdump(save(dump)))


def test_generic_multicast_and_withdrawn_records(save):
    extra = ip_network("198.19.0.0/24")
    dump = PEERS + b"".join(rib(n, generic=True) for n in NETWORKS)
    assert load_table(save(dump + rib(extra, 1) + rib(extra, entries=0))).table_id == table_id(
        TEXTS
    )


@pytest.mark.parametrize("path_id", [0, 1, 0x18C61200, 2**32 - 1])
def test_generic_add_path_records_in_both_layouts(save, path_id):
    in_entries = [rib(n, shift=6, generic=True, entries=2) for n in NETWORKS]
    bodies = (rib(n, generic=True, entries=2)[12:] for n in NETWORKS)
    in_prefix = [record(13, 12, b[:7] + path_id.to_bytes(4) + b[7:]) for b in bodies]
    for records in (in_entries, in_prefix):
        table = load_table(save(PEERS + b"".join(records)))
        assert (len(table), table.table_id) == (len(TEXTS), table_id(TEXTS))
    with pytest.raises(InputError, match="damaged at byte 33"):
        load_table(save(PEERS + record(13, 12, in_prefix[0][12:] + b"?")))


SAVED = {
    "bom": b"\xef\xbb\xbf" + CLEAN.encode(),
    "utf-16": ("# \r\n" + CLEAN.replace("\n", "\r\n")).encode("utf-16"),
    "utf-16-be": ("#\r\n\r\n" + CLEAN).encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "code page": ("# Z\xfcrich\n" + CLEAN).encode("latin-1"),
    "comments": "; a\n\n# b\n" + CLEAN.replace("\n", "  # see 192.0.2.0/24\n\n"),
    "csv": "Our routes\nprefix,asn\n" + CLEAN.replace("\n", ",64500\n") + ",\n",
    "second column": "AS;Prefix\n" + "".join(f'64500;"{text}"\n' for text in TEXTS),
    "cells with #": "# old,192.0.2.0/24\n"
    + "".join(map("{},{}\n".format, ("Site #1", "#N/A", "1,#REF!", "#DIV/0!"), TEXTS)),
    "ipasn": "; IP-ASN32-DAT file\n;192.0.2.0/24\t1\n" + CLEAN.replace("\n", "\t64500\n"),
    "pfx2as": CLEAN.replace("/", "\t").replace("\n", "\t64500_64501,64502\n"),
    "upper case": CLEAN.upper().rstrip(),
    "host bits": CLEAN.replace("0.0/15", "3.4/15").replace("b::/64", "b::1/64"),
    "netmask": CLEAN.replace("/15", " 255.254.0.0"),
    "spaces": CLEAN.replace("/", " / ").replace("\n", "\xa0\n\t"),
    "repeats": CLEAN * 2,
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": zstandard.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_lists_as_people_save_them(save, name):
    assert load_table(save(SAVED[name])).table_id == table_id(TEXTS)


@pytest.mark.parametrize("line", [1, 5])
@pytest.mark.parametrize(
    "bad",
    [
        "198.18.0.0/33",
        "198.18.0/24",
        "198.18.300.0/24",
        "198.018.0.0/24",
        "198.18.0.0",
        "198.18.0.0\t64500",
        "64500,198.18.5.0",
        "2001:db8:/32",
        "2001:db8::/129",
        "198.18.0.0/24, 198.19.0.0/24",
    ],
)
def test_a_doubtful_line_is_named(save, bad, line):
    text = f"{bad}\n{CLEAN}" if line == 1 else CLEAN + bad
    with pytest.raises(InputError, match=rf"list\.txt:{line}: "):
        load_table(save(text, "list.txt"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no prefixes"),
        ("prefix\n# none\n", "no prefixes"),
        (CLEAN + "oops\n", ":5: 'oops' is not a prefix"),
        ("name;prefix\na;198.18.0.0/24\n;198.19.0.0/24", ":3: this could be a row or a comment"),
        (bytes(range(256)), "not a routing table"),
        ("x" * 1_000_000, "not a routing table"),
        (record(16, 4, bytes(40)), "BGP updates"),
        (PEERS + rib(NETWORKS[0])[:-3], "ends inside a record"),
        (PEERS + record(13, 2, bytes(4) + b"\x21" + b"\x01" * 9), "damaged at byte 33"),
        (gzip.compress(CLEAN.encode())[:-9], "ends early"),
    ],
    ids=range(10),
)
def test_what_is_no_table_is_refused(save, content, cause):
    with pytest.raises(InputError, match=cause):
        load_table(save(content))


def test_half_a_line_is_not_taken_for_a_prefix(save):
    broken = gzip.compress((CLEAN + "198.19.0.0/2").encode())[:-8]
    assert load_table(save(broken), accept_partial=True).table_id == table_id(TEXTS)


def test_the_limit_counts_distinct_prefixes(save, monkeypatch):
    monkeypatch.setattr(routes, "MAX_PREFIXES", 4)
    assert len(load_table(save(CLEAN * 9))) == 4
    with pytest.raises(InputError, match="over 4 prefixes"):
        load_table(save(CLEAN + "198.19.0.0/24"))


@given(
    st.sampled_from([CLEAN.encode(), PEERS + b"".join(rib(n) + table_dump(n) for n in NETWORKS)]),
    st.randoms(use_true_random=True),
)
def test_mutated_tables_are_read_or_refused(tmp_path_factory, seed, random):
    path = tmp_path_factory.getbasetemp() / "mutated-table"
    for _ in range(10):
        content = bytearray(seed)
        for _ in range(3):
            content[random.randrange(len(content))] = random.randrange(256)
        path.write_bytes(content[: random.choice([None, random.randrange(len(content))])])
        try:
            table = load_table(path, accept_partial=True)
        except InputError:
            continue
        assert 1 <= len(table) <= 8


@pytest.mark.kernel
def test_the_kernels_table(save):
    many = [f"198.19.{n >> 8}.{n & 255}/32" for n in range(3000)]
    many += [f"2001:db8:{n:x}::/48" for n in range(1, 3000)]
    with Lab() as lab:
        node = lab.node("fib", ipv6=True)
        batch = save("".join(f"route add blackhole {text}\n" for text in TEXTS[1:] + many))
        node.ip("-batch", str(batch))
        node.ip("route", "add", TEXTS[0], "dev", "lo")
        node.ip("route", "add", "198.19.9.0/24", "dev", "lo", "table", "7")
        node.ip("route", "add", "198.19.8.0/24", "dev", "lo", "table", "1000")
        assert node.call(load_table, "fib").table_id == table_id(TEXTS + many)
