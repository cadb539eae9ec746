"""The three designs that section 3 of the paper builds and rejects."""

from vpm.lab.baselines.aggregator import DifferenceAggregator
from vpm.lab.baselines.scheme import Outcome, Scheme, Views
from vpm.lab.baselines.strawman import Strawman
from vpm.lab.baselines.trajectory import TrajectorySampling

__all__ = ["DifferenceAggregator", "Outcome", "Scheme", "Strawman", "TrajectorySampling", "Views"]
