"""Verdicts as a user gets them: from capture files, through the agent and `vpm verify`."""

import msgspec
import numpy as np
import pytest
from support.meshes import replay, write_topology
from vpm.cli import main
from vpm.lab import sim
from vpm.lab.sim import MS, SECOND, START_NS, Stream
from vpm.verify.findings import Findings
from vpm.verify.options import Topology

SECONDS = 32
DOMAINS = {"L": (3,), "X": (4, 5), "N": (6,)}
PEERS = {3: 4, 4: 3, 5: 6, 6: 5}
VIOLATED = 3


@pytest.fixture(scope="module")
def traffic():
    return sim.mix(np.random.default_rng(13), SECONDS, 1500).stream


def usual_ms(stream):
    return np.random.default_rng(1).uniform(27, 33, len(stream))


def dropped(stream):
    return np.random.default_rng(2).random(len(stream)) < 0.03


def views(sent, delay_ms, lost=None, last_link_ms=0.5):
    """What each HOP sees, where X delays and drops as told."""
    entered = sent.shift(MS // 2)
    left = entered.at(entered.time_ns + (delay_ms * MS).astype("i8"))
    left = left if lost is None else left.keep(~lost[left.serial])
    return {3: sent, 4: entered, 5: left, 6: left.shift(round(last_link_ms * MS))}


def stores_of(folder, seen, flags=None, peers=PEERS):
    return {
        hop: replay(
            *(folder, hop, seen[hop], "--domain", name, "--peer-hop", peers[hop]),
            *(flags or {}).get(hop, ()),
        )
        for name, hops in DOMAINS.items()
        for hop in hops
    }


def judged(capsys, folder, term, *arguments, status=0):
    (folder / "terms.txt").write_text(f"X: {term}\n")
    command = ["verify", *arguments, "--sla", folder / "terms.txt", "--json"]
    capsys.readouterr()
    assert main(list(map(str, command))) == status
    findings = msgspec.json.decode(capsys.readouterr().out, type=Findings)
    (total,), (result,) = findings.domains, findings.sla
    return total, result, findings.warnings


def has_no_marker(stream):
    """Whether no packet of its path follows it by 0.1 to 1.1 s."""
    _, path = np.unique(stream.records[["src", "dst"]], return_inverse=True)
    times = stream.time_ns - START_NS + path * 2 * SECONDS * SECOND
    first, last = np.searchsorted(np.sort(times), [times + 100 * MS, times + 1100 * MS])
    return first == last


def test_a_domain_cannot_be_its_own_witness(traffic, tmp_path, capsys):
    (tmp_path / "key").write_text("ab" * 16)
    seen = views(traffic, usual_ms(traffic), dropped(traffic))
    stores = stores_of(tmp_path, seen, {5: ["--digest-key", tmp_path / "key"]}, PEERS | {5: 4})
    topology = write_topology(tmp_path / "net.toml", Topology(DOMAINS, [(3, 4), (5, 6)]))
    known = ["--topology", topology]
    for name, hops in DOMAINS.items():
        listed = ["--url=https://127.0.0.1:9478", *(f"--hop={hop}={stores[hop]}" for hop in hops)]
        assert main(["keygen", "--domain", name, "--dir", str(tmp_path / name), *listed]) == 0
        known += ["--cards", tmp_path / name / f"{name}.card"]
    total, result, warnings = judged(capsys, tmp_path, "loss under 0.1%", *stores.values(), *known)
    assert (total.verified, result.state) == (False, "undecided")
    assert any("HOP 5 names HOP 4 as its peer" in each for each in warnings)


def test_slow_bursts_violate_a_term(traffic, tmp_path, capsys):
    rng, each = np.random.default_rng(3), 120
    path, burst = np.divmod(np.arange(20 * (SECONDS // 4) * each) // each, SECONDS // 4)
    bursts = np.empty(len(path), traffic.records.dtype)
    starts = START_NS + burst * 4 * SECOND + path * 150 * MS
    bursts["time_ns"] = starts + rng.integers(80 * MS, size=len(path))
    bursts["digest"] = rng.integers(1 << 16, 1 << 64, len(path), "u8")
    # The mix has no path from a block to itself.
    bursts["src"] = bursts["dst"] = traffic.records["src"].min() + (path.astype("u8") << 8)
    sent = Stream.of(np.concatenate([traffic.records, bursts]))
    slow = sent.records["src"] == sent.records["dst"]
    assert slow.mean() == pytest.approx(0.29, abs=0.01)
    stores = stores_of(tmp_path, views(sent, np.where(slow, 80, usual_ms(sent))))
    total, result, _ = judged(
        capsys, tmp_path, "99% within 40 ms", *stores.values(), status=VIOLATED
    )
    assert result.state == "violated"
    assert total.delay_ms["0.9"].estimate == pytest.approx(80, abs=0.1)


def test_slow_packets_without_markers_violate_a_term(traffic, tmp_path, capsys):
    slow = has_no_marker(traffic)
    assert 0.07 < slow.mean() < 0.2
    stores = stores_of(tmp_path, views(traffic, np.where(slow, 90, usual_ms(traffic))))
    _, result, _ = judged(capsys, tmp_path, "95% within 40 ms", *stores.values(), status=VIOLATED)
    assert result.state == "violated"


def test_a_high_percentile_can_be_met(traffic, tmp_path, capsys):
    stores = stores_of(tmp_path, views(traffic, usual_ms(traffic)))
    total, result, _ = judged(capsys, tmp_path, "99% within 40 ms", *stores.values())
    assert (total.verified, result.state) == (True, "met")


def test_a_clock_that_is_ahead_convicts_nobody(traffic, tmp_path, capsys):
    seen = views(traffic, usual_ms(traffic))
    stores = stores_of(tmp_path, seen | {5: seen[5].shift(30 * MS)})
    total, result, warnings = judged(capsys, tmp_path, "90% within 40 ms", *stores.values())
    assert not total.verified
    assert result.state != "violated"
    assert any("HOP 5's clock is at least 29.5 ms ahead" in each for each in warnings)


def test_a_long_link_is_not_the_domains_delay(traffic, tmp_path, capsys):
    seen = views(traffic, usual_ms(traffic), last_link_ms=40)
    stores = stores_of(tmp_path, seen, dict.fromkeys((5, 6), ("--max-diff", "45ms")))
    total, result, _ = judged(capsys, tmp_path, "90% within 45 ms", *stores.values())
    assert (total.verified, result.state) == (True, "met")


def test_the_order_of_stores_changes_no_verdict(traffic, tmp_path, capsys):
    lost = dropped(traffic)
    stores = stores_of(tmp_path, views(traffic, usual_ms(traffic), lost))
    found = set()
    for order in (3, 4, 5, 6), (3, 4, 6, 5), (6, 5, 4, 3):
        total, result, _ = judged(
            capsys, tmp_path, "loss under 0.1%", *map(stores.get, order), status=VIOLATED
        )
        assert (total.verified, result.state) == (True, "violated")
        assert total.lost <= lost.sum() <= total.lost + total.unverifiable_packets
        found.add((total.packets, total.lost))
    assert len(found) == 1
