"""Refuse work that cannot fit in this process's memory, before any of it is spent."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path

from torchgst.errors import InputError


def format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:.3g} MB"


def available_bytes() -> int:
    """The tightest of the machine's memory, the container's, and what `ulimit` leaves; each where it can be read."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        in_use = {resource.RLIMIT_AS: int(pages[0]), resource.RLIMIT_DATA: int(pages[5])}
        for kind, n_pages in in_use.items():
            cap, _ = resource.getrlimit(kind)
            if cap != resource.RLIM_INFINITY:
                limits.append(max(0, cap - n_pages * resource.getpagesize()))
    return min(limits)


def require_room(n_bytes: float, what: str) -> None:
    """`what` is the subject of the message, such as "2,000,000,000 shots"."""
    # Small requests are frequent, and not worth reading three files for.
    if n_bytes > 1 << 24 and n_bytes > (available := available_bytes()):
        raise InputError(
            f"{what} need about {format_bytes(n_bytes)} of memory, but only {format_bytes(available)} is free"
        )
