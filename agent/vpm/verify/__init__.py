"""Receipts in, findings out. No I/O and no clock."""

from vpm.verify.verifier import verify

__all__ = ["verify"]
