"""What the agent must be allowed to do, and advice for when the kernel says no."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vpm.protocol.errors import InputError

_CAPABILITIES = {"CAP_BPF": 39, "CAP_PERFMON": 38, "CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_CAP_SYS_ADMIN = 21
_COVERED_BY_SYS_ADMIN = ("CAP_BPF", "CAP_PERFMON")

_REMEDIES = {
    errno.EPERM: "run as root, outside any sandbox that blocks bpf() or perf_event_open()",
    errno.EACCES: "run as root, or set the sysctl kernel.perf_event_paranoid to 2 or less",
    errno.ENOMEM: "free some memory, or raise the limits on memory and on locked memory",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
}


def require_rights() -> None:
    status = Path("/proc/thread-self/status").read_text(errors="replace")
    held = int(status.partition("\nCapEff:")[2].split()[0], 16)
    missing = [
        name
        for name, bit in _CAPABILITIES.items()
        if not held >> bit & 1
        and not (name in _COVERED_BY_SYS_ADMIN and held >> _CAP_SYS_ADMIN & 1)
    ]
    if missing:
        raise InputError(
            f"observing an interface needs root; run with sudo, or grant {', '.join(missing)}"
        )


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turns a failed system call into a message with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "run `vpm doctor` to see what this machine lacks")
        raise InputError(f"cannot {action} ({error.strerror or error}); {remedy}") from error
