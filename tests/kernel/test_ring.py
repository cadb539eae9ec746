"""Every packet comes out once, before its watermark, however the reading is timed."""

import fcntl
import os
import threading
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
from support.kernel import Log
from support.packets import UDP, code, digest, ethernet, ipv4, udp
from vpm.lab.bench.bench import pinned
from vpm.lab.bench.rig import Rig, spraying
from vpm.protocol.records import OVERFLOW_CODE, Gap

pytestmark = pytest.mark.kernel

SMALL_RING = 1 << 16
PERF_EVENT_IOC_DISABLE = 0x2401
FRAME = ethernet(ipv4(UDP, udp()))


def addresses(paths):
    """Paths from each of the first /24s to 198.19.0.0/24. They never go on a wire."""
    ends = np.stack([np.arange(paths) << 8, np.full(paths, 0xC6130001)], axis=1)
    return ends.astype(">u4").view("u1")


def per_path(log):
    """{source code: (packets, low 32 bits of the id sum)}"""
    records, counts = log.records(), log.counts()
    # In plain Python, which owes nothing to how a CPU, or an emulated one, sorts.
    rows = [(source, 1, value >> 16) for source, value in records[["src", "digest"]].tolist()]
    found = {}
    for source, packets, id_sum in rows + counts[["src", "packets", "id_sum"]].tolist():
        before = found.get(source, (0, 0))
        found[source] = before[0] + packets, (before[1] + id_sum) % 2**32
    return found


def truth(paths, each):
    ends = [(path << 8, 0xC6130001) for path in range(paths)]
    ids = (digest(ipv4(UDP, udp(), ends=pair)) >> 16 for pair in ends)
    return {code((a, 24)): (each, each * i % 2**32) for (a, _), i in zip(ends, ids, strict=True)}


@contextmanager
def on_each_cpu(work):
    """Yields the threads."""

    def pinned(cpu):
        os.sched_setaffinity(0, {cpu})
        work()

    cpus = sorted(os.sched_getaffinity(0))[:4]
    threads = [threading.Thread(target=pinned, args=(cpu,)) for cpu in cpus]
    for thread in threads:
        thread.start()
    try:
        yield threads
    finally:
        for thread in threads:
            thread.join()


def test_part_filled_batches_are_read_at_once_and_never_again():
    with Rig(ring_bytes=SMALL_RING) as rig:
        for packets in [1, 254, 1, 1, 255, 256, 257, 3, 1000] * 5:
            rig.xdp.run(FRAME, packets)
            assert len(rig.records()) == packets
            assert len(rig.records()) == 0
        assert rig.datapath.spilled() == 0


@pytest.mark.parametrize("ring_bytes", [SMALL_RING, None], ids=["overloaded", "roomy"])
def test_counts_and_id_sums_are_exact_while_every_cpu_writes_and_one_reads(ring_bytes):
    paths, each = 500, 2000
    with Rig(ring_bytes=ring_bytes) as rig:

        def work():
            with spraying(rig.xdp, addresses(paths)) as spray:
                spray.run(FRAME, paths * each)

        log = Log()
        with on_each_cpu(work) as threads:
            while any(thread.is_alive() for thread in threads):
                log.take(rig.poll())
        assert per_path(log.take(rig.poll())) == truth(paths, each * len(threads))
        assert not log.others


def test_spraying_varies_the_path_and_the_payload(rig):
    with spraying(rig.xdp, addresses(3)) as spray:
        spray.run(ethernet(ipv4(UDP, udp(bytes(8)))), 5)
    packets = [
        ipv4(UDP, udp((n + 1).to_bytes(8, "little")), ends=(n % 3 << 8, 0xC6130001))
        for n in range(5)
    ]
    assert rig.records()["digest"].tolist() == list(map(digest, packets))


def test_a_full_ring_keeps_counts_then_recovers():
    with Rig(ring_bytes=SMALL_RING) as rig, spraying(rig.xdp, addresses(20_000)) as spray:
        spray.run(FRAME, 100_000)
        log = Log().take(rig.poll())
        assert Counter(packets for packets, _ in per_path(log).values()) == {5: 20_000}
        assert log.counts()["packets"].sum() == rig.datapath.spilled() > 90_000
        assert rig.datapath.counters()["ring_full"] > 0
        assert not log.others

        def recorded_in_full():
            spray.run(FRAME, 100)
            return len(rig.records()) == 100

        assert any(recorded_in_full() for _ in range(1000))


def test_a_full_spill_map_still_counts_and_reports_a_gap():
    with (
        Rig(ring_bytes=SMALL_RING, spill_paths=100) as rig,
        spraying(rig.xdp, addresses(1000)) as spray,
    ):
        log = Log()
        for rounds in (1, 2, 3):
            spray.run(FRAME, 50_000)
            assert log.take(rig.poll()).total() == 50_000 * rounds
            assert len(log.of(Gap)) == rounds
        overflow = log.counts()[log.counts()["src"] == OVERFLOW_CODE]
        assert overflow["packets"].sum() == rig.datapath.counters()["spill_full"] > 100_000
        gaps = log.of(Gap)
        for first_ns, last_ns in overflow[["first_ns", "last_ns"]].tolist():
            assert any(gap.start_ns <= first_ns and last_ns < gap.end_ns for gap in gaps)


def test_a_ring_that_has_stopped_is_replaced():
    """Disabling its event leaves a ring as a CPU does that goes offline and returns."""
    cpu = min(os.sched_getaffinity(0))
    with Rig() as rig, pinned(cpu):
        rig.xdp.run(FRAME, 1000)
        fcntl.ioctl(rig.datapath.rings.of_cpu[cpu], PERF_EVENT_IOC_DISABLE)
        rig.xdp.run(FRAME, 1000)
        log = Log().take(rig.poll())
        spilled, ring = rig.datapath.spilled(), rig.datapath.rings.of_cpu[cpu]
        assert spilled > 0
        rig.xdp.run(FRAME, 5000)
        assert log.take(rig.poll()).total() == 7000
        assert rig.datapath.spilled() == spilled
        assert rig.datapath.rings.of_cpu[cpu] is ring
