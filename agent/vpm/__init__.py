"""Verifiable network-performance measurements."""
