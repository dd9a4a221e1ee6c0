"""Let glibc reuse large blocks of memory while torchgst works.

By default it hands each block above 32 MB back to the system, and the next one comes with a fault for every page.
That was a fifth of the time of a large chip. Other allocators, and a user's own settings, are left alone.
"""

from __future__ import annotations

import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from malloc.h
_KEEPING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: 2**31 - 1}
# Settings cannot be read back. These are the ones that glibc reaches by itself once it has seen large blocks.
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 64 << 20}
# Seconds. Shorter work leaves little behind, and would spend much of its next call on getting that back.
_LONG = 2.0

_outermost = threading.Lock()


@cache
def _glibc() -> ctypes.CDLL | None:
    is_tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    return None if is_tuned or platform.libc_ver()[0] != "glibc" else ctypes.CDLL(None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Afterwards, what is free goes back to the system."""
    library = _glibc()
    if library is None or not _outermost.acquire(blocking=False):
        yield
        return
    started = time.monotonic()
    try:
        for setting in _KEEPING.items():
            library.mallopt(*setting)
        yield
    finally:
        for setting in _USUAL.items():
            library.mallopt(*setting)
        if time.monotonic() - started > _LONG:
            library.malloc_trim(0)
        _outermost.release()
