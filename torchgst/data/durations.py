"""How long gates take, as users write it. This module does not import torch."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from torchgst.errors import InputError, excerpt

DELAY = "Gdelay"
NANOSECOND = 1e-9

_SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_TIME = re.compile(r"(\d+\.?\d*|\.\d+)(e-?\d+)? ?(\w*)")
_NAME = re.compile(r"[GI][a-z0-9_]*(;[\w./-]+)*(:\w+)*")
# No gate takes a second, so such a number was meant in another unit.
_LONGEST = 1.0


def checked_durations(given: Any) -> dict[str, float]:
    """Seconds by name or label, from a mapping to seconds or to text such as "30ns", or from words NAME=TIME."""
    if isinstance(given, str):
        given = given.split()
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, Iterable):
        pairs = [str(word).partition("=")[::2] for word in given]
    else:
        raise InputError(f"durations: expected entries such as Gxpi2=30ns, got {excerpt(given)}")

    durations: dict[str, float] = {}
    for name, time in pairs:
        name = "Gi" if name == "[]" else name
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(f"durations: {excerpt(name)} is no gate; write as in Gxpi2=30ns or Gcphase:3:4=82ns")
        if name.partition(":")[0] == DELAY:
            raise InputError(f"durations: {DELAY} needs none, since {DELAY};T waits T nanoseconds")
        seconds = checked_time(f"durations: {name}", time)
        if durations.setdefault(name, seconds) != seconds:
            raise InputError(f"durations: {name} is given twice")
    return durations


def checked_time(name: str, time: Any, longest: float = _LONGEST) -> float:
    """Seconds, from a number of them or from text such as "30ns"."""
    seconds = math.nan
    if isinstance(time, Real) and not isinstance(time, bool):
        seconds = float(time)
    elif isinstance(time, str) and (match := _TIME.fullmatch(time.strip())):
        digits, exponent, unit = match.groups("")
        number = float(digits + exponent)
        # Twelve digits undo the rounding of the product, so that 30ns is 3e-8.
        seconds = float(f"{number * _SECONDS.get(unit, math.nan):.12g}") if number or unit else 0.0
    if not 0 <= seconds < longest:
        limit = "a second" if longest == 1 else spelled_time(longest)
        raise InputError(
            f"{name} needs a time with its unit, such as 30ns, 0.5us or 0, and below {limit}; got {excerpt(time)}"
        )
    return seconds


def spelled_time(seconds: float) -> str:
    """Such as 30ns."""
    unit = next((unit for unit in ("s", "ms", "us") if seconds >= _SECONDS[unit]), "ns")
    return f"{seconds / _SECONDS[unit]:.4g}{unit}"
