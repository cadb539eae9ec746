"""A real Dask scheduler on loopback, with two worker processes."""

import os
import pickle
import signal
import socket
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support.meshes import network, observed, store
from vpm.cli import main
from vpm.lab import sim
from vpm.protocol.errors import InputError
from vpm.services import cluster
from vpm.store import StoreWriter, open_source
from vpm.store.checked import Checked
from vpm.store.source import StoreSource
from vpm.verify import verify
from vpm.verify.options import Options, SlaTerm


@pytest.fixture(scope="module")
def address():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local.scheduler_address


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    rng = np.random.default_rng(1)
    entered = sim.generate(rng, 12, rate_pps=4000, paths=30)
    left = sim.Bottleneck().carry(rng, entered)
    streams = [entered] * 4 + [left] + [left.keep(left.serial != left.serial[9000])] * 3
    folder = tmp_path_factory.mktemp("stores")
    for source in sim.observe_chain(streams, sim.chain(aggregate_size=500)):
        with StoreWriter(folder / source.name) as writer:
            writer.extend(source.held)
    return sorted(folder.iterdir())


def test_the_command_prints_the_same_on_a_cluster(address, stores, capsys):
    command = ["verify", *map(str, stores), "--json"]
    assert main(command) == 1
    here = capsys.readouterr().out
    assert main([*command, "--scheduler", address]) == 1
    assert capsys.readouterr().out == here


def test_a_killed_worker_changes_nothing(address, stores, tmp_path):
    sources, victim, me = [open_source(store) for store in stores], tmp_path / "killed", os.getpid()

    # Local, so that it travels to the workers by value.
    class Deadly:
        name, headers = sources[3].name, sources[3].headers

        def batches(self):
            for number, batch in enumerate(sources[3].batches()):
                if number == 1 and os.getpid() != me and not victim.exists():
                    victim.write_text(str(os.getpid()))
                    os.kill(os.getpid(), signal.SIGKILL)
                yield batch

        def problems(self):
            return sources[3].problems()

    options = Options(sla=(SlaTerm("X", 0.01),))
    found = cluster.verify_on(address, [*sources[:3], Deadly(), *sources[4:]], options)
    assert victim.exists()
    assert found == verify(sources, options)


def test_an_idle_worker_reads_ahead_and_its_death_changes_nothing(address, tmp_path, monkeypatch):
    hops = observed(network(0, 150, 2000, (1,), (5,), mix={"paths": 5000}, loss=0.01), only=(1, 5))
    folders = [store(tmp_path, source) for source in hops]
    with closing(sqlite3.connect(folders[0] / "receipts.db")) as database, database:
        database.execute("UPDATE batches SET content = x'00' WHERE sequence = 27")
    log, victim, last = tmp_path / "log", tmp_path / "killed", len(hops[0].held) - 1

    # Local, so that it travels to the workers by value. Only a stretch begins after batch 0.
    class Deadly(StoreSource):
        def between(self, first, until):
            with log.open("a") as file:
                print("asked", os.getpid(), file=file)
            return StoreSource.between(self, first, until)

        def batches(self):
            if self._range[0]:
                if self.last_sequence == last and not victim.exists():
                    victim.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                with log.open("a") as file:
                    print("read", os.getpid(), file=file)
            return StoreSource.batches(self)

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
    monkeypatch.setattr(cluster, "STRETCH_BYTES", 150_000)
    found = cluster.verify_on(address, [Deadly(folders[0]), open_source(folders[1])], Options())
    lines = [line.split() for line in log.read_text().splitlines()]
    asking, reading = ({pid for what, pid in lines if what == word} for word in ("asked", "read"))
    assert victim.exists()
    assert reading - asking
    assert any("batch 27 is left out" in warning for warning in found.warnings)
    assert found == verify([open_source(folder) for folder in folders])


def test_what_was_read_ahead_is_not_checked_or_decoded_again(stores, monkeypatch):
    sources = [open_source(each) for each in stores[3:5]]
    expected, checked = verify(sources), Checked(0)
    for each in stores[3:5]:
        checked.absorb(pickle.loads(cluster.read_stretch(open_source(each))))
    for name in (
        "store.envelope.check_signature",
        "store.merkle.root",
        "verify.reading.decoded.decode",
    ):
        monkeypatch.setattr(f"vpm.{name}", None)
    assert verify([source.using(checked) for source in sources]) == expected


def test_no_scheduler_is_a_clear_error(stores, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            cluster.verify_on(f"127.0.0.1:{unused.getsockname()[1]}", [], Options())
