"""CPU per live packet, and forwarding rate.

Five like routers stand side by side, each with another monitor. The generator sends the same burst
through each in turn, a few milliseconds apart, so that all meet the same state of the machine.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from vpm.lab.bench import paths
from vpm.lab.bench.bench import Bench, pinned
from vpm.lab.bench.generator import BURST_FRAMES, WireGenerator
from vpm.lab.bench.peers import Peer
from vpm.lab.bench.results import Section, Target
from vpm.lab.bench.rig import attach_empty
from vpm.lab.bench.router import WATCHED, Router
from vpm.lab.bench.usage import cpu_ns
from vpm.lab.netns import Lab
from vpm.protocol.records import Array
from vpm.store import open_source

CPU = Target("at most", 1 / 2, 1 / 5)
FORWARDING = Target("at least", 0.90, 0.97)

_PEERS = ("softflowd", "pmacctd")
_ARMS = ("nothing", "empty", "vpm", *_PEERS)
# As long as one of the agent's batches, so that every run holds one signing and one write.
_RUN_S = 5


def _mixes(bench: Bench) -> Iterator[tuple[str, Array]]:
    """The eastward half of each mix. The other half is the same paths backwards."""
    many = paths.eastward(bench.many_paths // 2)
    yield "1 path each way", many[:1]
    yield f"{bench.many_paths:,} paths", many
    yield "skewed mix", paths.skewed(many)


def _saturate(generator: WireGenerator, seconds: float) -> Array:
    deadline, rounds = time.monotonic() + seconds, [generator.send(BURST_FRAMES)]
    while time.monotonic() < deadline:
        rounds.append(generator.send(BURST_FRAMES))
    return np.concatenate(rounds)


def _measure(bench: Bench, section: Section, mix: str, eastward: Array, lab: Lab) -> None:
    source = lab.node("source")
    routers = {arm: Router(source, arm) for arm in _ARMS}
    agent = routers["vpm"].start_agent(bench)
    with pinned(bench.monitor_cpu):
        peers = [Peer(name, routers[name].node, WATCHED, bench.folder()) for name in _PEERS]
    empty = ExitStack()
    lab.defer(empty.close)
    empty.enter_context(routers["empty"].node.call(attach_empty, WATCHED))
    outlets = []
    for side in "west", "east":
        outlets += [router.outlet(side) for router in routers.values()]
        outlets.append(routers["nothing"].outlet(side, forwarded=False))
    generator = WireGenerator(source, outlets, eastward)
    agent.wait_ready()
    for peer in peers:
        peer.wait_ready()
    pids = {"vpm": agent.process.pid} | {peer.name: peer.process.pid for peer in peers}

    inline, user, rates = [], [], []
    run_s = bench.size(_RUN_S, quick=0.5)
    with pinned(bench.packet_cpu):
        _saturate(generator, run_s * 0.8)
        for _ in range(bench.size(4, quick=1)):
            before, sent = [cpu_ns(pid) for pid in pids.values()], generator.sent
            bursts = _saturate(generator, run_s).reshape(-1, 2, len(_ARMS) + 1)
            frames = 2 * (generator.sent - sent)
            user.append(np.subtract([cpu_ns(pid) for pid in pids.values()], before) / frames)
            # Against the bare router's burst of the same round, which cancels slow drifts.
            bare = bursts[:, :, :1]
            inline.append(np.median(bursts - bare, axis=0) + np.median(bare, axis=0))
            rates.append(frames / run_s / 1e3)

    sent, dropped = 2 * generator.sent, agent.metric("vpm_records_dropped_total")
    agent.stop()
    counted = paths.read_receipts(open_source(agent.store).batches()).tally
    truth = generator.truth()
    truth += paths.Tally(paths.backwards(truth.paths), truth.packets)
    section.check_counts(f"{mix}: receipts", counted, truth)
    delivered = routers["vpm"].delivered()
    section.check(f"{mix}: forwarding", delivered == sent, f"{delivered:,} of {sent:,} frames")
    shares = {peer.name: peer.stop() / sent for peer in peers}
    seen = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    section.check(f"{mix}: both peers saw traffic", all(shares.values()), f"they took in {seen}")
    section.notes.append(
        f"{mix}: {np.median(rates):.0f} kpps through each router; "
        f"{1 - dropped / sent:.1%} of the packets left VPM a record"
    )
    by_arm = dict(zip([*_ARMS, "sender"], np.moveaxis(np.array(inline), 2, 0), strict=True))
    _report(section, mix, by_arm, dict(zip(pids, np.transpose(user), strict=True)))


def _report(section: Section, mix: str, ways: dict[str, Array], user: dict[str, Array]) -> None:
    """`ways` is each router's time on the packets' CPU, by run and direction."""
    inline = {arm: times.mean(axis=1) for arm, times in ways.items()}
    added = {arm: inline[arm] - inline["nothing"] + user.get(arm, 0) for arm in _ARMS}
    cheaper = min((added[name] for name in _PEERS), key=np.median)
    net = added["vpm"] - added["empty"]
    section.add(f"{mix}: CPU against the cheaper peer", "x", net / cheaper, CPU)
    section.add(f"{mix}: the same, empty programs' cost left in", "x", added["vpm"] / cheaper)
    for arm in _ARMS[1:]:
        name = {"vpm": "VPM", "empty": "the empty programs"}.get(arm, arm)
        section.add(f"{mix}: added by {name}", "ns", added[arm])
    section.add(f"{mix}: VPM's part in user space", "ns", user["vpm"])
    for way, name in enumerate(("XDP", "the egress tap")):
        beyond = ways["vpm"][:, way] - ways["empty"][:, way]
        section.add(f"{mix}: VPM over the empty programs in {name}", "ns", beyond)
    rates = {arm: 1e3 / times for arm, times in inline.items()}
    label = f"{mix}: forwarding rate"
    section.add(f"{label} against empty programs", "x", rates["vpm"] / rates["empty"], FORWARDING)
    section.add(f"{label} against nothing", "x", rates["vpm"] / rates["nothing"])
    empty, ours = (inline[arm] - inline["sender"] for arm in ("empty", "vpm"))
    section.add(f"{label} against empty programs, sender's time left out", "x", empty / ours)
    section.add(f"{label} with nothing attached", "Mpps", rates["nothing"])


def run(bench: Bench, section: Section) -> None:
    for mix, eastward in _mixes(bench):
        with Lab() as lab:
            _measure(bench, section, mix, eastward, lab)
