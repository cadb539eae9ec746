"""A real Dask scheduler on loopback, with two worker processes."""

import os
import pickle
import signal
import socket
import sqlite3
from concurrent.futures import Future
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from support.meshes import chance, network, observed, store
from vpm.cli import main
from vpm.lab import sim
from vpm.protocol.batch import DEFAULT_TICK_NS
from vpm.protocol.errors import InputError
from vpm.protocol.receipts import PathKey
from vpm.protocol.records import ApartKind, Direction
from vpm.services import cluster
from vpm.services.cluster import helpers, relay, running, stretches
from vpm.store import StoreWriter, envelope, open_source
from vpm.store.keys import Signer
from vpm.store.record import disclose, open_content
from vpm.store.source import StoreSource
from vpm.verify import verify
from vpm.verify.network.timeline import Timeline
from vpm.verify.options import Options, SlaTerm
from vpm.verify.pair import compare
from vpm.verify.reading import feed
from vpm.verify.reasons import Reason
from vpm.verify.verifier import Verification, run_here


@pytest.fixture(scope="module")
def address():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local.scheduler_address


def chain_with_a_lie(seconds, rate_pps, **tuning):
    rng = np.random.default_rng(1)
    entered = sim.generate(rng, seconds, rate_pps=rate_pps, paths=30)
    left = sim.Bottleneck().carry(rng, entered)
    streams = [entered] * 4 + [left] + [left.keep(left.serial != left.serial[9000])] * 3
    return sim.observe_chain(streams, sim.chain(**tuning))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for source in chain_with_a_lie(12, 4000, aggregate_size=500):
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


def with_two_workers(address):
    client = Client(address, set_as_default=False)
    client.wait_for_workers(2, timeout=60)
    client.run(lambda: vars(stretches).update(STRETCH_BYTES=75_000, SURVEY_BYTES=50_000))
    return client


def test_an_idle_worker_reads_stretches_and_settles_the_rounds(
    address, long_stores, expected, tmp_path
):
    log = tmp_path / "log"

    # Local, so that it travels to the workers by value.
    def watch():
        def noting(function, what):
            def noted(*given):
                with log.open("a") as file:
                    print(what, os.getpid(), file=file)
                return function(*given)

            return noted

        relay.Rounds = noting(relay.Rounds, "region")
        relay.by_ticks = noting(relay.by_ticks, "settled")
        stretches.pack = noting(stretches.pack, "stretch")

    with with_two_workers(address) as client:
        client.run(watch)
    assert cluster.verify_on(address, list(map(open_source, long_stores)), Options()) == expected
    where = dict(map(str.split, log.read_text().splitlines()))
    assert where["settled"] == where["stretch"] != where["region"]


def test_a_killed_helper_changes_nothing(address, long_stores, expected, tmp_path):
    victim = tmp_path / "killed"

    class Deadly(StoreSource):
        def batches_from(self, find):
            self.region = os.getpid()
            return StoreSource.batches_from(self, find)

        def opened(self):
            if os.getpid() != self.region and self.last_sequence > 20:
                victim.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return StoreSource.opened(self)

    with_two_workers(address).close()
    sources = [Deadly(long_stores[0]), open_source(long_stores[1])]
    assert cluster.verify_on(address, sources, Options()) == expected
    assert victim.exists()


