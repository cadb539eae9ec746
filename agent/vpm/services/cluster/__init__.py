"""Runs the verifier on Dask. Workers read the stores by their paths."""

from vpm.services.cluster.running import verify_on

__all__ = ["verify_on"]
