"""The faults that callers of the store tell apart."""

from vpm.protocol.errors import InputError


class StoreFullError(InputError):
    """A write failed for want of space or by an I/O error. A later one may succeed."""


class InvalidError(Exception):
    """Bytes that are malformed or not authentic. The message says how, and names no remedy."""
