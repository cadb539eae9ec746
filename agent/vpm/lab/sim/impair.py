"""What a network does to a stream: loss, delay, reordering and queues."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vpm.lab.sim.stream import MS, Stream
from vpm.protocol.records import Array


def gilbert_elliott(
    rng: Generator, count: int, rate: float, *, burst: float = 10, bad_loss: float = 1.0
) -> Array:
    """Which of `count` packets a two-state chain loses, `rate` of them in the long run.

    The bad state lasts `burst` packets on average and loses `bad_loss` of them. The good one loses
    none.
    """
    if not 0 <= rate <= bad_loss <= 1:
        raise ValueError("the loss rate must be from 0 to that of the bad state")
    if not rate or not count:
        return np.zeros(count, bool)
    bad_share = rate / bad_loss
    bad = np.ones(count, bool)
    if bad_share < 1:
        # A good spell is at least one packet, so a high rate needs longer bursts.
        bad_spell = max(burst, bad_share / (1 - bad_share))
        means = np.array([bad_spell * (1 - bad_share) / bad_share, bad_spell]).clip(1)
        first = int(rng.random() < bad_share)
        pairs = int(count / means.sum()) + 16
        states = (first + np.arange(2 * pairs)) % 2
        spells = np.zeros(0, "i8")
        while spells.sum() < count:
            spells = np.concatenate([spells, rng.geometric(1 / means[states])])
        spells = np.diff(spells.cumsum().clip(max=count), prepend=0)
        bad = np.repeat(np.resize(states, len(spells)).astype(bool), spells)
    return bad if bad_loss == 1 else bad & (rng.random(count) < bad_loss)


def lose(
    rng: Generator, stream: Stream, rate: float, *, burst: float = 10, bad_loss: float = 1.0
) -> Stream:
    return stream.keep(~gilbert_elliott(rng, len(stream), rate, burst=burst, bad_loss=bad_loss))


def delay(
    rng: Generator, stream: Stream, delay_ns: int, jitter_ns: int = 0, *, in_order: bool = True
) -> Stream:
    """Adds `delay_ns`, and up to `jitter_ns` more. In order, a packet waits for those before it."""
    time_ns = stream.time_ns + delay_ns + rng.integers(0, jitter_ns + 1, len(stream))
    return stream.at(np.maximum.accumulate(time_ns) if in_order else time_ns)


def reorder(rng: Generator, stream: Stream, share: float, depth_ns: int) -> Stream:
    """Holds a share of the packets back by up to `depth_ns`, while the rest pass them."""
    held = rng.random(len(stream)) < share
    return stream.at(stream.time_ns + held * rng.integers(0, depth_ns + 1, len(stream)))


@dataclass(frozen=True)
class DelayTrace:
    """A first-in, first-out queue's history, from a stream's first packet on.

    A packet that arrives at `time_ns` waits `delay_ns`, with straight lines between. `drop` is the
    chance that one is dropped between that time and the next.
    """

    time_ns: Array
    delay_ns: Array
    drop: Array

    def carry(self, rng: Generator, stream: Stream, *, drops: bool = True) -> Stream:
        if not len(stream):
            return stream
        start_ns = stream.time_ns[0]
        if stream.time_ns[-1] - start_ns > self.time_ns[-1]:
            raise ValueError("the stream outlasts the queue's history")
        if drops:
            step = np.searchsorted(self.time_ns, stream.time_ns - start_ns, "right") - 1
            stream = stream.keep(rng.random(len(stream)) >= self.drop[step.clip(0)])
        waits = np.interp(stream.time_ns - start_ns, self.time_ns, self.delay_ns).round()
        return stream.at(np.maximum.accumulate(stream.time_ns + waits.astype("i8")))


@dataclass(frozen=True)
class Bottleneck:
    """A drop-tail queue that an on-off flow fills, as a fluid. Loads are shares of its capacity."""

    limit_ns: int = 40 * MS
    burst_ns: int = 60 * MS
    burst_load: float = 1.8
    pause_ns: int = 160 * MS
    pause_load: float = 0.4
    # What an empty queue costs: a fixed part, and up to this much more.
    base_ns: int = MS
    jitter_ns: int = 50_000

    def trace(self, rng: Generator, duration_ns: int) -> DelayTrace:
        """Bursts and pauses last exponentially long."""
        points, now, backlog = [], 0.0, 0.0
        while now <= duration_ns:
            for mean_ns, load in (self.pause_ns, self.pause_load), (self.burst_ns, self.burst_load):
                spell, growth = rng.exponential(mean_ns), load - 1
                end = self.limit_ns if growth > 0 else 0
                until_end = (end - backlog) / growth if growth else np.inf
                points.append((now, backlog, 0.0))
                if until_end < spell:
                    points.append((now + until_end, end, growth / load if growth > 0 else 0.0))
                now, backlog = now + spell, backlog + growth * min(spell, until_end)
        time_ns, backlog_ns, drop = np.array([*points, (now, backlog, 0.0)]).T
        return DelayTrace(time_ns, backlog_ns + self.base_ns, drop)

    def carry(self, rng: Generator, stream: Stream, *, drops: bool = True) -> Stream:
        """With `drops` off, the stream suffers the delay but the other flow takes all the loss."""
        duration_ns = int(np.ptp(stream.time_ns)) if len(stream) else 0
        left = self.trace(rng, duration_ns).carry(rng, stream, drops=drops)
        return delay(rng, left, 0, self.jitter_ns)
