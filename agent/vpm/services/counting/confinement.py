"""Takes away what a process that only verifies must not have: rights, priority and all the memory.

Capabilities belong to a thread, so this runs before any library can start one.
"""

import ctypes
import os
import resource
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_NOBODY = 65534
_NICENESS = 10
_PR_SET_SECUREBITS, _PR_SET_NO_NEW_PRIVS = 28, 38
# Capabilities outlast a change of user, and count in access(), on which SQLite relies.
_SECBIT_NO_SETUID_FIXUP = 4
_CAPABILITY_VERSION_3 = 0x20080522
_CAP_DAC_READ_SEARCH = 1 << 2

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _prctl(option: int, value: int) -> None:
    _checked(_libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))


def _keep_capabilities(effective: int, permitted: int) -> None:
    """The ambient set follows the inheritable one, which this empties."""
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    _checked(_libc.capset(header, (ctypes.c_uint32 * 6)(effective, permitted)))


def _memory_bytes() -> int:
    """Of the machine, or of the container or service if that is less."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip().lstrip("/"))
        for group in own, *own.parents:
            with suppress(OSError, ValueError):
                sizes.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return min(sizes)


def give_way() -> None:
    """Where CPU or memory runs short, this process goes without, and not its parent."""
    with suppress(OSError):
        os.nice(_NICENESS)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (_memory_bytes() // 2,) * 2)


def _handed_over(file: Path) -> list[Path]:
    """The folder and all in it, unless it is in use for something else."""
    folder = file.parent
    held = list(folder.iterdir())
    own = [each for each in held if each.name.startswith(file.stem)]
    if folder.is_symlink() or len(own) < len(held):
        return []
    return [folder, *(each for each in own if each.lstat().st_nlink == 1)]


def _leave_root(file: Path) -> bool:
    """Becomes the owner of what holds its folder, or else nobody. A container may not allow it."""
    folder, handed = file.parent, _handed_over(file)
    above = folder.parent.stat()
    user, group = (above.st_uid, above.st_gid) if above.st_uid else (_NOBODY, _NOBODY)
    try:
        os.setgroups([])
        os.setresgid(group, group, group)
        for each in handed:
            os.chown(each, user, group, follow_symlinks=False)
        _prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP)
        os.setresuid(user, user, user)
    except OSError:
        return False
    return True


def drop_rights(file: Path, needed: Sequence[Path]) -> None:
    """Makes the folder of `file`, for the process to write in. If root's files hide any that are
    `needed`, the process keeps the right to read, and no other."""
    folder = file.parent
    folder.mkdir(parents=True, exist_ok=True)
    kept = 0
    if os.geteuid() == 0 and _leave_root(file):
        with suppress(PermissionError):
            _keep_capabilities(0, _CAP_DAC_READ_SEARCH)
            if not all(os.access(each, os.R_OK) for each in (folder, *needed)):
                kept = _CAP_DAC_READ_SEARCH
    _keep_capabilities(kept, kept)
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)
