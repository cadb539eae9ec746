import multiprocessing
import random
import signal
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from support import crash_roles
from support.batches import EPOCH, SECOND, write_store
from support.domains import wait_for
from vpm.protocol.errors import InputError
from vpm.store import open_source
from vpm.store.database import StoreReader

KILLS = 200


def newest(store):
    with suppress(InputError), StoreReader(store) as reader:
        return reader.last()


def test_200_kills_lose_no_committed_batch(network, monkeypatch):
    x, n = network.x, network.n
    store, copy, journal = x.stores[5], n.home.collected(5), network.root / "journal"
    write_store(x.stores[4], [])
    monkeypatch.setenv("PYTHONPATH", str(Path(crash_roles.__file__).parents[1]))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([crash_roles.__name__])
    days, chance, quiet = count(), random.Random(5), ["--metrics", "off"]
    eager = ["--interval=10ms", "--retain-age=0"]
    jobs = {
        "agent": lambda: (crash_roles.agent, store, journal, EPOCH + next(days) * 86400 * SECOND),
        "server": lambda: (crash_roles.command, "serve", *x.flags, *quiet),
        "collector": lambda: (crash_roles.command, "collect", *eager, *n.flags, *quiet),
    }

    def start(role):
        target, *arguments = jobs[role]()
        process = context.Process(target=target, args=arguments)
        process.start()
        return process

    def kill(role):
        running[role].kill()
        running[role].join()
        assert running[role].exitcode == -signal.SIGKILL, f"the {role} had stopped by itself"

    running = {role: start(role) for role in jobs}
    try:
        held = {store: 0, copy: 0}
        wait_for(lambda: newest(copy))
        for number in range(KILLS):
            role = chance.choice(sorted(jobs))
            time.sleep(chance.uniform(0, 0.06))
            kill(role)
            for directory, before in held.items():
                with StoreReader(directory) as reader:
                    held[directory] = reader.newest().sequence
                assert held[directory] >= before
            running[role] = start(role)
            if number % 10 == 0:
                # However slow the machine, the kills must fall among real work.
                wait_for(lambda: newest(copy) > held[copy])
        kill("agent")
        wait_for(lambda: newest(copy) == newest(store))
    finally:
        for process in running.values():
            process.kill()
            process.join()

    sources = [open_source(directory, n.home.load().keyring) for directory in (store, copy)]
    original, collected = (list(source.records()) for source in sources)
    assert original == collected
    assert [source.problems() for source in sources] == [[], []]
    assert [batch.sequence for _, batch in original] == list(range(len(original)))
    committed = set(journal.read_text().split())
    assert committed <= {envelope.hash.hex() for envelope in sources[0].envelopes()}
    assert len(committed) > 20
    assert len({batch.header.run_ns for _, batch in original}) > 5
