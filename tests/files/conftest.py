import itertools

import pytest


@pytest.fixture
def save(tmp_path):
    """Writes bytes or text to a new file, and returns its path."""
    numbers = itertools.count()

    def write(content, name=None):
        path = tmp_path / (name or f"file{next(numbers)}")
        path.write_bytes(content.encode() if isinstance(content, str) else bytes(content))
        return path

    return write
