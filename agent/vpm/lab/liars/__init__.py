"""Domains that misreport, in memory. Each holds its own key and sees only its own traffic."""

from vpm.lab.liars.catalogue import LIARS, Liar
from vpm.lab.liars.scene import Conduct, Domain, Scene, Setting

__all__ = ["LIARS", "Conduct", "Domain", "Liar", "Scene", "Setting"]
