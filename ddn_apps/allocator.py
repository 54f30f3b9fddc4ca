"""Stops glibc from returning big blocks, whose page faults can cost more than the arithmetic."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4  # from glibc's malloc.h


def retain_memory() -> bool:
    """Keep freed memory in the process from now on. False where that cannot be done."""
    if platform.libc_ver()[0] != "glibc":
        return False
    libc = ctypes.CDLL(None)
    return bool(libc.mallopt(M_MMAP_MAX, 0) and libc.mallopt(M_TRIM_THRESHOLD, -1))


@contextmanager
def memory_retained() -> Iterator[bool]:
    retained = retain_memory()
    try:
        yield retained
    finally:
        if retained:
            # The old settings cannot be read. These are the ones glibc drifts to by itself.
            libc = ctypes.CDLL(None)
            libc.mallopt(M_MMAP_MAX, 65536)
            libc.mallopt(M_MMAP_THRESHOLD, 32 << 20)
            libc.mallopt(M_TRIM_THRESHOLD, 64 << 20)
            libc.malloc_trim(0)
