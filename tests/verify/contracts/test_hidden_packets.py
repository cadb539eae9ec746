"""Slow packets that the window rule alone would never sample, at HOPs 3 to 6 of a line."""

import numpy as np
import pytest
from vpm.lab import sim
from vpm.lab.sim.stream import path_codes
from vpm.protocol.batch import DEFAULT_TICK_NS
from vpm.verify import verify
from vpm.verify.options import Options, SlaTerm

FORMATS = pytest.mark.parametrize("tick_ns", [DEFAULT_TICK_NS, 0], ids=["format 2", "format 1"])


def verdict(entered, delay_ns, term, tick_ns):
    left = entered.at(entered.time_ns + delay_ns)
    streams = entered.shift(-sim.MS // 5), entered, left, left.shift(sim.MS // 5)
    sources = sim.observe_chain(streams, sim.chain(tick_ns=tick_ns)[2:6])
    [result] = verify(sources, Options(sla=(term,), max_paths=0)).sla
    return result


def usual_ns(stream):
    """30 to 33 ms, in order."""
    return 30 * sim.MS + (1.5 * sim.MS * (1 + np.sin(stream.time_ns / sim.SECOND))).astype("i8")


@pytest.fixture(scope="module")
def mix():
    return sim.mix(np.random.default_rng(1), 20, 8000, paths=5000)


@FORMATS
def test_slow_bursts_of_80_ms_do_not_pass(tick_ns):
    rng = np.random.default_rng(2)
    steady = sim.mix(rng, 20, 5000, paths=1000).stream.records
    bursts = sim.generate(rng, 20, 2050).records
    path = rng.integers(0, 20, len(bursts))
    bursts["src"], bursts["dst"] = path_codes(60_000 + path)
    starts_ns = sim.START_NS + 4 * sim.SECOND * rng.integers(0, 5, len(path)) + 200 * sim.MS * path
    bursts["time_ns"] = starts_ns + rng.integers(0, 80 * sim.MS, len(path))
    entered = sim.Stream.of(np.concatenate([steady, bursts]))
    slow = np.isin(entered.digest, bursts["digest"])
    assert slow.mean() == pytest.approx(0.29, abs=0.005)
    delay_ns = np.where(slow, 80 * sim.MS, usual_ns(entered))
    result = verdict(entered, delay_ns, SlaTerm("X", 0.99, 40), tick_ns)
    # Format 1 has no evidence of these packets' delay.
    assert result.state == ("violated" if tick_ns else "undecided"), result.message


@FORMATS
def test_slow_packets_without_a_marker_do_not_pass(mix, tick_ns):
    entered = mix.stream
    keys = mix.path * 100 * sim.SECOND + (entered.time_ns - sim.START_NS)
    opens, closes = (np.searchsorted(np.sort(keys), keys + ms * sim.MS) for ms in (100, 1100))
    slow = opens == closes
    assert 0.06 < slow.mean() < 0.12
    delay_ns = np.where(slow, 90 * sim.MS, usual_ns(entered))
    result = verdict(entered, delay_ns, SlaTerm("X", 0.95, 40), tick_ns)
    assert result.state == ("violated" if tick_ns else "undecided"), result.message


def test_a_99_percent_term_is_met_when_no_packet_is_slow(mix):
    delay_ns = usual_ns(mix.stream)
    assert delay_ns.max() <= 33 * sim.MS
    result = verdict(mix.stream, delay_ns, SlaTerm("X", 0.99, 40), DEFAULT_TICK_NS)
    assert result.state == "met", result.message
