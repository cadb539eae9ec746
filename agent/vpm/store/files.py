"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from vpm.protocol.errors import InputError


@contextmanager
def replacing(path: Path, mode: int = 0o666, *, inherit_owner: bool = False) -> Iterator[BinaryIO]:
    """With `inherit_owner`, a file that root writes for a service stays the service's."""
    draft = path.parent / f".vpm-{secrets.token_hex(8)}"
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file; name a file to write")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            if inherit_owner and os.geteuid() == 0:
                owner = path.parent.stat()
                with suppress(PermissionError):
                    os.fchown(file.fileno(), owner.st_uid, -1)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; check the directory, its rights and free space"
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def check_output(path: Path, magic: bytes, kind: str) -> None:
    """Lets a command overwrite only its own kind of file, so that a slip costs no key."""
    if str(path) == "-":
        raise InputError(f"{kind} is not written to standard output; name a file")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(magic)) not in (b"", magic):
                raise InputError(f"{path} exists and is not {kind}; name another file")


def check_directory(path: Path) -> None:
    """Refuses a place for a directory where a file is in the way."""
    nearest = next((each for each in (path, *path.parents) if os.path.lexists(each)), None)
    if nearest and not nearest.is_dir():
        raise InputError(f"{nearest} is not a directory; name a directory, or a new one to make")


def make_directory(path: Path, mode: int = 0o777) -> None:
    """Makes a directory and its parents. Those that root makes go to the owner of the one above."""
    if path.is_dir():
        return
    check_directory(path)
    make_directory(path.parent)
    path.mkdir(mode, exist_ok=True)
    if os.geteuid() == 0:
        with suppress(PermissionError):
            os.chown(path, path.parent.stat().st_uid, -1, follow_symlinks=False)
