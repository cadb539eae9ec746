"""Domains that misreport, in memory. Each holds its own key and sees only its own traffic."""

from vpm.lab.liars.catalogue import LIARS, TICK_LIARS, Liar
from vpm.lab.liars.scene import Conduct, Domain, Layout, Scene, Setting

__all__ = ["LIARS", "TICK_LIARS", "Conduct", "Domain", "Layout", "Liar", "Scene", "Setting"]
