"""What a reader is shown of a mesh, against the generator's log."""

import csv
import io
import re
import subprocess
import sys
from dataclasses import replace
from functools import cache
from ipaddress import ip_network
from pathlib import Path

import msgspec
import pyarrow.parquet
import pytest
from support.meshes import chance, findings_of, network, seconds, store
from vpm.lab.sim import MS
from vpm.lab.trials import meshes
from vpm.report.data import write_csv, write_parquet
from vpm.report.page import to_html
from vpm.report.table import print_table
from vpm.verify import verify
from vpm.verify.options import Options, Topology

NAMES = {1: "cust", 5: "upA", 6: "<upB>"}


@cache
def router():
    """Half of the paths are shared between two upstreams, and the first drops for five seconds."""
    mesh = network(1, 40, 1000, (1,), (5, 6), split=0.5, mix={"reverse": 0.2, "paths": 40})
    mesh = mesh.losing((mesh.exit == 5) & mesh.during(seconds(12, 17)) & chance(mesh, 0.3))
    hops = [msgspec.structs.replace(hop, name=NAMES.get(n)) for n, hop in mesh.hops().items()]
    return mesh, [mesh.observe(hop) for hop in hops]


@cache
def alone():
    mesh, sources = router()
    return findings_of(mesh, sources[:3], topology=None, max_paths=5)


def shown(findings, **options):
    print_table(findings, file := io.StringIO(), **options)
    return file.getvalue()


def counts(output, names):
    """The packets and the lost of each row that starts so."""
    rows = re.findall(rf"^{names} .*?(?:reported|verified|DISPUTED) +(\S+) +(\S+)", output, re.M)
    return [tuple(int(n.replace(",", "").replace("-", "0")) for n in row) for row in rows]


def test_one_router_leads_with_its_loss_and_when():
    mesh, _ = router()
    assert re.match(
        rf"X reports that it lost {mesh.lost.sum():,} of {len(mesh.lost):,} packets \(.*%\), all "
        "from 2023-11-14 22:13:30 to 22:13:40 UTC.\nNo link could be checked",
        shown(alone()),
    )


def test_a_black_hole_that_cannot_be_proved_is_in_the_first_line():
    mesh = network(2, 10, 500, (1,), (5,), mix={"paths": 20})
    mesh = mesh.losing(mesh.traffic.path == mesh.traffic.path[0])
    sources = [mesh.observe(mesh.hops()[hop]) for hop in (1, 5)]
    first = shown(findings_of(mesh, sources, topology=None)).splitlines()[0]
    assert first.startswith("No loss among the packets that were compared. At X (HOP 1 to 5), ")
    assert re.search(rf" {mesh.lost.sum():,} \(.*%\) could not be.$", first)


def test_the_example_program_gives_a_domains_whole_loss(tmp_path):
    mesh, sources = router()
    program = Path(__file__).parents[2] / "examples/worst_domain.py"
    command = [sys.executable, program, *(store(tmp_path, each) for each in sources[:3])]
    _, line = subprocess.check_output(command, text=True, timeout=120).splitlines()
    assert line.startswith(f"X lost {mesh.lost.sum()} of {len(mesh.lost)}, ")


def test_one_domain_is_one_table_whose_rows_add_up_with_the_worst_pair_first():
    (mesh, _), output = router(), shown(alone())
    assert output.count("Traffic through X") == 1
    pairs = re.findall(r"^ (\S+ > \S+) +\d>\d", output, re.M)
    assert pairs[0] == "cust > upA"
    assert sorted(pairs[1:]) == ["<upB> > cust", "cust > <upB>", "upA > cust"]
    truth = len(mesh.lost), mesh.lost.sum()
    assert counts(output, "X, in all") == [truth]
    assert tuple(map(sum, zip(*counts(output, r" \S+"), strict=True))) == truth


def test_shared_loss_is_never_put_on_one_pair_and_never_reads_as_none():
    output = shown(alone())
    (_, shared), *_ = counts(output, " shared +1>5,6")
    assert shared
    assert re.search(rf"cust > <upB> +1>6 +self-reported +\S+ +0 +0% +{shared:,} ", output)
    html = to_html(alone())
    assert html.count(f"{shared:,} lost shared") == 2
    assert "<upB>" not in html


def test_each_note_is_said_once():
    notes = shown(alone()).split("\nNotes\n")[1].splitlines()
    said = [line.split(": ", 1)[1] for line in notes]
    assert said
    assert len(said) == len(set(said))


