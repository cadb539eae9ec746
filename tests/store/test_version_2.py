"""Format 2 files that every release must open. Each expected value is the generator's own."""

import json
import shutil
from collections import Counter, defaultdict
from itertools import chain

import pytest
from support import twins
from support import version_2 as odd
from support.release_network import HONEST, LYING, RELEASE, findings, packets, vpm
from support.specification import records_of, root_of, unpacked
from support.version_2 import V2
from vpm import api
from vpm.lab.leaves import encode
from vpm.protocol.causes import Cause
from vpm.protocol.facts import SLOT_EARLIER_COPY, SLOT_INCOMPLETE
from vpm.protocol.receipts import End, SampleFlag, decode
from vpm.protocol.records import ApartKind
from vpm.store import load_keyring, open_source

CARDS = "--cards", V2 / "cards"
# The stores are of the same packets as the first release's.
TRUTH = json.loads((RELEASE / "truth.json").read_text())


@pytest.fixture
def _beside_copies(tmp_path, monkeypatch):
    # Copies, since SQLite puts its log files beside a database.
    monkeypatch.chdir(shutil.copytree(V2 / "stores", tmp_path / "stores"))


@pytest.mark.usefixtures("_beside_copies")
def test_the_stores_give_the_generators_figures():
    found = findings(HONEST, *CARDS)
    assert found["inconsistencies"] == []
    assert {header.hop.format for name in HONEST for header in open_source(name).headers()} == {2}
    for truth in TRUTH:
        ends = truth["from"], truth["to"]
        [x] = (each for each in found["segments"] if (each["from"], each["to"]) == ends)
        assert x["verified"]
        assert truth["paths"] == {
            "{src} {dst}".format(**each["path"]): {key: each[key] for key in ("packets", "lost")}
            for each in x["paths"]
        }
        for share, true_ms in truth["delay_ms"].items():
            bounds = x["delay_ms"][share]
            assert bounds["low"] <= true_ms <= bounds["high"] < bounds["low"] + 1


@pytest.mark.usefixtures("_beside_copies")
def test_the_lie_is_found_to_the_packet_and_its_evidence_still_holds():
    found = findings(LYING, *CARDS)["inconsistencies"]
    assert {(each["from"], each["to"]) for each in found} == {(5, 6)}
    shown = sum(each["evidence"]["difference"] for each in found if each["kind"] == "count")
    assert shown == sum(each.lost for each in packets() if each.eastward)
    printed = vpm("evidence", "check", V2 / "lie.evidence", *CARDS)
    assert printed.startswith("Confirmed: count between HOPs 5 and 6")


