"""A chip in physical time. A layer lasts as long as its longest gate, and its gates start with it.

The idle `Gi` is the unit of time: a chip's ZZ angles are those that build up during it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.durations import DELAY, NANOSECOND
from torchgst.data.qubits import IDLES
from torchgst.errors import InputError, excerpt, listed
from torchgst.quantum.gates import is_diagonal, turn_of


@dataclass(frozen=True)
class Timing:
    """What the contraction must know of the gates to follow them in time, in the order of `Chip.gates`."""

    durations: tuple[float, ...]
    """Seconds."""
    turns: tuple[tuple[float, float, float], ...]
    """For each gate on one qubit, its angle times its axis. Zero unless it is a pulse, which moves the Z axis."""
    is_diagonal: tuple[bool, ...]
    """For each gate on two qubits, whether it commutes with ZZ on all edges."""
    unit: float
    """The idle's duration."""

    @classmethod
    def of(cls, labels: Sequence[str], unitaries: Sequence[np.ndarray], durations: Mapping[str, float]) -> Timing:
        """`durations` has seconds by label, or by name for all qubits."""
        found = {label: _duration_of(label, durations) for label in labels if not is_idle(label)}
        if missing := sorted({label.partition(":")[0] for label, seconds in found.items() if seconds is None}):
            raise InputError(f"--durations lacks {listed(missing)}; add it as in {missing[0]}=30ns")

        idles = [seconds for name, seconds in durations.items() if is_idle(name)]
        unit = max(idles, default=min(filter(None, found.values()), default=0.0))
        if not unit:
            raise InputError(f"--durations: the idle {IDLES[0]} must take some time")
        return cls(
            durations=tuple(found.get(label, unit) or 0.0 for label in labels),
            turns=tuple(turn_of(unitary) for unitary in unitaries if len(unitary) == 2),
            is_diagonal=tuple(is_diagonal(unitary) for unitary in unitaries if len(unitary) == 4),
            unit=unit,
        )

    @cached_property
    def lengths(self) -> np.ndarray:
        """(gates,): the durations in idles."""
        return np.array(self.durations) / self.unit

    @cached_property
    def angles(self) -> np.ndarray:
        """(n₁,) of the pulses."""
        return np.linalg.norm(self.turns, axis=1)

    @cached_property
    def shortest(self) -> float:
        """In idles, the shortest gate that takes any time."""
        return float(self.lengths[self.lengths > 0].min())


def is_idle(label: str) -> bool:
    return label.partition(":")[0] in IDLES


def is_delay(label: str) -> bool:
    return label.startswith(DELAY) and label[len(DELAY) : len(DELAY) + 1] in ("", ";", ":")


def delay_of(label: str) -> float:
    """The seconds of `Gdelay;T:q`."""
    try:
        (nanoseconds,) = map(float, label.partition(":")[0].split(";")[1:])
    except ValueError:
        nanoseconds = math.nan
    if not 0 <= nanoseconds < math.inf:
        raise InputError(f"{excerpt(label)}: expected one time in nanoseconds, as in {DELAY};500:0")
    return nanoseconds * NANOSECOND


def _duration_of(label: str, durations: Mapping[str, float]) -> float | None:
    """The most specific entry counts. One for a pair of qubits holds in either order."""
    name_with_angles, *qubits = label.split(":")
    names = name_with_angles, name_with_angles.partition(";")[0]
    places: list[list[str]] = [qubits, qubits[::-1], []]
    keys = (":".join([name, *place]) for place in places for name in names)
    return next((durations[key] for key in keys if key in durations), None)
