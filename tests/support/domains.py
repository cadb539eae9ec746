"""Domains with keys, receipts of generated traffic, and servers on loopback."""

import asyncio
import io
import ipaddress
import re
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from itertools import permutations

import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from support.batches import EPOCH, SECOND
from vpm.exchange.client import Client
from vpm.exchange.home import Home
from vpm.exchange.keygen import keygen
from vpm.exchange.replica import Replica
from vpm.exchange.server import Server
from vpm.protocol.batch import Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.receipts import leaf_key
from vpm.protocol.records import RECORD, Direction, FixedLengths, Packets, Watermark

VPM = [sys.executable, "-m", "vpm.cli"]
SOURCE = "198.18.0.0/24"
# In the tests' network, the first goes from X to N, and the second leaves X some other way.
SHARED, PRIVATE = (SOURCE, "198.19.0.0/24"), (SOURCE, "198.19.1.0/24")


def _code(prefix):
    network = ipaddress.ip_network(prefix)
    return network.prefixlen << 56 | int(network.network_address)


def traffic(path=SHARED, *, seconds=20, rate_pps=500, start_ns=EPOCH, seed=0):
    records = np.zeros(int(seconds * rate_pps), RECORD)
    random = np.random.default_rng([seed, _code(path[1])])
    records["digest"] = random.integers(1, 1 << 64, len(records), "u8")
    records["time_ns"] = start_ns + np.arange(len(records)) * (SECOND // rate_pps)
    records["src"], records["dst"] = map(_code, path)
    return records


def later(records, delay_ns):
    moved = records.copy()
    moved["time_ns"] += delay_ns
    return moved


def receipts(hop_id, records, *, start_ns=EPOCH, seconds=20, **hop):
    """A whole run's batches, with three quiet seconds at each end."""
    hop = {"sample_rate": 0.05, "aggregate_size": 1000, **hop}
    pipeline = Pipeline(Hop(hop_id=hop_id, **hop), FixedLengths())
    events = (
        Watermark(start_ns - 3 * SECOND),
        Packets(Direction.UNKNOWN, records),
        Watermark(start_ns + (seconds + 3) * SECOND),
    )
    return [batch for event in events for batch in pipeline.feed(event)] + pipeline.close()


def paths_in(batches):
    return {leaf_key(leaf)[1][:2] for batch in batches for leaf in batch.leaves}


def wait_for(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Domain:
    def __init__(self, root, name, *hops):
        self.name, self.home, self.port = name, Home(root / name), free_port()
        self.stores = {hop_id: root / f"hop{hop_id}" for hop_id in hops}
        keygen(self.home, name, self.stores, f"https://127.0.0.1:{self.port}")

    @property
    def card(self):
        return self.home.load().card

    @property
    def flags(self):
        return ["--dir", str(self.home.directory)]

    def listener(self):
        return socket.create_server(("127.0.0.1", self.port), backlog=256)

    @contextmanager
    def serving(self, limits=None):
        server = Server(self.home, limits)
        with self.listener() as listener, in_background(server.run(listener)):
            yield server

    def fetch(self, hop_id, limits=None, **query):
        page = io.BytesIO()
        asyncio.run(Client(self.home.load(), limits).fetch(hop_id, query, page))
        return page.getvalue()

    def pull(self, hop_id, limits=None):
        """Brings the copy of a HOP up to date. Returns the number of pages that it took."""

        async def pages(replica):
            count = 1
            while await replica.pull():
                count += 1
            return count

        replica = Replica(Client(self.home.load(), limits), hop_id)
        try:
            return asyncio.run(pages(replica))
        finally:
            replica.close()


def introduce(*domains):
    for one, other in permutations(domains, 2):
        one.home.add_peer(other.card)


@contextmanager
def in_background(coroutine):
    stop = threading.Event()

    async def main():
        task = asyncio.create_task(coroutine)
        await asyncio.to_thread(stop.wait)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    thread = threading.Thread(target=asyncio.run, args=(main(),))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Service:
    """`vpm serve` or `vpm collect` as a process, which must exit 0 on SIGTERM."""

    def __init__(self, domain, command, *flags, wrapper=()):
        self._log = domain.home.directory.parent / f"{domain.name}-{command}.log"
        with self._log.open("w") as log:
            words = [*wrapper, *VPM, command, *domain.flags, "--metrics", "127.0.0.1:0", *flags]
            self.process = subprocess.Popen(list(map(str, words)), stderr=log)

    def __enter__(self):
        try:
            ready = re.compile("info: (serving|collecting)")
            wait_for(lambda: ready.search(self.log) or self.process.poll() is not None)
            assert self.process.poll() is None, self.log
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, failure, *_):
        self.process.terminate()
        try:
            status = self.process.wait(60)
        finally:
            self.process.kill()
            print(self.log)
        assert failure or (status == 0 and "Traceback" not in self.log)

    @property
    def log(self):
        return self._log.read_text()

    def samples(self):
        url = re.search(r"http://\S+", self.log)[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=30) as reply:
            families = text_string_to_metric_families(reply.read().decode())
            return [sample for family in families for sample in family.samples]

    def metric(self, name, labels=None):
        """The sum of the series that have these labels, or None if none has."""
        wanted = (labels or {}).items()
        found = [s.value for s in self.samples() if s.name == name and wanted <= s.labels.items()]
        return sum(found) if found else None
