"""Packets, networks and HOPs in memory. All randomness comes from the caller's generator."""

from vpm.lab.sim.cheat import pull_forward, queue_cheat
from vpm.lab.sim.flows import Traffic, mix
from vpm.lab.sim.hops import chain, observe, observe_chain
from vpm.lab.sim.impair import (
    Bottleneck,
    DelayTrace,
    delay,
    gilbert_elliott,
    lose,
    reorder,
)
from vpm.lab.sim.meshes import ACROSS, INSIDE, Mesh, mesh, share
from vpm.lab.sim.stream import MS, SECOND, START_NS, Stream, Truth, generate, path_codes, truth

__all__ = [
    "ACROSS",
    "INSIDE",
    "MS",
    "SECOND",
    "START_NS",
    "Bottleneck",
    "DelayTrace",
    "Mesh",
    "Stream",
    "Traffic",
    "Truth",
    "chain",
    "delay",
    "generate",
    "gilbert_elliott",
    "lose",
    "mesh",
    "mix",
    "observe",
    "observe_chain",
    "path_codes",
    "pull_forward",
    "queue_cheat",
    "reorder",
    "share",
    "truth",
]
