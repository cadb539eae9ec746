"""A real Dask scheduler on loopback, with two worker processes."""

import os
import signal
import socket

import numpy as np
import pytest
from distributed import LocalCluster
from vpm.cli import main
from vpm.lab import sim
from vpm.protocol.errors import InputError
from vpm.services import cluster
from vpm.store import StoreWriter, open_source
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


def test_no_scheduler_is_a_clear_error(stores, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            cluster.verify_on(f"127.0.0.1:{unused.getsockname()[1]}", [], Options())
