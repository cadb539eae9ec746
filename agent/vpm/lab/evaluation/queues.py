"""The congested queue inside X: from ns2 as in the paper, or from the built-in model."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
from numpy.random import Generator

from vpm.lab.sim import MS, SECOND, Bottleneck, DelayTrace
from vpm.protocol.errors import InputError

SCENARIOS = {"udp": "a bursty UDP flow", "tcp": "100 long-lived TCP flows"}
NS2, BUILT_IN = "ns2", "built-in queue model"

_MODELS = {
    "udp": Bottleneck(),
    # Many TCP flows keep a queue nearly full, and back off a little after each loss.
    "tcp": Bottleneck(burst_ns=150 * MS, burst_load=1.06, pause_ns=50 * MS, pause_load=0.9),
}

# As bottleneck.tcl has them.
_SCRIPT = Path(__file__).with_name("bottleneck.tcl")
_TICK_NS = MS // 2
_NS_PER_BYTE = 80
_BASE_NS = MS


def available_source() -> str:
    return NS2 if shutil.which("ns") else BUILT_IN


def congestion(source: str, scenario: str, rng: Generator, seconds: int) -> DelayTrace:
    if source == BUILT_IN:
        return _MODELS[scenario].trace(rng, seconds * SECOND)
    command = ["ns", str(_SCRIPT), scenario, str(seconds), str(rng.integers(1, 2**31 - 1))]
    ticks = seconds * SECOND // _TICK_NS + 1
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=600
        )
        held, arrived, dropped = np.loadtxt(io.BytesIO(done.stdout)).reshape(ticks, 3).T
    except (subprocess.SubprocessError, ValueError) as error:
        raise InputError(
            f"{shutil.which('ns')} did not run the simulation; "
            "reinstall ns2, or take it off PATH to use the built-in queue model"
        ) from error
    drop = np.append(np.diff(dropped) / np.diff(arrived).clip(1), 0)
    return DelayTrace(np.arange(ticks) * _TICK_NS, held * _NS_PER_BYTE + _BASE_NS, drop)
