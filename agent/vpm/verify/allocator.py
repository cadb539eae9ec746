"""Settings for processes that do little else than verify."""

import ctypes
import gc
import mmap

# glibc's names for when it gives memory back, and for when it maps an array on its own.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _MAPPED_BYTES = 64 << 20, 32 << 20
_BLOCK_BYTES, _BLOCKS = 30 << 20, 12


def reuse_memory() -> None:
    """Each round frees most of what the next will ask for. Giving that back to the kernel, and
    faulting it in again, is a tenth of the verifier's time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _MAPPED_BYTES)


def use_large_pages() -> None:
    """`reuse_memory` for a process that verifies once, and so meets most of its memory fresh. The
    heap is laid out ahead in huge pages, which take no room until they are used."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "mallopt"):
        return
    reuse_memory()
    libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES + _BLOCKS * _BLOCK_BYTES)
    libc.malloc.restype = ctypes.c_void_p
    blocks = [libc.malloc(_BLOCK_BYTES) for _ in range(_BLOCKS)]
    for block in filter(None, blocks):
        page, size = ctypes.c_void_p(block - block % mmap.PAGESIZE), _BLOCK_BYTES + mmap.PAGESIZE
        libc.madvise(page, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))


def set_aside_survivors() -> None:
    """What a service has loaded by now is spared all later collections of garbage. So it can afford
    one after each period, whose arrays hang on cycles and would otherwise pile up for minutes."""
    gc.freeze()
