"""Routers' own listings give the networks in them, and none of the next hops."""

import re
import subprocess
from ipaddress import ip_network

import pytest
from vpm.capture.prefixes import load_table
from vpm.capture.table import PrefixTable
from vpm.lab.netns import Lab
from vpm.protocol.errors import InputError

# Each with its networks. No next hop is among those.
LISTINGS = {
    "frr bgp": (
        """\
r1# show bgp all 198.18.0.0/15 longer-prefixes
For address family: IPv4 Unicast
BGP table version is 5, local router ID is 198.18.0.2, vrf id 0
Default local pref 100, local AS 64501
Status codes:  s suppressed, d damped, h history, * valid, > best, = multipath,
               i internal, r RIB-failure, S Stale, R Removed
Nexthop codes: @NNN nexthop's vrf id, < announce-nh-self
RPKI validation codes: V valid, I invalid, N Not found

    Network          Next Hop            Metric LocPrf Weight Path
 *  198.18.5.0/24    198.18.0.1                             0 64500 i
 *>                  0.0.0.0                  0         32768 i
 *=i                 r2(eth0)                 0    100      0 64500 64502 ?
V*>i198.19.128.128/25
                     198.18.9.0                             0 64500 i
 *> 2001:db8:1::/48  ::                       0         32768 i
 *>ifd00:1::/32      fe80::1
                                              0             0 64500 i

Displayed  4 routes and 6 total paths
""",
        "198.18.5.0/24 198.19.128.128/25 2001:db8:1::/48 fd00:1::/32",
    ),
    "ios bgp": (
        """\
     Network          Next Hop            Metric LocPrf Weight Path
 *>  0.0.0.0          198.18.0.1                             0 64500 i
 *>  10.0.0.0         0.0.0.0                  0         32768 i
 r>i 172.16.0.0       198.18.0.1               0    100      0 i
 * i                  198.18.7.0               0    100      0 1.10 {64500,64501} i
 --More-- \b\b\b\b\b\b\b\b\b         \b\b\b\b\b\b\b\b\b s>  198.18.5.0       198.18.0.1     0 i
N*m  198.19.0.0/23    198.18.0.1                             0 64500 i
 *>  2001:db8:aaaa:bbbb::/64
                      2001:DB8::1
                                               0             0 64500 i
Total number of prefixes 6
""",
        "0.0.0.0/0 10.0.0.0/8 172.16.0.0/16 198.18.5.0/24 198.19.0.0/23 2001:db8:aaaa:bbbb::/64",
    ),
    "bgp rows alone": (
        "*> 198.18.5.0 198.18.0.2 64500 i\n*  198.18.3.0 64501 i\n*>i198.19.0.0/23 198.18.0.2 i\n",
        "198.18.5.0/24 198.19.0.0/23",
    ),
    "nx-os bgp": (
        """\
   Network            Next Hop            Metric     LocPrf     Weight Path
*>e198.18.5.0/24      198.18.0.1                                     0 64500 i
* e                   198.18.9.0                                     0 64501 i
*>e64:ff9b::/96       2001:db8::1                                    0 64500 i
*>a2001:db8::/32      0::                               100      32768 i
""",
        "198.18.5.0/24 64:ff9b::/96 2001:db8::/32",
    ),
    "ios routes": (
        """\
Codes: L - local, C - connected, S - static, R - RIP, M - mobile, B - BGP
       E1 - OSPF external type 1, E2 - OSPF external type 2

Gateway of last resort is 198.18.0.1 to network 0.0.0.0

      10.0.0.0/30 is subnetted, 2 subnets
C        10.1.1.0 is directly connected, GigabitEthernet0/0
O E2     10.1.1.4
           [110/20] via 198.18.0.1, 00:03:42, GigabitEthernet0/0
           [110/20] via 198.18.9.0, 00:03:42, GigabitEthernet0/1
B     172.16.0.0 [20/0] via 198.18.0.1, 1d02h
      198.18.5.0/24 is variably subnetted, 2 subnets, 2 masks
O IA     198.18.5.0/25 [110/3] via 198.18.0.1, 00:00:10, GigabitEthernet0/0
L        198.18.5.129/32 is directly connected, GigabitEthernet0/2
""",
        "10.1.1.0/30 10.1.1.4/30 172.16.0.0/16 198.18.5.0/25 198.18.5.129/32",
    ),
    "frr routes": (
        """\
B>* 198.18.5.0/24 [20/0] via 198.18.0.1, eth0, weight 1, 00:01:02
  *                      via 198.18.9.0, eth1, weight 1, 00:01:02
C>* 2001:db8::/64 is directly connected, eth0, 00:01:05
""",
        "198.18.5.0/24 2001:db8::/64",
    ),
    "bird 2": (
        """\
BIRD 2.0.12 ready.
Table master4:
198.18.5.0/24        unicast [s4 06:32:49.596] * (200)
\tvia 198.18.0.8 on e1 weight 1
\tvia 198.18.9.0 on e1 weight 1
                     unreachable [p 06:32:51.459 from 198.18.0.2] (100) [AS64501i]
\tType: BGP univ
\tBGP.next_hop: 2001:db8::1 fe80::1
\tBGP.aggregator: 198.18.8.0 AS64501
198.19.0.7/32        blackhole [s4 06:32:49.596] * (200)

Table master6:
2001:db8:aaaa:bbbb:cccc::/80 unicast [s6 06:32:49.596] * (200)
\tdev e0
""",
        "198.18.5.0/24 198.19.0.7/32 2001:db8:aaaa:bbbb:cccc::/80",
    ),
    "bird 1": (
        """\
198.18.5.0/24      via 198.18.0.1 on eth0 [p 2020-01-01] * (100) [AS64500i]
                   via 198.18.9.0 on eth1 [q 2020-01-01] (100) [AS64501i]
198.19.0.0/23      multipath [s 2020-01-01] * (200)
\tvia 198.18.0.1 on eth0 weight 1
""",
        "198.18.5.0/24 198.19.0.0/23",
    ),
    "junos": (
        """\
inet.0: 2 destinations, 3 routes (2 active, 0 holddown, 0 hidden)
+ = Active Route, - = Last Active, * = Both

198.18.5.0/24      *[BGP/170] 1d 02:03:04, localpref 100
                      AS path: 64500 I, validation-state: unverified
                    >  to 198.18.9.0 via ge-0/0/0.0
                    [BGP/170] 00:03:04, localpref 100, from 198.18.0.3
2001:db8:aaaa:bbbb::/64
                   *[Direct/0] 1d 02:03:04
                    >  via ge-0/0/1.0
""",
        "198.18.5.0/24 2001:db8:aaaa:bbbb::/64",
    ),
}
SAVINGS = {
    "as printed": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "spaces squeezed": lambda text: re.sub(r"(?<=\S{4})[ \t]+", " ", text).encode(),
    "double spaced": lambda text: text.replace("\n", " \n\n").encode(),
    "no-break spaces": lambda text: re.sub(r"(?<=\S{4}) ", "\xa0", text).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", LISTINGS)
def test_listings(save, name, saving):
    text, networks = LISTINGS[name]
    table = load_table(save(SAVINGS[saving](text)))
    expected = PrefixTable.of(map(ip_network, networks.split()))
    assert (len(table), table.table_id) == (len(expected), expected.table_id)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("*> 198.18.5.7       198.18.0.2    64500 i", "is no classful network"),
        ("*> 198.18.5.0/33    198.18.0.2    64500 i", "is not a prefix"),
        ("*> 198.18.5/24      198.18.0.2    64500 i", "is not a prefix"),
        ("64500:1 198.18.5.0/24 unicast [p 06:32:49.596] * (200)", "not a row of a unicast table"),
    ],
)
def test_a_doubtful_row_is_named(save, row, cause):
    with pytest.raises(InputError, match=f":2: .*{cause}"):
        load_table(save(f"   Network          Next Hop      Path\n{row}\n"))


