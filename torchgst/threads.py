"""How many CPU threads torch may use while torchgst works.

Threads wait for each other after every operation. On small tensors that gains nothing, and if one of them shares
its core with another process, all of them wait for the scheduler. So small work gets one thread, and large work
the cores that are idle. A count that the user has chosen is left alone.
"""

from __future__ import annotations

import ctypes
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

# Multiplications in one level of the contraction from which a second thread pays: 2,700 circuits on two qubits.
_LARGE = 7e5
# The kernel counts busy time in ticks of 10 ms, so a shorter look would be mostly rounding.
_SHORTEST_LOOK = 0.2
# A core counts as free if other processes have used less than this share of it.
_TOLERATED_LOAD = 0.3
_SYSTEM = Path("/")


class _Policy(NamedTuple):
    most: int  # the caller's count
    is_large: bool


_policy: ContextVar[_Policy | None] = ContextVar("threads", default=None)


@contextmanager
def managed(multiplications: float = 0) -> Iterator[None]:
    """Choose the count for work with so many multiplications per operation, and restore the caller's afterwards."""
    before = torch.get_num_threads()
    if _policy.get() is not None or _is_explicit(before):
        yield
        return
    token = _policy.set(_Policy(before, multiplications >= _LARGE))
    try:
        adapt()
        yield
    finally:
        _policy.reset(token)
        _set(before)


def adapt() -> None:
    """Follow the machine's load. Long work calls this between its steps."""
    if (policy := _policy.get()) is not None:
        _set(min(policy.most, free_cores()) if policy.is_large else 1)


@contextmanager
def widened() -> Iterator[None]:
    """For large operations within small work."""
    policy = _policy.get()
    token = _policy.set(policy and policy._replace(is_large=True))
    try:
        adapt()
        yield
    finally:
        _policy.reset(token)
        adapt()


def _set(count: int) -> None:
    if count != torch.get_num_threads():
        _setter()(count)


@cache
def _setter() -> Callable[[int], object]:
    """OpenMP's own, if torch uses it.

    `torch.set_num_threads` also switches off MKL's dynamic threading for good. Batches of large LU factorisations
    then fail on several threads, in the caller's code too.
    """
    with suppress(OSError, AttributeError, TypeError):
        if torch.backends.openmp.is_available():
            return ctypes.CDLL(torch._C.__file__).omp_set_num_threads
    return torch.set_num_threads


def _is_explicit(count: int) -> bool:
    """torch does not say whether its count was set, so any but the possible defaults is taken for a choice."""
    if os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS"):
        return True
    n_allowed = len(_allowed_cores())
    return count not in (torch.get_num_interop_threads(), n_allowed, n_allowed // 2)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def quota(system: Path = _SYSTEM) -> float:
    """The cores' worth of time that this process's control groups allow, in version 2 or 1."""
    root = system / "sys/fs/cgroup"
    groups = [root]
    with suppress(OSError, StopIteration):
        lines = (system / "proc/self/cgroup").read_text().splitlines()
        own = Path(next(line[3:] for line in lines if line.startswith("0::")).lstrip("/"))
        groups += [root / group for group in (own, *own.parents)]
    limits = [math.inf]
    for group in groups:
        with suppress(OSError, ValueError):  # no file, or the word "max"
            allowed, period = map(int, (group / "cpu.max").read_text().split())
            limits.append(allowed / period)
    with suppress(OSError, ValueError):
        allowed, period = (int((root / f"cpu/cpu.cfs_{name}_us").read_text()) for name in ("quota", "period"))
        limits.append(allowed / period if allowed > 0 else math.inf)
    return min(limits)


class _Reading(NamedTuple):
    clock: float
    others: float  # seconds for which other processes have kept the allowed cores busy


def _reading() -> _Reading | None:
    """None where there is no /proc."""
    names = {f"cpu{core}" for core in _allowed_cores()}
    try:
        rows = [line.split() for line in (_SYSTEM / "proc/stat").read_text().splitlines() if line.startswith("cpu")]
    except OSError:
        return None
    # The columns are user, nice and system time.
    ticks = sum(int(column) for row in rows if row[0] in names for column in row[1:4])
    return _Reading(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time())


class _LoadMeter:
    """The mean load since it last looked. Until it has looked twice, it assumes that the machine is busy."""

    def __init__(self) -> None:
        self.last = _reading()
        self.free = 1 if self.last else len(_allowed_cores())

    def __call__(self) -> int:
        if self.last and time.monotonic() - self.last.clock > _SHORTEST_LOOK and (now := _reading()):
            load = (now.others - self.last.others) / (now.clock - self.last.clock)
            self.free = max(1, int(min(len(_allowed_cores()) - max(0, load), quota()) + _TOLERATED_LOAD))
            self.last = now
        return self.free


free_cores = _LoadMeter()
