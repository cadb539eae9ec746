"""Records from a live interface. docs/internals/kernel.md describes the whole path."""

from vpm.capture.kernel.bypass import BypassWatch
from vpm.capture.kernel.clock import clock_state
from vpm.capture.kernel.features import Feature, probe
from vpm.capture.kernel.follower import Router
from vpm.capture.kernel.source import Counters, KernelSource, check
from vpm.capture.kernel.tables import PreparedTable, prepare_table

__all__ = [
    "BypassWatch",
    "Counters",
    "Feature",
    "KernelSource",
    "PreparedTable",
    "Router",
    "check",
    "clock_state",
    "prepare_table",
    "probe",
]
