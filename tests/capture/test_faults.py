"""Each way of taking a capture, through `vpm-agent --pcap` and `vpm verify`. Nobody is accused,
no loss is invented, a reason names the cause, and its advice gives the true figures."""

import json
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import pytest
from support.packets import ROUTING, TCP, UDP, V4, ipv4, ipv6, tcp, udp
from support.vantages import (
    COLLECTOR4,
    COLLECTOR6,
    MS,
    NEIGHBOUR,
    OTHER_HOST,
    OUTGOING,
    ROUTER,
    SLL,
    SLL2,
    THIRD,
    capture,
    cooked,
    datagrams,
    each,
    fragmented,
    framed,
    later,
    merged,
    mirrored,
    unfinished,
)
from vpm import cli
from vpm.cli import agent

ROLES = {
    "link": (["--domain=X", "--peer-hop=2"], ["--domain=N", "--peer-hop=1"]),
    "domain": (["--domain=X"], ["--domain=X"]),
}
SENT, FOUR = datagrams(), datagrams(ends=V4)
UP, DOWN = 0, 1


def plain(rows, side=UP):
    return capture(framed(rows))


@dataclass(frozen=True)
class Fault:
    """`captured` makes the odd HOP's file from the packets on the wire and that HOP's side."""

    captured: Callable
    # None if the figures are exact with no flag.
    reason: str | None
    # The flags that its advice names, if flags can mend it.
    advice: tuple[str, ...] = ()
    wire: Callable = lambda: SENT


def _any(rows, side, interfaces):
    kind = 0 if side is DOWN else OUTGOING
    parts = [later(cooked(rows, number, kind), 3000 * n) for n, number in enumerate(interfaces)]
    return capture(*parts, link=SLL2 if interfaces[0] else SLL)


def _any_on_a_router(rows, side):
    inward, outward = (5, 2) if side is UP else (2, 5)
    return capture(cooked(rows, inward), later(cooked(rows, outward, OUTGOING), 9000), link=SLL2)


def _doubled(rows, side, **copy):
    return capture(framed(rows), later(framed(rows, **copy), 4000))


def _mirror(tunnel):
    return lambda rows, side: plain(mirrored(framed(rows), tunnel))


def _offloaded(kind, size, advice=()):
    def captured(rows, side):
        return capture(framed(later(merged(kind, size, (1, 3, 20)), side * MS)), snap=None)

    return Fault(captured, "merged-packets", advice, partial(merged, kind, size, (1,)))


ONE_INTERFACE = ("--capture-interface=2",)
FAULTS = {
    "cropped": Fault(lambda rows, _: capture(each(lambda f: f[:128], framed(rows))), None),
    "any on a bridge": Fault(partial(_any, interfaces=(5, 2)), None),
    "any on a router": Fault(_any_on_a_router, "several-interfaces", ONE_INTERFACE),
    "any without numbers": Fault(partial(_any, interfaces=(None, None)), "several-interfaces"),
    "mirrored twice": Fault(_doubled, "captured-twice", ("--drop-copies",)),
    "mirrored in two vlans": Fault(
        partial(_doubled, tags=[0x8100]), "captured-twice", ("--drop-copies",)
    ),
    "erspan": Fault(_mirror("erspan ii"), "remote-mirror", ("--unwrap=erspan",)),
    "tzsp": Fault(_mirror("tzsp"), "remote-mirror", ("--unwrap=tzsp",)),
    "vxlan": Fault(_mirror("vxlan"), "remote-mirror", ("--unwrap=vxlan",)),
    "fragments": Fault(lambda rows, _: plain(fragmented(rows, 552)), "fragments"),
    "merged tcp": _offloaded("tcp", 1460, ("--mtu=1500",)),
    "merged udp": _offloaded("udp", 1200),
    "merged udp6": _offloaded("udp6", 500),
    "merged tcp in gre": _offloaded("tcp in gre", 1400),
    "merged tcp in vxlan": _offloaded("tcp in vxlan", 1400),
}


