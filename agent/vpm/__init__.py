"""Verifiable network-performance measurements. `vpm.api` is the interface for other programs."""
