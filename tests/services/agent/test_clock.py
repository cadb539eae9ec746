"""What an agent signs of its clock."""

import ctypes
from itertools import chain, repeat

import pytest
from support.capture_files import pcap, timed
from vpm.capture.kernel import clock_state
from vpm.cli import agent
from vpm.protocol.batch import ClockState, Hop
from vpm.protocol.pipeline import Pipeline
from vpm.protocol.records import FixedLengths, Watermark
from vpm.store import open_source

SECOND = 10**9
TIME_ERROR = 5


def replay(save, store, *flags):
    capture = save(pcap(timed(100, step_ns=100_000_001)))
    return agent.main(["--pcap", str(capture), "--hop-id=1", f"--store={store}", *flags])


def test_the_kernel_says_whether_its_clock_is_synchronised():
    reading = (ctypes.c_long * 16)()
    status = ctypes.CDLL(None).ntp_gettimex(reading)
    state = clock_state()
    assert state.synchronised == (status != TIME_ERROR) == (state.error_ns is not None)
    # The kernel adds half a millisecond each second.
    assert not state.synchronised or abs(state.error_ns - reading[2] * 1000) <= 500_000
    assert state.name == clock_state().name is not None


def test_a_batch_has_the_worse_of_the_states_at_its_two_ends():
    good, bad = (ClockState(error_ns=error, synchronised=True) for error in (1000, 9000))
    lost = ClockState(synchronised=False)
    states = chain([good, good, bad, good, lost], repeat(good))
    pipeline = Pipeline(Hop(hop_id=1, tick_ns=SECOND), FixedLengths(), clock=lambda: next(states))
    batches = [each for time in range(40) for each in pipeline.feed(Watermark(time * SECOND))]
    assert [each.header.clock for each in batches[:6]] == [good, bad, bad, lost, lost, good]


@pytest.mark.parametrize(
    ("flags", "state"),
    [
        ([], ClockState()),
        (["--clock-error=0"], ClockState(error_ns=0, synchronised=True)),
        (
            ["--clock-error=2ms", "--clock-name=edge1"],
            ClockState(error_ns=2_000_000, synchronised=True, name="edge1"),
        ),
    ],
)
def test_flags_state_a_file_s_clock(save, tmp_path, flags, state):
    assert replay(save, tmp_path / "store", *flags) == 0
    assert {header.clock for header in open_source(tmp_path / "store").headers()} == {state}


def test_a_stated_error_is_never_dropped_in_silence(save, tmp_path, capsys):
    assert replay(save, tmp_path / "store", "--clock-error=2ms", "--format=1") == 2
    assert "format 1 has no place for the clock's error" in capsys.readouterr().err
    assert agent.main(["--iface=vpm-none", "--hop-id=1", "--clock-error=0"]) == 2
    assert "applies only to capture files" in capsys.readouterr().err