class Pair:
    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.runs = folder, capsys, 0

    def verify(self, kind, files, flags=((), ()), whole=True, directed=False, old=None):
        """The findings on HOPs 1 and 2, of which nobody may be accused. Side `old` writes format 1,
        so that the two are joined at cuts."""
        self.runs += 1
        stores = [self.folder / f"{self.runs}-{side}" for side in (UP, DOWN)]
        ways = ("out", "in") if kind == "link" else ("in", "out")
        for side, store in enumerate(stores):
            store.with_suffix(".pcap").write_bytes(files[side])
            given = [f"--pcap={store}.pcap", f"--store={store}", f"--hop-id={side + 1}"]
            given += ["--whole-stream"] * whole + [f"--direction={ways[side]}"] * directed
            given += ["--format=1"] * (side == old)
            assert agent.main([*given, "--sample-rate=10%", *ROLES[kind][side], *flags[side]]) == 0
        self.warnings = self.capsys.readouterr().err
        status = cli.main(["verify", *map(str, stores), "--json"])
        self.findings = json.loads(self.capsys.readouterr().out)
        assert (status, self.findings["inconsistencies"]) == (0, [])
        return self

    def total(self, key):
        return sum(segment[key] for segment in self.findings["segments"])

    @property
    def counts(self):
        return tuple(map(self.total, ("packets", "lost", "unverifiable_packets")))

    @property
    def reasons(self):
        """Each reason's packets."""
        found = Counter()
        for segment in self.findings["segments"]:
            for entry in segment["reasons"]:
                found[entry["reason"]] += entry["packets"]
        return found

    @property
    def main_reason(self):
        return max(self.reasons, key=self.reasons.get, default=None)


@pytest.fixture
def pair(tmp_path, capsys):
    return Pair(tmp_path, capsys)


@cache
def files_of(name, odd):
    fault = FAULTS[name]
    seen = (later(fault.wire(), side * MS) for side in (UP, DOWN))
    return [
        (fault.captured if side == odd else plain)(rows, side) for side, rows in enumerate(seen)
    ]


def flags_at(side, flags):
    return (flags, ()) if side is UP else ((), flags)


every_kind = pytest.mark.parametrize("kind", ROLES)
every_side = pytest.mark.parametrize("odd", [UP, DOWN], ids=["upstream", "downstream"])
every_manner = pytest.mark.parametrize(
    "manner",
    [{"whole": 0, "directed": 0}, {"whole": 0, "directed": 1}, {"whole": 1, "directed": 0}],
    ids=["plain", "directed", "whole"],
)
# Clocks this far apart leave only cuts.
every_clock = pytest.mark.parametrize("ahead_ns", [0, 7000 * MS], ids=["ticks", "cuts"])
every_method = pytest.mark.parametrize("old", [None, DOWN], ids=["ticks", "cuts"])


@every_manner
@every_side
@every_kind
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_is_no_loss(pair, name, kind, odd, manner):
    pair.verify(kind, files_of(name, odd), **manner)
    assert pair.total("lost") == 0
    if FAULTS[name].reason:
        assert pair.main_reason == FAULTS[name].reason
    elif manner["whole"]:
        assert pair.counts == (len(SENT), 0, 0)
    else:
        assert pair.total("packets") > 0.99 * len(SENT)


@every_side
@every_kind
@pytest.mark.parametrize("name", [name for name in FAULTS if FAULTS[name].reason])
def test_a_fault_is_named_against_a_neighbour_in_format_1(pair, name, kind, odd):
    pair.verify(kind, files_of(name, odd), whole=odd, old=1 - odd)
    assert (pair.total("lost"), pair.main_reason) == (0, FAULTS[name].reason)


@every_kind
@pytest.mark.parametrize("name", ["any on a router", "mirrored twice", "erspan", "merged tcp"])
def test_format_1_names_a_fault_in_its_gaps(pair, name, kind):
    pair.verify(kind, files_of(name, UP), old=UP)
    assert (pair.total("lost"), pair.main_reason) == (0, FAULTS[name].reason)


@every_kind
@pytest.mark.parametrize("name", ["erspan", "fragments", "merged udp"])
def test_no_more_packets_are_unverifiable_than_entered(pair, name, kind):
    pair.verify(kind, files_of(name, DOWN))
    assert pair.counts == (0, 0, len(FAULTS[name].wire()))


@every_side
@every_kind
@pytest.mark.parametrize("name", [name for name in FAULTS if FAULTS[name].advice])
def test_the_advice_gives_the_true_counts(pair, name, kind, odd):
    [flag] = FAULTS[name].advice
    pair.verify(kind, files_of(name, odd))
    assert flag.split("=")[0] in pair.warnings
    assert flag.split("=")[0] in json.dumps(pair.findings)
    assert pair.verify(kind, files_of(name, odd), flags_at(odd, [flag])).counts == (len(SENT), 0, 0)


