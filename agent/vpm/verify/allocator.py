"""Settings for processes that do little else than verify."""

import ctypes
import gc

# glibc's names for when it gives memory back, and for when it maps an array on its own.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _MAPPED_BYTES = 64 << 20, 32 << 20


def reuse_memory() -> None:
    """Each round frees most of what the next will ask for. Giving that back to the kernel, and
    faulting it in again, is a tenth of the verifier's time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _MAPPED_BYTES)


def set_aside_survivors() -> None:
    """What a service has loaded by now is spared all later collections of garbage. So it can afford
    one after each period, whose arrays hang on cycles and would otherwise pile up for minutes."""
    gc.freeze()