@pytest.mark.kernel
@pytest.mark.parametrize("flags", [[], ["-details"], ["-oneline"], ["-color=always"]])
def test_ip_route_gives_the_kernels_table(save, flags):
    routes = """\
        link add e0 type veth peer name e1
        link set e0 up
        link set e1 up
        address add 198.18.0.1/24 dev e0
        address add 2001:db8::1/64 dev e0 nodad
        route add default nexthop via 198.18.0.8 nexthop via 198.18.0.9
        route add 198.19.0.7 via 198.18.0.9
        route add blackhole 198.19.0.8
        route add 198.19.0.9 nexthop via 198.18.0.8 nexthop via 198.18.0.9
        route add 198.19.2.0/24 nexthop via 198.18.0.8 nexthop via 198.18.0.9 weight 2
        route add 198.19.3.0/24 via inet6 fe80::1 dev e0
        route add 198.19.9.0/24 dev e0 table 7
        route add throw 198.19.10.0/24
        route add ::/0 nexthop via 2001:db8::8 nexthop via 2001:db8::9
        route add 2001:db8:5::/48 nexthop via 2001:db8::8 nexthop via 2001:db8::9
        route add 2001:db8:6::1 dev e0
    """
    with Lab() as lab:
        node = lab.node("listing", ipv6=True)
        node.ip("-batch", str(save(routes)))
        listing = node.call(subprocess.check_output, ["ip", *flags, "route", "show", "table", "0"])
        table, kernels = load_table(save(listing)), node.call(load_table, "fib")
    assert (table.table_id, table.ipv4_prefixes) == (kernels.table_id, 7)
