"""For any smooth figure f of the channels: whether it is determined, its value without bias, and its error.

With the shift s of the linear estimate, and rows v_c whose outer products sum to a covariance,

    corrected value = f + ∇f · s,   spread² = Σ_c (∇f · v_c)²

The standard error is the spread over the linear estimate's deviations. The figure is *not determined* if its spread
over the errors that the data leave open exceeds the limit of its unit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.linear import LinearEstimate
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import ErrorBars
from torchgst.caching import cached_property
from torchgst.vectorise import vectorised

# A forward difference with this step is accurate to about 1e-7, from curvature and from rounding alike.
FINITE_STEP = 1e-7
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
    is_underdetermined: bool = False

    @classmethod
    def exact(cls, value: Tensor) -> Measurement:
        """Without error bars."""
        unknown = torch.full_like(value, torch.nan)
        return cls(value, value, unknown, unknown, torch.zeros_like(value))

    def is_open(self, unit: Unit) -> Tensor:
        spread = self.open_spread
        if self.is_underdetermined and not unit.is_probability:
            # With so few frequencies, a large error comes from the prior. Positivity justifies none for an angle.
            spread = torch.hypot(spread, self.error.nan_to_num())
        return spread > unit.open_from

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
    """Then the misfit counts as noise too, in a second set of errors."""
    is_underdetermined: bool = False
    resamples: Tensor | None = None
    """(S, T), the refits of a bootstrap."""
    open_errors: Tensor | None = None
    """(C, T), each as large as the data allow."""
    error_bars: ErrorBars = _NO_BARS

    def measure(self, function: Function) -> list[Measurement]:
        """One for each of the function's results."""
        return self._with_fewest_rows._measure(function)

    @cached_property
    def _with_fewest_rows(self) -> Posterior:
        return replace(self, linear=self.linear and self.linear.with_fewest_rows())

    @vectorised
    def _measure(self, function: Function) -> list[Measurement]:
        values = function(self.channels)
        sizes = [value.numel() for value in values]

        def flat(channels: Tensor) -> Tensor:
            """From (C, T) to (C, K)."""
            return torch.cat(_as_rows(function(channels), sizes), 1)

        whole = self._measured(flat, torch.cat([value.flatten() for value in values]))
        tensors = whole.value, whole.corrected, whole.error, whole.robust_error, whole.open_spread
        measurements = []
        for value, *parts in zip(values, *(tensor.split(sizes) for tensor in tensors), strict=True):
            measurement = Measurement(*(part.view(value.shape) for part in parts))
            measurements.append(replace(measurement, is_underdetermined=self.is_underdetermined))
        return measurements

    def of_last(self, count: int) -> Posterior:
        """Of just so many of the channels' numbers, which a model has put after its matrices."""

        def last(rows: Any) -> Any:
            return None if rows is None else rows[..., rows.shape[-1] - count :]

        linear = self.linear and LinearEstimate(*map(last, self.linear))
        return replace(
            self,
            channels=last(self.channels),
            linear=linear,
            resamples=last(self.resamples),
            open_errors=last(self.open_errors),
        )

    def measure_channels(self, scales: Tensor) -> Measurement:
        """The numbers (K,) themselves, in any units. Their open spread is counted in `scales` (K,)."""
        found = self._measured(torch.clone, self.channels, slopes=torch.clone)
        return replace(found, open_spread=found.open_spread / scales)

    def _measured(
        self, function: Callable[[Tensor], Tensor], value: Tensor, slopes: Callable[[Tensor], Tensor] | None = None
    ) -> Measurement:
        found, linear = Measurement.exact(value), self.linear
        slopes = slopes or partial(slopes_of, function, self.channels, value=value)
        if linear is not None:
            shift, deviations, sandwich = linear.mapped(slopes)
            found = self._with_linear_errors(found, shift[0], deviations.norm(dim=0), sandwich.norm(dim=0))
        if self.open_errors is not None:
            found = replace(found, open_spread=slopes(self.open_errors).norm(dim=0))
        if self.resamples is not None and len(value):
            # Positivity squeezes the refits but not the corrected values, so their scatter can only widen an error.
            error = torch.fmax(_in_batches(function, self.resamples).std(0), found.error)
            found = replace(found, error=error, robust_error=torch.maximum(found.robust_error, error))
        return found

    def _with_linear_errors(self, exact: Measurement, shift: Tensor, error: Tensor, sandwich: Tensor) -> Measurement:
        corrected = replace(exact, corrected=exact.value + shift)
        if self.is_poor:
            return replace(corrected, error=error, robust_error=torch.maximum(error, sandwich))
        return replace(corrected, error=torch.where(sandwich > _CLEARLY_LARGER * error, sandwich, error))


def _as_rows(tensors: Sequence[Tensor], sizes: list[int]) -> list[Tensor]:
    return [tensor.reshape(len(tensor), size) for tensor, size in zip(tensors, sizes, strict=True)]


def slopes_of(function: Callable[[Tensor], Tensor], at: Tensor, rows: Tensor, value: Tensor | None = None) -> Tensor:
    """∇f · v (C, K) for rows v (C, T), where `function` maps (C, T) to (C, K) and has this `value` `at` (T,)."""
    here = function(at[None]) if value is None else value

    def differences(batch: Tensor) -> Tensor:
        steps = FINITE_STEP / batch.abs().amax(1, keepdim=True).clamp_min(1e-100)
        return (function(torch.addcmul(at, steps, batch)) - here) / steps

    return _in_batches(differences, rows)


def _in_batches(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return torch.cat([function(batch) for batch in rows.split(max(1, _NUMBERS_AT_ONCE // rows.shape[1]))])
