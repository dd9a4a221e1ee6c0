"""The options of an analysis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchgst.errors import InputError, whole_number

# A standard error from this many resamples is known to 0.2%; more can only be a slip of the keyboard.
MAX_RESAMPLES = 100_000


class GaugeWeights(NamedTuple):
    """Weights of the squared Frobenius distances to the target.

    By default the gates decide. What they leave open goes to the state, so that noise which could
    belong to either the state or the readout is charged to the readout.
    """

    gates: float = 1.0
    state: float = 1e-3
    measurement: float = 1e-6


DEFAULT_WEIGHTS = GaugeWeights()


def checked_weights(weights: Any) -> GaugeWeights:
    """A user's three weights, scaled so that the largest is 1."""
    is_triple = isinstance(weights, tuple | list) and len(weights) == 3
    are_numbers = is_triple and all(isinstance(weight, int | float) and 0 <= weight < 1e300 for weight in weights)
    if not are_numbers or not max(weights) > 0:
        raise InputError(f"gauge weights: expected three numbers, none negative and not all zero, got {weights}")
    return GaugeWeights(*(weight / max(weights) for weight in weights))


@dataclass(frozen=True)
class AnalysisOptions:
    bootstrap: int
    parametric: bool
    weights: GaugeWeights

    @classmethod
    def checked(cls, bootstrap: object, parametric: bool, gauge_weights: Any) -> AnalysisOptions:
        count = whole_number("bootstrap", bootstrap, 0, MAX_RESAMPLES)
        if count == 1:
            raise InputError("bootstrap: a standard error needs at least 2 resamples")
        return cls(count, parametric, checked_weights(gauge_weights))
