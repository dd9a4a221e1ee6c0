"""For any smooth figure f of the channels: whether it is determined, its value without bias, and its error.

With the shift s of the linear estimate, and rows v_c whose outer products sum to a covariance,

    corrected value = f + ∇f · s,   spread² = Σ_c (∇f · v_c)²

The standard error is the spread over the linear estimate's deviations. The figure is *not determined* if its spread
over the errors that the data leave open exceeds the limit of its unit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.linear import LinearEstimate
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import ErrorBars

# A forward difference with this step is accurate to about 1e-7, from curvature and from rounding alike.
_STEP = 1e-7
# Keeps the figures' work arrays, some 16 MB each, in the cache.
_NUMBERS_AT_ONCE = 1 << 21
# Both spreads are sampled, and their ratio is known to 8%. From here on, the sandwich's really is the larger.
_CLEARLY_LARGER = 1.3
_NO_BARS = ErrorBars(None)

# From channels (..., T) to one tensor (..., *shape) for each figure.
Function = Callable[[Tensor], Sequence[Tensor]]


class Unit(NamedTuple):
    open_from: float
    is_probability: bool = False


# Radians: half the uncertainty at which a rotation is as good as unseen, since that may be shared among several angles.
ANGLE = Unit(0.15)
# More than the whole error of a usable gate or readout.
PROBABILITY = Unit(0.05, is_probability=True)


@dataclass(frozen=True)
class Measurement:
    """Some figures, as tensors of one shape. An error that is not known is NaN."""

    value: Tensor
    corrected: Tensor  # without the bias of positivity, and so perhaps outside its physical range
    error: Tensor  # of `corrected`, from shot noise
    robust_error: Tensor  # of a poor fit, with its misfit taken for noise
    open_spread: Tensor

    @classmethod
    def exact(cls, value: Tensor) -> Measurement:
        """Without error bars."""
        unknown = torch.full_like(value, torch.nan)
        return cls(value, value, unknown, unknown, torch.zeros_like(value))

    def is_open(self, unit: Unit) -> Tensor:
        return self.open_spread > unit.open_from

    def figures(self, unit: Unit, reason: str, is_open: Tensor | None = None) -> Any:
        """Nested tuples of `Figure`. Those that are not determined, or that `is_open` marks, get the `reason`."""
        undetermined = self.is_open(unit) if is_open is None else self.is_open(unit) | is_open
        columns = undetermined.to(self.value), self.value, self.error, self.robust_error, self.corrected

        def nested(cell: list, depth: int) -> Any:
            if depth:
                return tuple(nested(member, depth - 1) for member in cell)
            if cell[0]:
                return Figure(undetermined=reason)
            return Figure.estimated(*cell[1:], is_probability=unit.is_probability)

        return nested(torch.stack(columns, -1).tolist(), self.value.ndim)


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """What the data say about the `channels` (T,) of one estimate. All rows are in its gauge."""

    channels: Tensor
    linear: LinearEstimate | None = None
    is_poor: bool = False
    """A step along the residuals of a poor fit would mean nothing, so none is taken."""
    resamples: Tensor | None = None
    """(S, T), the refits of a bootstrap."""
    open_errors: Tensor | None = None
    """(C, T), each as large as the data allow."""
    error_bars: ErrorBars = _NO_BARS

    @property
    def is_corrected(self) -> bool:
        return self.linear is not None and not self.is_poor

    def measure(self, function: Function) -> list[Measurement]:
        """One for each of the function's results."""
        values = function(self.channels)
        sizes = [value.numel() for value in values]

        def flat(channels: Tensor) -> Tensor:
            """From (C, T) to (C, K)."""
            batches = channels.split(max(1, _NUMBERS_AT_ONCE // channels.shape[1]))
            return torch.cat([torch.cat(_as_rows(function(batch), sizes), 1) for batch in batches])

        whole = self._measured(flat, torch.cat([value.flatten() for value in values]))
        columns = zip(*(column.split(sizes) for column in vars(whole).values()), strict=True)
        return [
            Measurement(*(each.view(value.shape) for each in own)) for own, value in zip(columns, values, strict=True)
        ]

    def _measured(self, function: Callable[[Tensor], Tensor], value: Tensor) -> Measurement:
        def slopes(rows: Tensor) -> Tensor:
            steps = _STEP / rows.abs().amax(1, keepdim=True).clamp_min(1e-100)
            return (function(self.channels + steps * rows) - value) / steps

        found, linear = Measurement.exact(value), self.linear
        if linear is not None:
            shift, deviations, sandwich = linear.mapped(slopes)
            found = self._with_linear_errors(found, shift[0], deviations.norm(dim=0), sandwich.norm(dim=0))
        if linear is not None and self.open_errors is linear.deviations:
            found = replace(found, open_spread=deviations.norm(dim=0))
        elif self.open_errors is not None:
            found = replace(found, open_spread=slopes(self.open_errors).norm(dim=0))
        if self.resamples is not None and len(value):
            # Positivity squeezes the refits but not the corrected values, so their scatter can only widen an error.
            error = torch.fmax(function(self.resamples).std(0), found.error)
            found = replace(found, error=error, robust_error=torch.maximum(found.robust_error, error))
        return found

    def _with_linear_errors(self, exact: Measurement, shift: Tensor, error: Tensor, sandwich: Tensor) -> Measurement:
        if self.is_poor:
            return replace(exact, error=error, robust_error=torch.maximum(error, sandwich))
        error = torch.where(sandwich > _CLEARLY_LARGER * error, sandwich, error)
        return replace(exact, corrected=exact.value + shift, error=error)


def _as_rows(tensors: Sequence[Tensor], sizes: list[int]) -> list[Tensor]:
    return [tensor.reshape(len(tensor), size) for tensor, size in zip(tensors, sizes, strict=True)]
