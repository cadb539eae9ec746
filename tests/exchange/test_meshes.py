"""Disclosure, notices and evidence on a mesh, a bundle and a LAN, against the generator's log."""

import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from support.batches import write_store
from support.domains import Domain, introduce, paths_in
from support.meshes import chance, network, seconds, write_topology
from vpm.exchange.evidence import Evidence, decode_evidence, encode_evidence, paths_shown
from vpm.exchange.notices import Inbox
from vpm.lab.sim import MS
from vpm.protocol.receipts import decode, prefix_text
from vpm.protocol.records import FixedLengths
from vpm.store import open_source
from vpm.store.database import StoreReader
from vpm.verify.options import Topology

FORMATS = pytest.mark.parametrize("old", [(), (15,)], ids=["format 2", "mixed"])


def write(domain, mesh, *, old=(), changes=None, **options):
    for hop_id, store in domain.stores.items():
        hop = mesh.hops(sample_rate=0.05)[hop_id]
        hop = msgspec.structs.replace(hop, domain=domain.name, **changes or {})
        hop = hop.in_format_1() if hop_id in old else hop
        write_store(store, mesh.observe(hop, **options).held)


def paths_of(mesh, chosen):
    ends = np.unique(mesh.records[chosen][["src", "dst"]])
    names = (map(prefix_text, FixedLengths().describe(ends[end].copy())) for end in ("src", "dst"))
    return set(zip(*names, strict=True))


def on_paths_of(mesh, chosen):
    path = 2 * mesh.traffic.path + mesh.traffic.reverse
    return np.isin(path, path[chosen])


def notices_of(domain):
    return list(Inbox(domain.home).read())


def collect(vpm, domain, *flags, status=0):
    return json.loads(vpm("collect", "--once", "--json", *domain.flags, *flags, status=status).out)


class Transit:
    """X has two entrances and three exits, and N is across the link from exit 5."""

    def __init__(self, root):
        self.x, self.n = Domain(root, "X", 1, 2, 5, 6, 7), Domain(root, "N", 15)
        introduce(self.x, self.n)
        self.mesh = network(1, 20, 1000, split=0.3, loss=0.02, mix={"reverse": 0.3, "paths": 60})
        mesh = self.mesh
        self.on_link = (mesh.entrance == 5) | ((mesh.exit == 5) & ~mesh.lost)


@FORMATS
def test_a_neighbour_gets_the_exact_loss_of_its_paths_over_the_whole_mesh(tmp_path, vpm, old):
    net = Transit(tmp_path)
    write(net.x, net.mesh), write(net.n, net.mesh, old=old)
    with net.x.serving():
        findings = collect(vpm, net.n)
    [total], its = findings["domains"], on_paths_of(net.mesh, net.on_link)
    assert 0 < its.sum() < len(its)
    assert (total["packets"], total["lost"]) == (its.sum(), (its & net.mesh.lost).sum())
    assert total["unverifiable_packets"] == 0
    links = [each for each in findings["segments"] if each["kind"] == "link"]
    assert {each["verdict"] for each in links} == {"consistent"}
    assert sum(each["packets"] for each in links) == net.on_link.sum()