REPEATED = {
    "a tenth twice": (SENT + later(SENT[::10], 4000), ()),
    "twice for a moment": (SENT + later(SENT[500:520], 4000), ()),
    "twice across a queue": (SENT + later(SENT, 20 * MS), ()),
    "three times": (SENT + later(SENT, 4000) + later(SENT, 8000), ("--drop-copies",)),
}


@every_side
@every_kind
@pytest.mark.parametrize("name", REPEATED)
def test_copies_that_prove_no_fault_of_the_mirror_are_no_loss(pair, name, kind, odd):
    rows, flags = REPEATED[name]
    files = [plain(later(rows if side == odd else SENT, side * MS)) for side in (UP, DOWN)]
    pair.verify(kind, files, flags_at(odd, flags))
    assert (pair.total("lost"), pair.main_reason) == (0, "repeated-packets")
    if not flags:
        assert pair.verify(kind, files, flags_at(odd, ["--drop-copies"])).counts == (1200, 0, 0)


def test_packets_that_both_hops_saw_twice_keep_their_paths_exact_loss(pair):
    again = later(SENT[::10], 4000)
    files = plain(SENT + again), plain(lossy(SENT) + later(again, MS))
    assert pair.verify("domain", files).counts == (1320, 60, 0)


def lossy(rows):
    """One in 20 is lost, and neither the first nor the last."""
    return later([row for n, row in enumerate(rows) if n % 20 != 7], MS)


@pytest.mark.parametrize("name", ["cropped", "any on a router", "mirrored twice", "erspan"])
def test_a_mended_capture_shows_real_loss_exactly(pair, name):
    files = plain(SENT), FAULTS[name].captured(lossy(SENT), DOWN)
    assert pair.verify("domain", files, ((), FAULTS[name].advice)).counts == (1200, 60, 0)


@pytest.mark.parametrize(
    "rows",
    [
        fragmented(SENT, 552)[:1200],
        datagrams(sizes=(100, 8000)),
        mirrored(framed(SENT), "erspan ii"),
        mirrored(framed(SENT), "vxlan"),
    ],
    ids=["fragments", "jumbo frames", "erspan", "vxlan"],
)
@every_clock
def test_what_passes_unchanged_keeps_its_exact_loss(pair, rows, ahead_ns):
    files = plain(rows), plain(later(lossy(rows), ahead_ns))
    assert pair.verify("domain", files).counts == (1200, 60, 0)


@every_kind
@every_manner
@pytest.mark.parametrize("ends", [COLLECTOR4, COLLECTOR6], ids=["one tunnel", "two tunnels"])
def test_remote_mirrors_at_both_hops(pair, ends, manner, kind):
    down = lossy(SENT) if kind == "domain" else later(SENT, MS)
    files = (
        plain(mirrored(framed(SENT), "erspan ii")),
        plain(mirrored(framed(down), "erspan iii", ends)),
    )
    pair.verify(kind, files, **manner)
    assert (pair.total("lost"), pair.main_reason) == (0, "remote-mirror")
    pair.verify(kind, files, [["--unwrap=erspan"]] * 2, **manner)
    assert pair.counts == (1200, 1200 - len(down), 0)


@pytest.mark.parametrize("tunnel", ["erspan ii", "tzsp", "vxlan"])
def test_a_mirror_of_full_sized_packets_is_not_taken_for_merged_ones(pair, tunnel):
    full = datagrams(sizes=(1472,), ends=V4)
    pair.verify("domain", (plain(mirrored(framed(full), tunnel)), plain(later(full, MS))))
    assert pair.reasons == {"remote-mirror": 1200}
    assert "--mtu" not in pair.warnings


