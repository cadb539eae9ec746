"""Each prefix's origin AS, against bgpdump and against what the tables were written with."""

import gzip
import struct
import subprocess

import pytest
from vpm.capture.prefixes import load_origins, routes
from vpm.protocol.errors import InputError


def by_bgpdump(path):
    dump = subprocess.run(["bgpdump", "-qm", path], capture_output=True, text=True, check=True)
    origins = {}
    for row in (line.split("|") for line in dump.stdout.splitlines()):
        last = ["", *row[7 if row[0].endswith("_AP") else 6].split()][-1].strip("{}")
        origins.setdefault(row[5], int(last) if last.isdigit() else None)
    return {prefix: origin for prefix, origin in origins.items() if not prefix.endswith("/0")}


def as_path(code, form, *segments):
    data = b"".join(struct.pack(f">BB{len(n)}{form}", kind, len(n), *n) for kind, n in segments)
    return struct.pack(">BBH", 0x50 if code == 2 else 0xD0, code, len(data)) + data


def record(kind, subtype, head, attributes):
    attributes = b"\x40\x01\x01\x00" + attributes
    body = head + struct.pack(">H", len(attributes)) + attributes
    return struct.pack(">IHHI", 1_700_000_000, kind, subtype, len(body)) + body


def rib(third, *segments, subtype=2):
    family, path_id = b"\0\1\1" * (subtype == 6), bytes(4) * (subtype == 8)
    head = bytes(4) + family + bytes([24, 198, 18, third, 0, 1]) + bytes(6) + path_id
    return record(13, subtype, head, as_path(2, "I", *segments))


def table_dump(third, attributes):
    return record(12, 1, bytes(4) + bytes([198, 18, third, 0, 24, 1]) + bytes(10), attributes)


def test_mrt_kinds(save):
    dump = [
        rib(0, (2, [64500, 4_200_000_000])),
        rib(1, (2, [64500]), (1, [64501, 64502])),
        rib(2, (2, [64500]), (1, [64503])),
        rib(3),
        rib(4, (2, [64504]), subtype=6),
        rib(5, (2, [64505]), subtype=8),
        table_dump(6, as_path(2, "H", (2, [64500, 64506]))),
        table_dump(7, as_path(2, "H", (2, [64500, 23456])) + as_path(17, "I", (2, [65550]))),
    ]
    origins = load_origins(save(b"".join(dump)))
    found = [origins.of(f"198.18.{third}.0/24") for third in range(9)]
    assert found == [4_200_000_000, None, 64503, None, 64504, 64505, 64506, 65550, None]


@pytest.mark.parametrize("name", ["bird-mrtdump_rib", "bird6-mrtdump_rib", "quagga_rib"])
def test_real_dumps(data, name):
    truth, origins = by_bgpdump(path := data / "prefixes" / name), load_origins(path)
    assert any(truth.values())
    assert {prefix: origins.of(prefix) for prefix in truth} == truth


HEADS = "    Network          Next Hop            Metric LocPrf Weight Path\n"
# In each, 198.18.0.0/16 is AS64500's, but for 198.18.5.0/24, which has no one origin.
TABLES = {
    "ipasn": "; a comment 7\n198.18.0.0/16\t64500\n198.18.5.0/24\n2001:db8::/32\t65550\n",
    "pfx2as": "198.18.0.0\t16\t64500\n198.18.5.0\t24\t64501_64502\n2001:db8::\t32\t65550\n",
    "csv": "AS,prefix,rank\nAS64500,198.18.0.1/16,1\n,198.18.5.0/24,2\nas1.14,2001:DB8::/32,3\n",
    "frr": HEADS
    + """\
 *> 0.0.0.0/0        198.18.0.1                             0 64999 i
 *  198.18.0.0/16    198.18.0.1                             0 64501 i
 *>                  198.18.0.2                             0 64502 64500 ?
 *                   198.18.0.3                             0 64503 i
 *> 198.18.5.0/24    0.0.0.0                  0         32768 i
 *> 2001:db8::/32    2001:db8:aaaa:bbbb:cccc::1
                                              0             0 64500 1.14 i
""",
    "bird": """\
BIRD 2.0.12 ready.
198.18.0.0/16        unicast [up1 2030-01-31] * (100) [AS64500i]
\tvia 198.19.0.1 on eth0
                     unicast [up2 2030-01-31] (100) [AS64501i]
198.18.5.0/24        blackhole [static1 2030-01-31] * (200)
2001:db8::/32        unicast [up1 2030-01-31] * (100) [AS65550?]
""",
    "junos": """\
198.18.0.0/16      *[BGP/170] 1w2d 03:04:05, localpref 100
                      AS path: 64502 64500 I, validation-state: unverified
                    >  to 198.19.0.1 via ge-0/0/0.0
                    [BGP/170] 1w2d 03:04:05, localpref 90
                      AS path: 64501 I, validation-state: unverified
198.18.5.0/24      *[BGP/170] 1w2d 03:04:05, localpref 100
                      AS path: 64502 {64503 64504} I
2001:db8::/32      *[BGP/170] 1w2d 03:04:05, localpref 100
                      AS path: 65550 ?
""",
}


@pytest.mark.parametrize("name", TABLES)
def test_a_path_has_the_origin_of_the_longest_prefix_that_holds_it(save, name):
    origins = load_origins(save(gzip.compress(TABLES[name].encode())))
    truth = {
        "198.18.0.0/16": 64500,
        "198.18.9.0/24": 64500,
        "198.18.5.0/24": None,
        "198.18.0.0/15": None,
        "198.19.0.0/24": None,
        "0.0.0.0/0": None,
        "2001:db8:1::/48": 65550,
        "overflow": None,
    }
    assert {prefix: origins.of(prefix) for prefix in truth} == truth


@pytest.mark.parametrize(
    "table",
    [
        "198.18.0.0/16\n",
        "198.18.0.0 16\n",
        "7;198.18.0.0/16\n",
        "198.18.0.0/16 4294967296\n",
        "198.18.0.0/16 via 198.19.0.1 dev eth0 metric 20\n",
        "*> 198.18.0.0/16 0.0.0.0 0 32768 i\n",
        HEADS + " *> 198.18.0.0/16    198.19.0.1                               0 32768 i\n",
    ],
)
def test_no_other_number_is_taken_for_an_origin(save, table):
    assert not load_origins(save(table.encode()))


def test_the_rows_have_a_limit(save, monkeypatch):
    monkeypatch.setattr(routes, "MAX_PREFIXES", 2)
    with pytest.raises(InputError, match="over 2 rows"):
        load_origins(save(TABLES["ipasn"].encode()))
