"""Reads a capture with the agent's own reader, and nothing after it."""

import os

import numpy as np
from vpm.capture.reader import Reader
from vpm.capture.stream import Stream
from vpm.protocol.records import DEFAULT_DIGEST_KEY


def read_records(path, table=None, digest_key=DEFAULT_DIGEST_KEY, digest_version=1):
    """All of a small file's RECORDs as the kernel would make them, with the file's own times."""
    reader, chunks = Reader(table, digest_key), []
    reader.state.literal, reader.state.digest_version = True, digest_version
    with Stream(os.fspath(path)) as stream:
        for _ in reader.read(stream):
            chunks.append(reader.records[: reader.state.count].copy())
            reader.take(reader.state.count)
    return np.concatenate([*chunks, reader.records[: reader.state.count]])