def test_nothing_of_another_path_reaches_a_neighbour(tmp_path):
    net = Transit(tmp_path)
    mesh, its = net.mesh, on_paths_of(net.mesh, net.on_link)
    # An overload leaves counts without evidence, and lists that are incomplete.
    write(net.x, mesh, unrecorded=[(mesh.period[0] + 11_900 * MS, mesh.period[0] + 12_100 * MS)])
    others = paths_of(mesh, ~its)
    with net.x.serving():
        pages = {hop_id: net.n.fetch(hop_id) for hop_id in (1, 2, 6, 7)}
        for src, dst in sorted(others)[:3]:
            (tmp_path / "asked").write_bytes(net.n.fetch(1, src=src, dst=dst))
            asked = list(open_source(tmp_path / "asked").batches())
            assert not any(batch.leaves or batch.scope for batch in asked)
    withheld = []
    for hop_id, page in pages.items():
        (tmp_path / "page").write_bytes(page)
        shown = list(open_source(tmp_path / "page").batches())
        whole = list(open_source(net.x.stores[hop_id]).batches())
        assert paths_in(shown) == paths_in(whole) - others
        assert not {pair for batch in shown for pair in batch.scope or ()} & others
        kept = [decode(leaf, batch.header) for batch in whole for leaf in batch.leaves]
        kept = [each for each in kept if each.path[:2] in others]
        # Lists come last in a leaf. An incomplete one has a 0 in place of its ids.
        lists = [
            leaf[-6:]
            for batch in whole
            for leaf in batch.leaves
            if (each := decode(leaf, batch.header)).path[:2] in others
            and each.ticks
            and each.ticks[-1].ids != (0,)
        ]
        with StoreReader(net.x.stores[hop_id]) as reader:
            stored = b"".join(record.content for _, record in reader.rows())
        assert all(ids in stored for ids in lists)
        assert not any(ids in page for ids in lists)
        withheld += kept
    assert any(each.ticks for each in withheld)
    assert any(each.untimed for each in withheld)


@FORMATS
def test_a_mesh_that_hides_its_loss_at_one_exit_is_told_and_shown(tmp_path, vpm, old):
    net = Transit(tmp_path)
    write(net.x, replace(net.mesh, lost=net.mesh.lost & (net.mesh.exit != 5)))
    write(net.n, net.mesh, old=old)
    with net.x.serving():
        collect(vpm, net.n, status=1)
    [(file, notice)] = [each for each in notices_of(net.x) if each[1].claim.kind == "count"]
    assert paths_shown(notice.evidence) == {notice.claim.path}
    assert notice.claim.path in paths_of(net.mesh, net.mesh.lost & (net.mesh.exit == 5))
    output = vpm("evidence", "check", file, "--cards", net.x.home.directory)
    assert "Confirmed: count between HOPs 5 and 15" in output.out


def test_packets_changed_inside_a_mesh_are_shown_with_every_hops_receipts(tmp_path, vpm):
    net = Transit(tmp_path)
    mesh = replace(net.mesh, lost=np.zeros_like(net.mesh.lost))
    records = mesh.records.copy()
    records["digest"][(mesh.traffic.path == 0) & mesh.during(seconds(11, 19))] ^= np.uint64(
        0x5A5A5A5A5A5A0000
    )
    stream = replace(mesh.traffic.stream, records=records)
    changed = replace(mesh, traffic=replace(mesh.traffic, stream=stream))
    for hop_id, store in net.x.stores.items():
        write_store(store, (mesh if hop_id < 5 else changed).observe(mesh.hops()[hop_id]).held)
    file = tmp_path / "dispute"
    vpm("evidence", "write", *net.x.stores.values(), "--out", file, *net.x.flags)
    evidence = decode_evidence(file.read_bytes())
    assert (len(evidence.exports), paths_shown(evidence)) == (5, {evidence.claim.path})
    output = vpm("evidence", "check", file, "--cards", net.x.home.directory)
    assert "Confirmed: content among HOPs 1, 2, 5, 6, 7" in output.out


class Bundle:
    """X's HOPs 5 and 6 and N's 15 and 16: one link, in which a switch crosses half the flows."""

    def __init__(self, root, loss, old=()):
        self.x, self.n = Domain(root, "X", 1, 5, 6), Domain(root, "N", 15, 16)
        introduce(self.x, self.n)
        mesh = network(2, 20, 1000, (1,), (5, 6), mix={"paths": 20})
        crossed = np.where(mesh.traffic.flow % 2, mesh.exit, 11 - mesh.exit)
        self.far = replace(mesh, exit=crossed, lost=chance(mesh, loss))
        write(self.x, mesh), write(self.n, self.far, old=old)
        topology = Topology({"X": (1, 5, 6), "N": (15, 16)}, ((5, 15, 6, 16),))
        self.flags = "--topology", write_topology(root / "topology.toml", topology)


