"""The figures of a user's parameters.

The likelihood is nearly Gaussian in the transfer matrices, but a parameter may enter those as 1/θ, θ² or exp θ. A
change Δ moves them as far as g = Δ/(1 − κΔ/2) would in a straight line, where κ = φ′·φ″/‖φ′‖². That is exact for 1/θ.
So the interval is the one of g, and a parameter whose interval has no end is not determined.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.posterior import Posterior, Unit
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.parameters import NamedParameters, element_names
from torchgst.errors import listed
from torchgst.fitting.tree.expansion import as_real
from torchgst.models.parametric.function import Entry, UserFunction

# A parameter is as determined as an angle that would move the gates as far.
_SCALED = Unit(0.15)
# Numbers up to which the covariance is stored, and each one's curvature is found.
_FEW = 300
# Terms of a combination with a smaller share in it are left out of its name.
_LEAST_SHARE = 0.02
_MOST_COMBINATIONS = 6


class ParameterFigures:
    """The last P numbers of the posterior's channels are those of the free parameters."""

    def __init__(self, posterior: Posterior, function: UserFunction, jacobian: Tensor) -> None:
        self.function = function
        self.scales = function.scales(jacobian)
        self.names = [name for entry in function.free for name in element_names(entry.name, _shape(entry))]
        self.posterior = posterior.of_last(len(self.names))
        self.measured = self.posterior.measure_channels(self.scales)

    def section(self, reasons: dict[int, str]) -> NamedParameters:
        """The numbers in `reasons` are not determined, whatever the posterior says."""
        reasons = reasons | self._open_combinations()
        in_scales = self.measured.figures(_SCALED, "The data do not determine some of the parameters.")
        figures = [
            Figure(undetermined=reasons[index])
            if index in reasons
            else _with_curvature(figure.cautious(), curvature, name)
            for index, (figure, curvature, name) in enumerate(
                zip(in_scales, self._curvatures(), self.names, strict=True)
            )
        ]
        remaining, parameters, values = iter(figures), {}, {}
        for entry in self.function.entries:
            numbers = as_real(entry.start, 0).tolist()
            own = [next(remaining) if entry.is_free else Figure.estimated(number, 0.0) for number in numbers]
            parameters[entry.name] = _nested(own, _shape(entry))
            values[entry.name] = np.reshape(numbers, _shape(entry)).tolist()
        frozen = tuple(entry.name for entry in self.function.entries if not entry.is_free)
        return NamedParameters(parameters=parameters, values=values, frozen=frozen, covariance=self._covariance())

    def _curvatures(self) -> list[float]:
        """κ of each number."""
        if not 0 < len(self.names) <= _FEW:
            return [0.0] * len(self.names)
        differences = self.function.differences(self.function.start[None], self.scales)
        return (differences.growth_rates()[0] / self.scales).tolist()

    def _open_combinations(self) -> dict[int, str]:
        """A reason for each number that has a share in one."""
        if self.posterior.open_errors is None:
            return {}
        is_open = self.measured.is_open(_SCALED).tolist()
        if len(self.names) > _FEW:
            return dict.fromkeys(np.flatnonzero(is_open).tolist(), "The module has more numbers than its gates show.")
        _, spreads, axes = np.linalg.svd((self.posterior.open_errors / self.scales).cpu().numpy(), False)
        combinations = _reduced(axes[spreads > _SCALED.open_from])
        reasons: dict[int, str] = {}
        for shares in combinations:
            members = np.flatnonzero((np.abs(shares) > _LEAST_SHARE) & is_open).tolist()
            text = self._spelled(shares, members)
            if len(combinations) > _MOST_COMBINATIONS:
                text = f"The data leave {len(combinations)} combinations of the parameters open."
            reasons = dict.fromkeys(members, text) | reasons
        return reasons

    def _spelled(self, shares: np.ndarray, members: list[int]) -> str:
        names = [self.names[index] for index in members]
        if len(members) < 2:
            return f"These circuits do not determine {listed(names)}."
        steps = (shares * self.scales.cpu().numpy())[members]
        changes = [f"{name} by {step:+.3g}" for name, step in zip(names, steps / steps[0], strict=True)]
        return f"A combination is not determined: the counts stay the same if you change {listed(changes)}."

    def _covariance(self) -> list[list[float]] | None:
        """With the standard errors on its diagonal, and zeros for what is frozen."""
        posterior, entries = self.posterior, self.function.entries
        if posterior.error_bars.method is None or sum(entry.size for entry in entries) > _FEW:
            return None
        if posterior.linear is not None:
            rows = posterior.linear.deviations
        else:
            assert posterior.resamples is not None
            rows = posterior.resamples - posterior.resamples.mean(0)
        measured = self.measured
        errors = torch.fmax(measured.error, measured.robust_error).hypot(measured.corrected - measured.value)
        rows = (rows * errors / rows.norm(dim=0).clamp_min(1e-300)).cpu().numpy()
        is_free = np.repeat([entry.is_free for entry in entries], [entry.size for entry in entries])
        covariance = np.zeros((len(is_free), len(is_free)))
        covariance[np.ix_(is_free, is_free)] = rows.T @ rows
        return covariance.tolist()


def _shape(entry: Entry) -> tuple[int, ...]:
    return (*entry.start.shape, 2) if entry.start.is_complex() else tuple(entry.start.shape)


def _nested(figures: list[Figure], shape: tuple[int, ...]) -> Any:
    if not shape:
        return figures[0]
    size = len(figures) // max(1, shape[0])
    return tuple(_nested(figures[index * size : (index + 1) * size], shape[1:]) for index in range(shape[0]))


def _with_curvature(figure: Figure, curvature: float, name: str) -> Figure:
    if figure.value is None or figure.interval is None:
        return figure
    reach = figure.interval[1] - figure.value
    if abs(curvature) * reach >= 2:
        return Figure(
            undetermined=f"These circuits do not bound {name} on both sides; longer ones would show more of it."
        )
    low, high = (figure.value + change / (1 + curvature * change / 2) for change in (-reach, reach))
    return replace(figure, interval=(low, high))


def _reduced(rows: np.ndarray) -> np.ndarray:
    """The same span, with each row's largest entry 1 and that entry 0 in all others, so that rows have few terms."""
    rows = rows.copy()
    for index in range(len(rows)):
        pivot = np.abs(rows[index]).argmax()
        rows[index] /= rows[index, pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], rows[index])
    return rows
