"""vpm evaluate, as a user runs it."""

import csv
import re
import subprocess
import sys

import numpy as np
import pytest
from vpm.cli import main
from vpm.lab import sim
from vpm.lab.evaluation import claims, queues
from vpm.lab.evaluation.cost import cost
from vpm.lab.evaluation.page import outcome
from vpm.lab.evaluation.plan import QUICK
from vpm.lab.evaluation.table import Table
from vpm.lab.evaluation.trial import Trial
from vpm.protocol.batch import DEFAULT_TICK_NS
from vpm.store import StoreWriter

PLOTS = {"accuracy-udp", "accuracy-tcp", "neighbour", "granularity", "cost", "cheat"}


def evaluate(out, *words, **options):
    command = [sys.executable, "-W", "error", "-m", "vpm.cli", "evaluate", "--quick", "--out", out]
    done = subprocess.run([*command, *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def read(out, name):
    def value(text):
        try:
            return float(text or "nan")
        except ValueError:
            return text

    with (out / "plots" / f"{name}.csv").open() as file:
        return Table([{k: value(v) for k, v in row.items()} for row in csv.DictReader(file)])


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("evaluation") / "made" / "here"
    assert "generated traffic" in evaluate(out).stdout
    return out


def test_the_page_shows_every_plot_and_names_its_sources(quick):
    page = (quick / "evaluation.md").read_text()
    assert set(re.findall(r"\(plots/([\w-]+)\.png\)", page)) == PLOTS
    assert {file.stem for file in quick.glob("plots/*.png")} == PLOTS
    assert "generated traffic" in page
    assert queues.available_source() in page
    assert "needs real captures" in page
    assert not re.search(r"\bnan\b|\$", page)


def test_honest_domains_get_exact_loss_and_no_alarm(quick):
    for name in "accuracy", "cuts", "neighbour", "conditions":
        table = read(quick, name)
        assert table.column("lost") == table.column("true_lost")
        assert table.total("true_lost") > 0
        assert table.total("inconsistencies") == 0


@pytest.mark.parametrize("rule", ["window", "threshold"])
def test_more_samples_give_narrower_bounds(quick, rule):
    table = read(quick, "accuracy").where(rule=rule, loss=0)
    low, usual = (table.where(sample_rate=rate) for rate in (0.001, 0.01))
    # Under the window rule, the packets of the last 100 ms are listed for themselves.
    assert usual.mean("samples") == pytest.approx(5000 + 10_000 * (rule == "window"), rel=0.1)
    assert usual.mean("width_ms") < low.mean("width_ms") / 1.5
    assert usual.mean("error_ms") < 1


def test_each_scheme_wins_and_fails_where_it_should(quick):
    table = read(quick, "schemes")
    assert len(table.distinct("scheme")) == 5
    for case in "hides loss", "hides delay":
        assert table.where(case=case).column("alarm") == [1] * 5
    assert table.where(case="honest, drop-tail loss").total("alarm") == 0
    assert table.where(case="honest, reordering", alarm=1).column("scheme") == [
        "Difference Aggregator ++"
    ]
    colluding = table.where(case="favours its neighbours' too")
    assert "fooled" in outcome(colluding.where(scheme="Trajectory Sampling ++"))
    assert colluding.where(scheme="VPM, threshold").mean("understated_ms") > 2
    assert colluding.where(scheme="VPM, window").mean("error_ms") < 1


def test_short_aggregates_list_most_packets(quick):
    rows = read(quick, "cost").where(rule="window", sample_rate=0.01, aggregate_size=1000)
    assert 3 < rows.mean("hop_bytes_per_packet") < 4.5


def test_a_paths_cost_is_what_all_its_hops_export(tmp_path):
    rng = np.random.default_rng(0)
    # With a tick in the middle, around which every HOP lists as many packets.
    stream = sim.generate(rng, 4).shift(-2 * sim.SECOND)
    rows = Table(list(cost(Trial(QUICK, rng, stream, {}))))
    usual = rows.where(
        rule="window", sample_rate=0.01, aggregate_size=100_000, reorder_window_ms=10
    )
    hops = sim.chain("ABCDEFGHIJ", tick_ns=DEFAULT_TICK_NS)
    streams = [stream.shift(hop.hop_id * 3 * sim.MS) for hop in hops]
    period = sim.START_NS - 3 * sim.SECOND, sim.START_NS + 3 * sim.SECOND
    sizes = []
    for source in sim.observe_chain(streams, hops, period=period):
        store, file = tmp_path / source.name, tmp_path / f"{source.name}.vpm"
        with StoreWriter(store) as writer:
            writer.extend(source.batches())
        assert main(["export", str(store), "--out", str(file)]) == 0
        sizes.append(file.stat().st_size / (400 * len(stream)))
    assert usual.mean("share_10_domains") == pytest.approx(sum(sizes), rel=0.01)
    assert usual.mean("share_5_domains") == pytest.approx(sum(sizes[:8]), rel=0.01)


def test_a_real_capture_without_ns2_gives_the_same_files_for_the_same_seed(data, tmp_path):
    def files(name, seed):
        words = "--pcap", data / "captures/tls2.pcap", "--seed", seed
        done = evaluate(tmp_path / name, *words, env={"PATH": ""})
        assert "tls2.pcap" in done.stdout
        assert "built-in queue model" in done.stdout
        return {file.name: file.read_bytes() for file in (tmp_path / name).rglob("*.*")}

    one, same, other = files("one", "5"), files("same", "5"), files("other", "6")
    assert one == same
    assert one["accuracy.csv"] != other["accuracy.csv"]
    assert "digests.png" in one
    assert not re.search(rb"\bnan\b", one["evaluation.md"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--pcap", "missing"], "missing"),
        (["--pcap", "notes/text"], "not a pcap"),
        (["--pcap", "notes"], "plain file"),
        (["--pcap", "-"], "plain file"),
        (["--captures", "missing"], "No such file"),
        (["--captures", "empty"], "holds 0 files"),
        (["--seed", "-1"], "--seed"),
        (["--out", "notes/text"], "notes/text"),
    ],
)
def test_bad_input_is_one_line(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/text").write_text("This is not a capture, only some words.")
    assert main(["evaluate", "--out", "out", *words]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


def test_missing_matplotlib_is_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["evaluate", "--out", str(tmp_path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "pip install matplotlib" in line


@pytest.mark.parametrize(
    ("error_ms", "width_ms", "verdict"),
    [
        (0.2, 0.9, claims.HOLDS),
        (0.2, 1.1, claims.ERROR_ONLY),
        (0.2, float("nan"), claims.ERROR_ONLY),
        (1.1, 3.0, claims.FAILS),
        (1.1, 0.5, claims.FAILS),
        (float("nan"), float("nan"), claims.TOO_FEW),
    ],
)
def test_a_verdict_follows_the_figures(error_ms, width_ms, verdict):
    row = {"error_ms": error_ms, "worst_error_ms": 2 * error_ms, "width_ms": width_ms}
    assert claims.delay(1, Table([row | {"samples": 3000}]))[1] == verdict
    assert claims.delay(1, Table([row | {"samples": 20}]))[1] == claims.TOO_FEW