def test_a_doubt_costs_only_its_own_path(pair):
    other = later(datagrams(ends=("198.18.7.1", V4[1]), seed=5), MS // 2)
    files = plain(fragmented(SENT, 552) + other), plain(later(SENT, MS) + lossy(other))
    assert pair.verify("domain", files).counts[:2] == (1200, 60)


CHANGED_AT_BOTH = {
    "fragments": (lambda: fragmented(SENT, 552), lambda: fragmented(SENT, 1000)),
    "merged-packets": (partial(merged, "udp", 1200, (2, 3)), partial(merged, "udp", 1200, (6,))),
}


@every_side
@every_kind
@pytest.mark.parametrize("reason", CHANGED_AT_BOTH)
def test_packets_that_each_hop_saw_cut_up_differently(pair, reason, kind, odd):
    up, down = CHANGED_AT_BOTH[reason][:: 1 if odd else -1]
    pair.verify(kind, (plain(up()), plain(later(down(), MS))))
    assert (pair.total("lost"), pair.main_reason) == (0, reason)


@every_side
@pytest.mark.parametrize("reason", CHANGED_AT_BOTH)
def test_packets_cut_up_differently_are_no_loss_at_cuts(pair, reason, odd):
    up, down = CHANGED_AT_BOTH[reason][:: 1 if odd else -1]
    # The packets in common show how far apart the clocks are.
    other = datagrams(ends=("198.18.7.1", V4[1]), seed=5)
    pair.verify("domain", (plain(up() + other), plain(later(down() + other, 7000 * MS))))
    assert (pair.total("packets"), pair.total("lost"), pair.main_reason) == (1200, 0, reason)


@every_side
@pytest.mark.parametrize(
    ("name", "kind", "ahead_ns"),
    [("tcp", "link", 0), ("udp6", "link", 0), ("tcp6", "domain", 0), ("udp", "domain", 7000 * MS)],
)
def test_short_merged_packets_show_by_their_checksums(pair, name, ahead_ns, kind, odd):
    other = datagrams(ends=("198.18.7.1", V4[1]), seed=5)
    seen = [merged(name, 400, (1,)), each(unfinished, merged(name, 400, (1, 3, 2)))]
    up, down = seen if odd is DOWN else seen[::-1]
    pair.verify(kind, (plain(up + other), plain(later(down + other, MS + ahead_ns))))
    assert (pair.counts[:2], pair.main_reason) == ((1200, 0), "offloaded-packets")


def test_short_merged_packets_that_leave_no_sign_are_named_as_a_cause(pair):
    files = plain(merged("udp", 400, (1, 3, 2))), plain(later(merged("udp", 400, (1,)), MS))
    with pytest.raises(AssertionError):
        pair.verify("link", files)
    assert all("merged" in each["likely_cause"] for each in pair.findings["inconsistencies"])


@every_method
@pytest.mark.parametrize("where", ["sender", "both", "by chance"])
def test_unfinished_checksums_alone_hide_no_loss(pair, where, old):
    up, down = each(unfinished, SENT), SENT
    if where != "sender":
        down = up if where == "both" and old is None else up[:2] + SENT[2:]
    if where == "by chance":
        up = SENT
    assert pair.verify("domain", (plain(up), plain(lossy(down))), old=old).counts == (1200, 60, 0)


@every_kind
def test_a_smaller_mss_than_the_mtu_allows(pair, kind):
    files = plain(merged("tcp", 1200, (1,))), plain(later(merged("tcp", 1200, (1, 3, 20)), MS))
    pair.verify(kind, files, ((), ["--mtu=1500"]))
    assert (pair.total("lost"), pair.main_reason) == (0, "guessed-segments")


@every_manner
@every_kind
def test_segments_past_the_snap_length(pair, kind, manner):
    files = plain(merged("tcp", 1460, (1,))), plain(later(merged("tcp", 1460, (1, 3, 20)), MS))
    pair.verify(kind, files, ((), ["--mtu=1500"]), **manner)
    assert (pair.total("lost"), pair.main_reason) == (0, "cut-segments")


@every_method
@every_manner
@every_kind
def test_a_switchs_own_multicast_accuses_nobody(pair, kind, manner, old):
    chatter = framed(later(datagrams(20, ends=("fe80::5", "ff02::16"), step_ns=99 * MS), 9 * MS))
    files = plain(SENT), capture(framed(later(SENT, MS)), chatter)
    pair.verify(kind, files, **manner, old=old)
    assert pair.total("lost") == 0
    assert pair.total("packets") == pytest.approx(1200, abs=0 if manner["whole"] else 12)


SESSIONS = {
    "bgp": lambda n: (TCP, b"\0\xb3" + tcp(b"k", sequence=n)[2:]),
    "bfd": lambda n: (UDP, udp(b"\x20\xc0\3\x18" + bytes(20), port=3784)),
}


def _sessions(own, step_ns, protocol="bgp"):
    ends = (V4[0], own) if own.startswith("198.19") else (own, V4[1])
    packets = (ipv4(*SESSIONS[protocol](n), ends=ends, ident=n) for n in range(40))
    return [(SENT[9][0] + n * step_ns, packet) for n, packet in enumerate(packets)]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("outward", [0, 40], ids=["one session", "two equal sessions"])
@pytest.mark.parametrize("protocol", SESSIONS)
def test_sessions_with_the_routers_are_neither_loss_nor_a_lie(pair, protocol, outward, directed):
    """They share their /24s with the transit traffic."""
    entering = SENT + _sessions("198.19.2.1", 70 * MS, protocol)
    leaving = lossy(SENT) + _sessions("198.18.1.1", 71 * MS, protocol)[:outward]
    files = plain(entering), plain(leaving)
    pair.verify("domain", files, directed=directed)
    assert pair.main_reason == "own-sessions"
    own = ["--own-address=198.19.2.1", "--own-address=198.18.1.1"]
    assert pair.verify("domain", files, (own, own), directed=directed).counts == (1200, 60, 0)
    [domain] = pair.findings["domains"]
    # Only marks tell what a router sent from what it received.
    left_out = 40 if directed else 40 + outward
    assert any(note.startswith(f"{left_out} packets") for note in domain["notes"]), domain["notes"]


def test_at_cuts_a_routers_own_sessions_cost_their_path(pair):
    other = later(datagrams(ends=("198.18.7.1", V4[1]), seed=5), MS // 2)
    files = (
        plain(FOUR + _sessions("198.19.2.1", 70 * MS) + other),
        plain(lossy(FOUR) + lossy(other)),
    )
    pair.verify("domain", files, (["--own-address=198.19.2.1"], ()), old=DOWN)
    assert (pair.counts[:2], pair.main_reason) == ((1200, 60), "counted-apart")


def _connections(options):
    """Every 50th packet is a SYN."""
    segments = (
        tcp(b"x", sequence=n) if n % 50 else tcp(sequence=n, flags=2, options=options)
        for n in range(1200)
    )
    return [(SENT[n][0], ipv4(TCP, segment, ident=n)) for n, segment in enumerate(segments)]


@every_kind
@pytest.mark.parametrize("before", [b"", b"\1\1\4\2"], ids=["first option", "later option"])
def test_mss_clamping_costs_nothing(pair, kind, before):
    up, down = (_connections(before + struct.pack("!BBH", 2, 4, mss)) for mss in (1460, 1400))
    down, lost = (lossy(down), 60) if kind == "domain" else (later(down, MS), 0)
    assert pair.verify(kind, (plain(up), plain(down))).counts == (1200, lost, 0)


def test_frames_for_other_hosts_are_no_loss(pair):
    others = cooked(later(datagrams(400, seed=3), MS // 2), 2, OTHER_HOST)
    files = capture(cooked(SENT, 2), others, link=SLL2), plain(lossy(SENT))
    assert pair.verify("domain", files).counts == (1200, 60, 0)


def test_a_mirror_port_with_the_routers_mac(pair):
    back = datagrams(ends=V4[::-1], seed=3)
    others = framed(later(datagrams(400, seed=4), MS // 2), NEIGHBOUR, THIRD)
    mirror = capture(framed(SENT), framed(lossy(back), ROUTER, NEIGHBOUR), others)
    files = mirror, plain(lossy(SENT) + back)
    pair.verify("domain", files, ([f"--router-mac={ROUTER.hex(':')}"], ()))
    found = {(s["from"], s["to"]): (s["packets"], s["lost"]) for s in pair.findings["segments"]}
    assert found == {(1, 2): (1200, 60), (2, 1): (1200, 60)}


def _translated(packet):
    ident = int.from_bytes(packet[4:6])
    return ipv4(UDP, packet[20:], ends=("198.18.99.1", V4[1]), ident=ident)


def _in_srv6(packet):
    segments = struct.pack("!6BH", 4, 2, 4, 0, 0, 0, 0) + bytes(15) + b"\1"
    return ipv6(ROUTING, segments + packet, ends=("2001:db8:5::1", "2001:db8:6::1"))


TRANSLATED = each(_translated, FOUR)
CHANGES = {
    "nat": (TRANSLATED, "rewritten"),
    "srv6": (each(_in_srv6, FOUR), "rewritten"),
    "duplicates": (FOUR + later(FOUR[::7], 200_000), "surplus"),
}
ALL_MUST_CROSS = ["--inner-hop=2"], ["--inner-hop=1"]
open_or_closed = pytest.mark.parametrize(
    "flags", [((), ()), ALL_MUST_CROSS], ids=["open", "--inner-hop"]
)


@open_or_closed
@every_method
@every_manner
@pytest.mark.parametrize("name", CHANGES)
def test_what_a_domain_does_to_packets_is_named_and_is_no_loss(pair, name, manner, old, flags):
    leaving, reason = CHANGES[name]
    if name == "duplicates" and old is None:
        reason = "repeated-packets"
    pair.verify("domain", (plain(FOUR), plain(later(leaving, MS))), flags, **manner, old=old)
    assert (pair.counts, pair.main_reason) == ((0, 0, 1200), reason)


@open_or_closed
@every_method
def test_nat_in_captures_of_both_directions_costs_only_its_paths(pair, old, flags):
    ends = "198.18.7.1", "198.19.7.1"
    there, back = datagrams(ends=ends, seed=5), datagrams(ends=ends[::-1], seed=6)
    inside, outside = (datagrams(ends=(V4[1], to), seed=3) for to in (V4[0], "198.18.99.1"))
    files = (
        plain(FOUR + there + later(inside + back, MS)),
        plain(later(TRANSLATED, MS) + lossy(there) + outside + back),
    )
    pair.verify("domain", files, flags, old=old)
    assert (pair.counts[:2], pair.main_reason) == ((2400, 60), "rewritten")


@open_or_closed
@every_method
@pytest.mark.parametrize("change", [_translated, _in_srv6], ids=["nat", "srv6"])
def test_rewriting_some_of_a_paths_packets_is_no_loss(pair, change, old, flags):
    leaving = FOUR[::2] + each(change, FOUR[1::2])
    pair.verify("domain", (plain(FOUR), plain(later(leaving, MS))), flags, old=old)
    assert (pair.total("lost"), pair.main_reason) == (0, "rewritten")


def _redirected(packet):
    return ipv4(UDP, packet[20:], ends=(V4[0], "198.19.99.1"), ident=int.from_bytes(packet[4:6]))


@pytest.mark.parametrize("change", [_translated, _redirected], ids=["source", "destination"])
@pytest.mark.parametrize(
    ("one_in", "loss", "own"),
    [(50, False, 0), (10, True, 0), (2, False, 400)],
    ids=["few packets", "beside real loss", "beside the domain's own traffic"],
)
def test_nat_on_part_of_a_path_shows_by_the_end_that_it_keeps(pair, change, one_in, loss, own):
    leaving = [(time, each if n % one_in else change(each)) for n, (time, each) in enumerate(FOUR)]
    leaving = lossy(leaving) if loss else later(leaving, MS)
    inside = datagrams(ends=("198.18.50.1", "198.19.50.1"), seed=8)[:own]
    other = later(datagrams(ends=("198.18.7.1", "198.19.7.1"), seed=5), MS // 2)
    pair.verify("domain", (plain(FOUR + other), plain(leaving + inside + lossy(other))))
    assert (pair.counts[:2], pair.main_reason) == ((1200, 60), "rewritten")


def test_more_from_inside_than_is_missing_excuses_no_loss(pair):
    files = plain(FOUR), plain(lossy(FOUR) + later(TRANSLATED[::3], MS))
    assert pair.verify("domain", files).counts == (1200, 60, 0)


@every_method
def test_a_few_packets_from_inside_excuse_no_black_hole(pair, old):
    gone = datagrams(ends=("198.18.7.1", V4[1]), seed=5)
    files = plain(FOUR + gone), plain(lossy(FOUR) + later(TRANSLATED[100:130], MS))
    pair.verify("domain", files, old=old)
    assert (pair.counts, pair.main_reason) == ((1200, 60, 1200), "not-crossing")
    assert pair.verify("domain", files, ALL_MUST_CROSS, old=old).counts == (2400, 1260, 0)
