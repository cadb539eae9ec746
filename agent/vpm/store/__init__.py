"""Signed batches, durable. docs/reference/store-format.md specifies every byte."""

from vpm.store.cards import Keyring, load_keyring
from vpm.store.errors import StoreFullError
from vpm.store.source import open_source
from vpm.store.writer import StoreWriter

__all__ = ["Keyring", "StoreFullError", "StoreWriter", "load_keyring", "open_source"]