def test_by_time_gives_every_period_in_order():
    mesh, _ = router()
    rows = re.findall(r"^2023.* UTC +0 +(\S+) +(\S+)", shown(alone(), by=["time"]), re.M)
    periods = [mesh.during(seconds(start, start + 10)) for start in range(0, 40, 10)]
    assert rows == [(f"{each.sum():,}", f"{mesh.lost[each].sum():,}") for each in periods]


def test_with_its_neighbours_it_is_verified_and_the_links_are_one_table():
    mesh, sources = router()
    output = shown(findings_of(mesh, sources, max_paths=5))
    assert output.startswith(f"X lost {mesh.lost.sum():,} of")
    assert re.findall(r"^(Traffic.*|Links)$", output, re.M) == ["Traffic through X", "Links"]
    assert len(re.findall(r"^link .* consistent", output, re.M)) == 6


def test_what_a_domains_prefixes_excuse_is_shown_as_a_share():
    mesh = network(2, 20, 500, (1,), (5, 6), mix={"paths": 40})
    first = mesh.records["dst"][0] & 0xFFFFFF00
    ending = mesh.records["dst"] & 0xFFFFFF00 == first
    mesh = mesh.losing(ending)
    topology = replace(meshes.topology(mesh), prefixes={"X": (ip_network((int(first), 24)),)})
    findings = findings_of(mesh, topology=topology, max_paths=5)
    assert findings.domains[0].excused_packets == ending.sum()
    [share] = re.findall(r"own ([\d.]+)%", shown(findings))
    assert float(share) == pytest.approx(100 * ending.mean(), rel=0.005)
    assert f"own {share}%" in to_html(findings)


def test_a_lossy_lan_is_one_dispute_among_all_its_members():
    mesh = network(3, 20, 1000, (1, 2), (3,), mix={"reverse": 0.5, "paths": 40}, loss=0.01)
    mesh = replace(mesh, delay_ns=mesh.delay_ns % MS)
    members = 11, 12, 13
    hops = (msgspec.structs.replace(mesh.hops()[hop], peer_hop=None) for hop in members)
    topology = Topology({f"N{hop - 10}": (hop,) for hop in members}, (members,))
    output = shown(verify(list(map(mesh.observe, hops)), Options(topology=topology)))
    assert output.startswith("The link that joins N1, N2, N3 (HOPs 11, 12, 13) is disputed.")
    assert counts(output, "link N1-N2-N3, in all") == [(len(mesh.lost), mesh.lost.sum())]


def test_the_tables_for_programs_add_up(tmp_path):
    mesh, _ = router()
    write_csv(alone(), tmp_path)
    write_parquet(alone(), tmp_path)

    def lost(name):
        with (tmp_path / f"{name}.csv").open() as file:
            spelled = [int(row["lost"]) for row in csv.DictReader(file)]
        assert (
            spelled == pyarrow.parquet.read_table(tmp_path / f"{name}.parquet")["lost"].to_pylist()
        )
        return sum(spelled)

    parts = lost("segments") + lost("shared")
    assert lost("totals") == lost("total_intervals") == parts == mesh.lost.sum()
    assert 0 < lost("total_paths") <= parts
    [total] = pyarrow.parquet.read_table(tmp_path / "totals.parquet").to_pylist()
    true_ms = mesh.delay_ns[~mesh.lost].mean() / MS
    assert total["delay_mean_low_ms"] <= true_ms <= total["delay_mean_high_ms"]


def test_a_narrow_terminal_holds_a_mesh(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    output = re.sub(r"\x1b\[[\d;]*m", "", shown(alone()))
    assert max(map(len, output.splitlines())) <= 80


def test_loss_that_is_joined_at_cuts_is_not_said_to_be_dated_by_entry():
    mesh = network(4, 60, 300, (1,), (5,), mix={"paths": 1})
    mesh = mesh.losing(mesh.during(seconds(12, 17)) & chance(mesh, 0.3))
    hops = mesh.hops(tick_ns=0)
    findings = verify([mesh.observe(hops[hop]) for hop in (1, 5)])
    output = shown(findings, by=["time"])
    assert f"lost {mesh.lost.sum():,} of" in output
    assert not re.search("all from|^entered|time of entry, UTC", output + to_html(findings), re.M)


def test_a_live_store_gets_no_advice_for_captures():
    mesh, _ = router()
    hops = mesh.hops(tick_ns=0)
    sources = [mesh.observe(hops[11]), mesh.observe(hops[1], period=seconds(5, 35))]
    assert "edge: " in (live := shown(verify(sources)))
    assert "--whole-stream" not in live
    from_files = [
        replace(
            source,
            held=[
                replace(each, header=msgspec.structs.replace(each.header, replayed=True))
                for each in source.held
            ],
        )
        for source in sources
    ]
    assert "--whole-stream" in shown(verify(from_files))