def test_a_helper_keeps_its_desk_and_its_order_until_a_job_fails(address):
    def note(number, desk):
        desk.setdefault("seen", []).append(1 // (5 - number) + number)
        return tuple(desk["seen"])

    def region(other):
        helper = helpers.Helper(get_worker(), other)
        last = [helper.submit(partial(note, number)) for number in range(4)][-1].result(60)
        failures = [helper.submit(partial(note, number)).exception(60) for number in (5, 6)]
        return last, list(map(type, failures)), helper.lost, helper.load

    with with_two_workers(address) as client:
        own, other = client.nthreads()
        client.run(helpers.enlist)
        found = client.submit(region, other, workers=[own]).result()
    assert found == ((0, 1, 2, 3), [helpers.HelperLost] * 2, True, 0)


class Helper:
    """Does its jobs at once and on copies, and is lost after so many rounds."""

    def __init__(self, rounds=1 << 30, load=0):
        self.rounds, self.load, self.lost, self.desk, self.done = rounds, load, False, {}, []

    def submit(self, job, weight=1):
        future, self.lost = Future(), self.done.count(relay._settle) >= self.rounds
        if self.lost:
            future.set_exception(helpers.HelperLost())
        else:
            self.done.append(job.func)
            result = pickle.loads(pickle.dumps(job))(self.desk)
            future.set_result(pickle.loads(pickle.dumps(result)))
        return future


def helped(sources, *crew, options=None):
    before = helpers.crew_here.set(helpers.Crew(list(crew)))
    try:
        shared = relay.balance_with_help
        return Verification(sources, options or Options(), run_here, shared).findings()
    finally:
        helpers.crew_here.reset(before)


@pytest.fixture
def small_rounds(monkeypatch):
    monkeypatch.setattr(compare, "ROUND_BYTES", 200_000)
    monkeypatch.setattr(stretches, "STRETCH_BYTES", 75_000)
    monkeypatch.setattr(stretches, "SURVEY_BYTES", 50_000)


@pytest.mark.usefixtures("small_rounds")
def test_who_does_which_job_changes_nothing(long_stores, monkeypatch):
    def split():
        return [stretches.SplitSource(open_source(folder)) for folder in long_stores]

    alone = verify(list(map(open_source, long_stores)))
    assert helped(split(), dying := Helper(3)) == alone
    assert {relay._settle, stretches.packed_stretch} < set(dying.done)
    monkeypatch.setattr(relay, "balance", None)
    assert helped(split(), dying := Helper(3), heir := Helper(load=1)) == alone
    assert dying.lost
    assert heir.done.count(relay._settle) > 5
    assert helped(split(), busy := Helper(load=4)) == alone
    assert stretches.packed_stretch not in busy.done


@pytest.mark.usefixtures("small_rounds")
def test_a_helper_spares_the_region_its_reading(long_stores, monkeypatch):
    source, checks = open_source(long_stores[1]), []
    batches = len(list(source.headers()))
    monkeypatch.setattr(envelope, "check_signature", lambda *given: checks.append(given))
    reader = stretches._Reader(source, helpers.Crew([Helper()]))
    given = 0
    for batch in reader.batches():
        given += not batch.leaves and bool(batch.made)
        # However quick the helper, only a few stretches are held.
        assert len(reader._coming) <= 8
    assert given > 0.8 * batches
    assert not checks


def test_a_shadow_knows_what_its_feed_does(long_stores, monkeypatch):
    monkeypatch.setattr(feed, "REMEMBERED_NS", 20 * sim.SECOND)
    source, path = open_source(long_stores[0]), PathKey("198.18.0.0/24", "198.18.1.0/24")
    real = feed.Feed(source, line := Timeline(source))
    shadow, reads, withheld = real.shadow(), 0, False

    def known(of):
        spans = [(reason, each.starts, each.ends) for reason, each in of.timeline.unknown.items()]
        times = of.end, of.settled, of.timed, of.done, of.closed, of.timeline.gaps
        return of.withheld(path, line.start, line.end), of.sequences(0, line.end), spans, times

    while not real.done:
        for _ in range((reads := reads + 1) % 7):
            real.read()
        shadow.follow(pickle.loads(pickle.dumps(real.shadow())))
        assert known(shadow) == known(real)
        withheld |= known(shadow)[0]
    assert withheld
    assert shadow.timeline.unknown[Reason.MISSING]


def test_a_helper_finds_the_same_lies(monkeypatch):
    monkeypatch.setattr(compare, "ROUND_BYTES", 1)
    sources = chain_with_a_lie(50, 1000, tick_ns=DEFAULT_TICK_NS)[2:6]
    options = Options(sla=(SlaTerm("X", 0.01),))
    found = helped(sources, helper := Helper(), options=options)
    assert found == verify(sources, options)
    assert found.inconsistencies
    assert helper.done.count(relay._settle) > 2 * helper.done.count(relay._begin) > 0


def test_no_scheduler_is_a_clear_error(stores, monkeypatch):
    monkeypatch.setattr(running, "CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            cluster.verify_on(f"127.0.0.1:{unused.getsockname()[1]}", [], Options())