@pytest.mark.usefixtures("_beside_copies")
def test_a_store_exports_to_the_same_bytes(tmp_path):
    vpm("export", "hop4", "--out", tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (V2 / "whole.vpm").read_bytes()


@pytest.mark.parametrize(
    ("name", "only"), [("whole.vpm", None), ("partial.vpm", ("198.18.2.0/24", "198.19.2.0/24"))]
)
def test_an_export_counts_what_passed_its_hop(name, only):
    source, counted = open_source(V2 / name, load_keyring([V2 / "cards/X.card"])), Counter()
    for each in twins.receipts(source.batches()):
        counted[each.path[:2]] += sum(aggregate.packets for aggregate in each.aggregates)
    passed = (each.path for each in packets() if each.eastward or not each.lost)
    assert counted == Counter(path for path in passed if only in (None, path))
    assert source.problems() == []


@pytest.mark.parametrize("name", ["whole.vpm", "partial.vpm"])
def test_the_specification_is_enough_to_check_an_export(name):
    card = json.loads((V2 / "cards/X.card").read_text())
    batches, kinds = open_source(V2 / name).batches(), set()
    for (body, body_hash, content), batch in zip(records_of(V2 / name, card), batches, strict=True):
        assert (body[0], root_of(content, body_hash, card, shuffled=True)) == (2, body[73:105])
        assert content[0] != 2 or list(unpacked(content[2])) == batch.leaves
        kinds.add(content[0])
    assert kinds == ({2} if name == "whole.vpm" else {1})


def test_packets_that_were_not_drawn_at_the_rate_are_given_apart_from_samples():
    lines = list(map(json.loads, vpm("receipts", V2 / "odd.vpm", "--json").splitlines()))
    read = list(api.read_receipts(V2 / "odd.vpm"))
    receipts = twins.receipts(open_source(V2 / "odd.vpm").batches())
    signed = [sample for each in receipts for sample in each.samples]
    for key, kept in (
        ("samples", lambda flags: flags & 17 != 16),
        ("listed", lambda flags: flags & 16),
    ):
        wanted = [each.time_ns for each in signed if kept(each.flags)]
        assert [each["time_ns"] for line in lines for each in line.get(key, ())] == wanted != []
        assert [each.time_ns for path in read for each in getattr(path, key)] == wanted


def test_every_id_that_is_shown_says_how_many_bits_it_has():
    sent, shown = defaultdict(set), []
    for time, whole in chain(*odd.packets().values()):
        sent[time].add(whole)
    for line in map(json.loads, vpm("receipts", V2 / "odd.vpm", "--json").splitlines()):
        if line["type"] == "aggregate" and line["path"]["dst"].split(".")[2] != str(odd.BLIND):
            shown += [(line[e], line[f"{e}_bits"], line[f"{e}_ns"]) for e in ("first", "last")]
        shown += [(e["id"], e["id_bits"], e["time_ns"]) for e in line.get("listed", ())]
        shown += [(e["id"], 48, e["time_ns"]) for e in line.get("samples", ())]
    for digits, bits, time_ns in shown:
        assert int(digits, 16) in {whole % 2**bits for whole in sent[us(time_ns)]}
    assert {bits for _, bits, _ in shown} == {12, 32, 48}
    (tag, *_), (short, *_) = shown[:2]
    assert f".........{tag[9:]} to ....{short[4:]}" in vpm("receipts", V2 / "odd.vpm")


def us(time_ns):
    return time_ns // 1000 - twins.START_US


@pytest.fixture(scope="module")
def by_path():
    found = defaultdict(list)
    for each in twins.receipts(open_source(V2 / "odd.vpm").batches()):
        found[int(each.path.dst.split(".")[2]), each.apart].append(each)
    return found


def parts(leaves, name):
    return [part for each in leaves for part in getattr(each, name)]


def test_each_aggregate_holds_the_packets_of_its_time(by_path):
    sent = odd.packets()
    assert set(by_path) == {(path, 0) for path in sent} | {(odd.OWN, ApartKind.OWN)}
    for (path, _), leaves in by_path.items():
        aggregates = parts(leaves, "aggregates")
        unrecorded = odd.UNRECORDED[0] * (path == odd.BLIND)
        assert sum(each.packets for each in aggregates) == len(sent[path]) + unrecorded
        for each in aggregates if not unrecorded else ():
            ids = [q % 2**32 for t, q in sent[path] if us(each.first_ns) <= t <= us(each.last_ns)]
            buckets = Counter(q >> 6 & 15 for q in ids)
            first = ids[0] % (2**12 if len(ids) > 2 else 2**32)
            assert (each.packets, each.first, each.last) == (len(ids), first, ids[-1])
            assert each.id_sum == sum(ids) % 2**32
            assert each.sketch == tuple(buckets[bucket] for bucket in range(16))
    cuts = [each.cut for each in parts(by_path[odd.BUSY, 0], "aggregates") if each.end is End.CUT]
    assert len(cuts) > 3
    for cut in cuts:
        near = [q for t, q in sent[odd.BUSY] if abs(t - us(cut.time_ns)) <= 10_000]
        assert (cut.id, [*cut.before, *cut.after]) == (near.pop(2), [q % 2**32 for q in near])


def test_each_listed_packet_was_sent_then_and_each_kind_of_sample_is_there(by_path):
    sent, flags = odd.packets(), 0
    for (path, _), leaves in by_path.items():
        for sample in parts(leaves, "samples"):
            limit = 2**32 if sample.flags & SampleFlag.FOR_ITSELF and sample.id < 2**32 else 2**48
            assert (us(sample.time_ns), sample.id) in {(t, q % limit) for t, q in sent[path]}
            flags |= sample.flags
    assert flags | SampleFlag.REPEATED == 31
    busy, short = by_path[odd.BUSY, 0], [(q % 2**32, t) for t, q in sent[odd.BUSY]]
    taken = {(us(s.time_ns), s.id) for s in parts(busy, "samples") if s.flags & ~6 == 0}
    early = [packet for packet in sent[odd.BUSY] if packet[0] < 0]
    assert {each for each in taken if each[0] < -1_200_000} == {
        each for each in twins.window_rule(early, 0.03)[0] if each[0] < -1_200_000
    }
    assert [(q, us(t)) for q, t in parts(busy, "head")] == short[:101]
    assert [(q, us(t)) for q, t in parts(busy, "tail")] == short[-101:]
    listed = {(us(tick), slot, q) for tick, slot, ids in parts(busy, "ticks") for q in ids}
    assert listed == {(10_000_000, SLOT_EARLIER_COPY, short[2500][0])} | {
        (tick, (t - tick) // 50_000, q)
        for tick in (0, 10_000_000, 20_000_000)
        for q, t in short
        if -50_000 <= t - tick < 300_000
    }


def test_what_the_hop_declared_is_there(by_path):
    [doubt] = parts(by_path[odd.BUSY, 0], "doubts")
    assert (us(doubt.start_ns), us(doubt.end_ns), doubt.cause) == (*odd.DOUBT, Cause.MERGED)
    blind = by_path[odd.BLIND, 0]
    periods = [(us(start), us(end)) for start, end in parts(blind, "thinned")]
    assert parts(blind, "untimed")[periods.index(odd.UNRECORDED[1:])] == odd.UNRECORDED[0]
    assert [us(tick) for tick, slot, _ in parts(blind, "ticks") if slot == SLOT_INCOMPLETE] == [
        10**7
    ]
    gaps = parts(open_source(V2 / "odd.vpm").headers(), "link_gaps")
    assert [(us(start), us(end)) for start, end, _ in gaps] == [odd.LINK_GAP]
    [(start, end, name)] = parts(open_source(V2 / "odd.vpm").headers(), "bypasses")
    assert (us(start), us(end), name) == (*odd.BYPASS, "eth9")


def test_the_plain_writer_still_gives_the_same_bits():
    for batch in open_source(V2 / "odd.vpm").batches():
        for leaf in batch.leaves:
            receipts = decode(leaf, batch.header)
            # It does not share ids between windows, as the agent may.
            if sum(bool(each.cut) for each in receipts.aggregates) < 2:
                assert encode(receipts, batch.header) == leaf