@FORMATS
def test_an_honest_bundle_gets_no_notice(tmp_path, vpm, old):
    net = Bundle(tmp_path, 0, old)
    with net.x.serving():
        findings = collect(vpm, net.n, *net.flags)
    assert notices_of(net.x) == notices_of(net.n) == []
    assert not any(each["lost"] for each in findings["segments"] + findings["links"])
    if not old:
        assert [each["packets"] for each in findings["links"]] == [len(net.far.lost)]


def test_a_bundles_loss_is_shown_by_all_its_members_and_by_no_fewer(tmp_path, vpm):
    net = Bundle(tmp_path, 0.01)
    with net.x.serving():
        [link] = collect(vpm, net.n, *net.flags, status=1)["links"]
    assert link["lost"] == net.far.lost.sum()
    assert {each.id for _, each in notices_of(net.x)} == {each.id for _, each in notices_of(net.n)}
    cards = "--cards", net.x.home.directory
    for file, notice in notices_of(net.x):
        assert paths_shown(notice.evidence) == {notice.claim.path}
        output = vpm("evidence", "check", file, *cards, *net.flags)
        assert "Confirmed: count among HOPs 5, 6, 15, 16" in output.out
    assert "--topology" in vpm("evidence", "check", file, *cards, status=1).out
    claim, exports, file = notice.claim, notice.evidence.exports, tmp_path / "fewer"
    for fewer in Evidence(claim, exports[:3]), Evidence(replace_hops(claim), exports[:2]):
        file.write_bytes(encode_evidence(fewer))
        vpm("evidence", "check", file, *cards, *net.flags, status=1)


def replace_hops(claim):
    return msgspec.structs.replace(claim, hops=())


@pytest.mark.parametrize("loss", [0, 0.05])
def test_a_lans_member_checks_its_granted_paths_and_tells_only_who_carried_them(
    tmp_path, vpm, loss
):
    a, *others = members = [Domain(tmp_path, name, 11 + n) for n, name in enumerate("ABCD")]
    introduce(*members)
    mesh = network(3, 20, 1000, (1, 2), (3, 4), split=0, mix={"paths": 30})
    busiest = mesh.traffic.path == np.bincount(mesh.traffic.path[mesh.entrance == 1]).argmax()
    mesh = replace(mesh, delay_ns=mesh.delay_ns % MS, lost=chance(mesh, loss) & busiest)
    sources = {src for src, _ in paths_of(mesh, mesh.entrance == 1)}
    granted = {path for path in paths_of(mesh, mesh.entrance > 0) if sources & set(path)}
    for member in members:
        write(member, mesh, changes={"peer_hop": None})
        grant = f'[[grant]]\npeer = "A"\nprefixes = {json.dumps(sorted(sources))}\n'
        member.home.grants_file.write_text(grant)
    topology = Topology({m.name: tuple(m.stores) for m in members}, ((11, 12, 13, 14),))
    flags = "--topology", write_topology(tmp_path / "topology.toml", topology)
    with others[0].serving(), others[1].serving(), others[2].serving():
        [link] = collect(vpm, a, *flags, status=int(bool(loss)))["links"]
    assert link["packets"] >= (mesh.entrance == 1).sum()
    assert (link["lost"], link["unverifiable_packets"]) == (mesh.lost.sum(), 0)
    for hop_id in 12, 13, 14:
        assert paths_in(open_source(a.home.collected(hop_id)).batches()) <= granted
    carriers = [a, members[mesh.exit[busiest][0] - 1]] if loss else []
    assert [member for member in members if notices_of(member)] == carriers
    for member in carriers:
        for file, notice in notices_of(member):
            assert paths_shown(notice.evidence) == paths_of(mesh, busiest)
            vpm("evidence", "check", file, "--cards", member.home.directory, *flags)
