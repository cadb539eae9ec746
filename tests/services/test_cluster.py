"""A real Dask scheduler on loopback, with two worker processes."""

import os
import pickle
import signal
import socket
import sqlite3
import time
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from itertools import cycle

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client
from support.meshes import chance, network, observed, store
from vpm.cli import main
from vpm.lab import sim
from vpm.protocol.errors import InputError
from vpm.protocol.records import ApartKind, Direction
from vpm.services import cluster
from vpm.services.cluster import running, stretches
from vpm.store import StoreWriter, envelope, open_source
from vpm.store.keys import Signer
from vpm.store.record import disclose, open_content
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


@pytest.fixture(scope="module")
def long_stores(tmp_path_factory):
    """Two HOPs. One counts some packets apart, discloses one batch in part, and has a batch of
    each kind that a helper must leave to the region."""
    mesh = network(0, 300, 1500, (1,), (5,), mix={"paths": 5000}, loss=0.01)
    entered = (seen := mesh.seen(1))[Direction.IN]
    own = {(Direction.IN, ApartKind.OWN): entered.keep(chance(mesh, 0.01)[entered.serial])}
    hops = [sim.observe(seen, mesh.hops()[1], period=mesh.period, apart=own), *observed(mesh, [5])]
    folders = [store(tmp_path_factory.mktemp("long"), source) for source in hops]
    with closing(sqlite3.connect(folders[0] / "receipts.db")) as database, database:
        [(raw, content)] = database.execute(
            "SELECT envelope, content FROM batches WHERE sequence = 57"
        )
        whole = open_content(signed := envelope.open_envelope(raw), content)
        shown = [place % 2 == 0 for place in range(len(whole.leaves))]
        part = disclose(Signer(), signed, whole, shown, (("192.0.2.0/24", "192.0.2.0/24"),))
        database.execute("UPDATE batches SET content = ? WHERE sequence = 57", [part])
        database.execute("UPDATE batches SET content = x'00' WHERE sequence = 27")
        database.execute("DELETE FROM batches WHERE sequence BETWEEN 33 AND 44")
        database.execute("UPDATE batches SET envelope = x'00' WHERE sequence IN (48, 49)")
        [(raw,)] = database.execute("SELECT envelope FROM batches WHERE sequence = 53")
        forged = raw[:-1] + bytes([raw[-1] ^ 1])
        database.execute("UPDATE batches SET envelope = ? WHERE sequence = 53", [forged])
    return folders


@pytest.fixture(scope="module")
def expected(long_stores):
    found = verify([open_source(folder) for folder in long_stores])
    for words in "27 is left out", "33 to 44 are missing", "53 is left out":
        assert any(words in warning for warning in found.warnings)
    [total] = found.domains
    assert total.own_packets
    assert "not-disclosed" in {each.reason for each in total.reasons}
    return found


def test_an_idle_worker_helps_and_its_death_changes_nothing(
    address, long_stores, expected, tmp_path
):
    victim, helped = tmp_path / "killed", tmp_path / "helped"

    # Local, so that it travels to the workers by value.
    class Deadly(StoreSource):
        def batches_from(self, find):
            self.region = os.getpid()
            for batch in StoreSource.batches_from(self, find):
                # The region never waits for a helper, so this does.
                for _ in range(600 * (batch.sequence == 26)):
                    if not victim.exists():
                        time.sleep(0.1)
                yield batch

        def opened(self):
            if os.getpid() != self.region:
                if helped.exists():
                    victim.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                helped.touch()
            return StoreSource.opened(self)

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        client.run(lambda: vars(stretches).update(STRETCH_BYTES=150_000, SURVEY_BYTES=50_000))
    sources = [Deadly(long_stores[0]), open_source(long_stores[1])]
    assert cluster.verify_on(address, sources, Options()) == expected
    assert victim.exists()


def test_a_helper_takes_jobs_in_their_order_and_skips_the_cancelled(address, tmp_path):
    log, gate = tmp_path / "log", tmp_path / "gate"

    def note(number):
        with log.open("a") as file:
            print(number, file=file)
        for _ in range(600):
            if not gate.exists():
                time.sleep(0.1)
        return number

    def region(helper):
        submit = running._helpers([helper]).submit
        futures = [submit(partial(note, number)) for number in range(6)]
        wait_for(helper, 6)
        futures.pop(3).cancel()
        wait_for(helper, 5)
        gate.touch()
        return [future.result(60) for future in futures]

    def wait_for(helper, tasks):
        for _ in range(600):
            if get_client().run(held_tasks, workers=[helper]) == {helper: tasks}:
                return
            time.sleep(0.1)

    def held_tasks(dask_worker):
        return sum(task.state != "released" for task in dask_worker.state.tasks.values())

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        own, helper = client.nthreads()
        assert client.submit(region, helper, workers=[own]).result() == [0, 1, 2, 4, 5]
    assert log.read_text().split() == list("01245")


class Helper:
    """Of the stretches that it is asked for in turn, it does, fails or never starts each."""

    def __init__(self, fates):
        self.fates, self.futures = cycle(fates), []

    def __call__(self, job):
        self.futures.append(future := Future())
        if (fate := next(self.fates)) == "does":
            future.set_result(pickle.loads(pickle.dumps(job))())
        elif fate == "fails":
            future.set_exception(OSError())
        return future


def helped(folders, helper):
    before = stretches.helpers_here.set(stretches.Helpers(helper, 1))
    try:
        return verify([stretches.SplitSource(open_source(folder)) for folder in folders])
    finally:
        stretches.helpers_here.reset(before)


@pytest.mark.parametrize(
    ("fates", "stretch_bytes"),
    [("does", 150_000), ("never", 150_000), ("does fails never does never", 1)],
)
def test_who_reads_which_stretch_changes_nothing(
    long_stores, expected, monkeypatch, fates, stretch_bytes
):
    monkeypatch.setattr(stretches, "STRETCH_BYTES", stretch_bytes)
    monkeypatch.setattr(stretches, "SURVEY_BYTES", 50_000)
    assert helped(long_stores, helper := Helper(fates.split())) == expected
    assert helper.futures
    assert all(future.done() for future in helper.futures)


def test_a_helper_spares_the_region_its_reading(long_stores, monkeypatch):
    monkeypatch.setattr(stretches, "STRETCH_BYTES", 150_000)
    source, checks = open_source(long_stores[1]), []
    count = len(list(source.headers()))
    monkeypatch.setattr(envelope, "check_signature", lambda *given: checks.append(given))
    monkeypatch.setattr(stretches, "SURVEY_BYTES", 50_000)
    reader = stretches._Reader(source, stretches.Helpers(Helper(["does"]), 1))
    given = 0
    for batch in reader.batches():
        given += not batch.leaves and bool(batch.made)
        # However quick the helper, only a few stretches are held.
        assert len(reader._coming) <= 6
    assert given > 0.8 * count
    assert not checks


def test_no_scheduler_is_a_clear_error(stores, monkeypatch):
    monkeypatch.setattr(running, "CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            cluster.verify_on(f"127.0.0.1:{unused.getsockname()[1]}", [], Options())
