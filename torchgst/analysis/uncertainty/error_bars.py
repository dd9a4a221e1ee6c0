"""Standard errors of the figures, from the Hessian or from a bootstrap."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.diamond import diamond_distances
from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.gauge.choice import Gauge
from torchgst.analysis.uncertainty.bias import BIASED_FIGURES, unconstrained_shift
from torchgst.analysis.uncertainty.propagation import responses
from torchgst.fitting.surface import LikelihoodSurface
from torchgst.model.factors import Factors, Transfer

# A resample's diamond distance is only needed to a small part of their scatter.
_RESAMPLE_TOLERANCE = 1e-4


class Estimate(NamedTuple):
    """A gauge-fixed gate set, with all that is needed to judge its neighbours in the same way."""

    factors: Factors
    gauge: Gauge
    anchor: Factors | None  # the centre of the prior that held it, if one did
    figures: Figures
    values: FigureValues


def hessian_errors(surface: LikelihoodSurface, estimate: Estimate, deviations: Transfer) -> FigureValues:
    """Propagate a covariance, after taking out the part of it that gauge fixing would remove."""
    return _with_bias(surface, estimate, _responses_in_gauge(estimate, deviations))


def bootstrap_errors(
    surface: LikelihoodSurface, estimate: Estimate, source: Tensor, count: int, name: str
) -> tuple[FigureValues | None, int]:
    """The scatter over data sets drawn from `source` (N, m), and how many of their refits failed."""
    gauge = estimate.gauge
    refits = surface.refit_resamples(
        estimate.factors,
        source,
        count,
        anchor=estimate.anchor,
        finish=gauge.fix,
        finish_bytes=gauge.bytes_per_model(),
        name=name,
    )
    n_converged = len(refits.state)
    if n_converged < 2:
        return None, count - n_converged

    def scatter() -> FigureValues:
        size = max(1, surface.memory // gauge.bytes_per_model())
        first, *others = (
            estimate.figures(refits.take(slice(i, i + size)).pauli()) for i in range(0, n_converged, size)
        )
        errors = first.combine(lambda *batches: _spread(torch.cat(batches)), *others)
        targets = estimate.figures.targets[:, None]
        distances = diamond_distances(refits.kraus, targets, _RESAMPLE_TOLERANCE, surface.memory)
        # A norm has no linear response at zero, so its bias is taken from the resamples.
        misses = torch.where(distances.converged, distances.values - estimate.values.diamond_distance, torch.nan)
        return _with_bias(surface, estimate, errors._replace(diamond_distance=misses.square().nanmean(0).sqrt()))

    return surface.within_memory(scatter), count - n_converged


def _spread(samples: Tensor) -> Tensor:
    """The standard deviation over the first dimension. `Tensor.std` would warn about figures with no entries."""
    return ((samples - samples.mean(0)).square().sum(0) / (len(samples) - 1)).sqrt()


def _responses_in_gauge(estimate: Estimate, changes: Transfer) -> FigureValues:
    point = estimate.factors.pauli()
    return responses(estimate.figures, point, estimate.gauge.remainder(changes, point))


def _with_bias(surface: LikelihoodSurface, estimate: Estimate, errors: FigureValues) -> FigureValues:
    bias = _responses_in_gauge(estimate, unconstrained_shift(surface, estimate.factors.pauli()))
    return errors._replace(**{name: torch.hypot(getattr(errors, name), getattr(bias, name)) for name in BIASED_FIGURES})
