"""What readers of stores have already checked, so that no pass and no period pays for it again.

Everything goes by the bytes that were read, or their hash, so a store that changes is checked anew.
"""

import hashlib
from typing import Any

from msgspec import Struct

from vpm.protocol.batch import Batch
from vpm.protocol.leaves import Leaves
from vpm.store.envelope import Envelope

DEFAULT_KEPT_BYTES = 128 << 20
# A week of one HOP's envelopes, and as many contents.
_MAX_MARKS = 1 << 18
# About what a batch takes once it is decoded: in all, for each leaf, and for each of their bytes.
_BATCH_BYTES, _LEAF_BYTES, _EXPANSION = 4096, 130, 5


def mark_of(sequence: int, label: bytes, raw: bytes) -> bytes:
    """Marks sort by their batches' sequence numbers."""
    hashing = hashlib.sha256(label)
    hashing.update(raw)
    return _place(sequence) + hashing.digest()


def _place(sequence: int) -> bytes:
    return max(0, sequence).to_bytes(8, "big")


class Kept(Struct, frozen=True):
    # The record that it was read from.
    envelope: bytes
    content: bytes
    batch: Batch
    # The key that signed its scope, if it is a partial disclosure.
    scope_key: bytes | None
    size: int


class Checked:
    """Sources may share one, on one thread. Once it holds about `max_bytes` of batches it takes no
    more, so a period that does not fit still finds its first batches here."""

    def __init__(self, max_bytes: int = DEFAULT_KEPT_BYTES) -> None:
        self._marks: set[bytes] = set()
        self._max_bytes = self._room = max_bytes
        # By the name of a source, then by sequence number.
        self._kept: dict[str, dict[int, Kept]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Only the marks travel."""
        return vars(self) | {"_room": self._max_bytes, "_kept": {}}

    def between(self, first: int, last: int) -> "Checked":
        """One with the marks of these sequence numbers, and no room for batches."""
        part, low, high = Checked(0), _place(first), _place(last + 1)
        part._marks = {mark for mark in self._marks if low <= mark < high}
        return part

    def __contains__(self, mark: bytes) -> bool:
        return mark in self._marks

    def add(self, mark: bytes) -> None:
        if len(self._marks) >= _MAX_MARKS and mark not in self._marks:
            self._marks.pop()
        self._marks.add(mark)

    def find(self, name: str, envelope: Envelope, content: bytes) -> Kept | None:
        kept = self._kept.get(name, {}).get(envelope.sequence)
        return kept if kept and (kept.envelope, kept.content) == (envelope.raw, content) else None

    def keep(
        self, name: str, envelope: Envelope, content: bytes, batch: Batch, scope_key: bytes | None
    ) -> Batch:
        """The same batch, to be given again if there is room."""
        size = _BATCH_BYTES + _LEAF_BYTES * (len(batch.leaves) + len(batch.scope or ()))
        size += len(envelope.raw) + len(content)
        if (
            size > self._room
            or (size := size + _EXPANSION * len(Leaves.of(batch.leaves).data)) > self._room
        ):
            return batch
        batch = batch.kept()
        own = self._kept.setdefault(name, {})
        if old := own.get(batch.sequence):
            self._room += old.size
        own[batch.sequence] = Kept(envelope.raw, content, batch, scope_key, size)
        self._room -= size
        return batch

    def forget_before(self, name: str, first: int) -> None:
        own = self._kept.get(name, {})
        for sequence in [each for each in own if each < first]:
            self._room += own.pop(sequence).size
