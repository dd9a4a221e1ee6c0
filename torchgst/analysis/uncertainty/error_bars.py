"""Figures without the bias of positivity, and their standard errors: from the linear estimate or from a bootstrap."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.diamond import Distances, diamond_distances
from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.gauge.choice import Gauge
from torchgst.analysis.sections.intervals import Z95
from torchgst.analysis.uncertainty.propagation import change_along, responses
from torchgst.fitting.surface import LikelihoodSurface, LinearEstimate
from torchgst.model import channels
from torchgst.model.factors import Factors, Transfer

# A resample's diamond distance is only needed to a small part of their scatter.
RESAMPLE_TOLERANCE = 1e-4
# These have no linear response where it matters, or describe the estimate itself.
_NEVER_SHIFTED = ("diamond_distance", "coherent_share", "rotation_axis")


class Estimate(NamedTuple):
    """A gauge-fixed gate set, with all that is needed to judge its neighbours in the same way."""

    factors: Factors
    gauge: Gauge
    anchor: Factors | None  # the centre of the prior that held it, if one did
    figures: Figures
    values: FigureValues

    def in_gauge(self, changes: Transfer) -> Tensor:
        """What gauge fixing would leave of small changes, as flat rows."""
        return self.gauge.remainder(changes, self.factors.pauli())


class Uncertain(NamedTuple):
    """The figures without their bias, which may lie outside their physical range, and the errors of those."""

    corrected: FigureValues
    errors: FigureValues | None = None
    robust_errors: FigureValues | None = None
    diamond_intervals: Tensor | None = None  # (n, 2)


def linear_errors(estimate: Estimate, linear: LinearEstimate) -> Uncertain:
    batches = [batch.flat() for batch in linear if batch is not None]
    in_gauge = estimate.in_gauge(estimate.factors.pauli().like(torch.cat(batches))).split(list(map(len, batches)))
    return errors_in_gauge(estimate.factors, estimate.figures, estimate.values, *in_gauge)


class _Point(NamedTuple):
    factors: Factors
    figures: Figures
    values: FigureValues


def errors_in_gauge(
    factors: Factors,
    figures: Figures,
    values: FigureValues,
    shifts: Tensor,
    deviations: Tensor,
    robust_deviations: Tensor | None = None,
) -> Uncertain:
    """From the flat rows of a `LinearEstimate`, with the gauge taken out.

    With robust deviations the fit is poor, and a step along its residuals would mean nothing, so none is taken.
    """
    estimate, point = _Point(factors, figures, values), factors.pauli()
    errors = responses(estimate.figures, point, deviations)
    if robust_deviations is not None:
        robust = responses(estimate.figures, point, robust_deviations).combine(torch.maximum, errors)
        errors, intervals = _with_diamond_errors(estimate, errors, point.flat(), deviations)
        robust, _ = _with_diamond_errors(estimate, robust, point.flat(), robust_deviations)
        return Uncertain(estimate.values, errors, robust.combine(torch.maximum, errors), intervals)

    shift = shifts[0]
    values = _corrected(estimate, change_along(estimate.figures, point, shift), errors)
    errors, intervals = _with_diamond_errors(estimate, errors, point.flat() + shift, deviations)
    return Uncertain(values, errors, None, intervals)


def _corrected(estimate: _Point, change: FigureValues, errors: FigureValues) -> FigureValues:
    """An infidelity is linear in the transfer matrix, so the linear estimate has it without bias.

    At rank 1 only angles are free, and it is Σθ²/4, which their variance makes too high.
    """
    dim = estimate.factors.dim
    is_unitary = estimate.factors.ranks.kraus == 1
    quadratic = is_unitary * (change.hamiltonian.square() - errors.hamiltonian.square()).sum(-1) / 4
    change = change._replace(
        process_infidelity=change.process_infidelity + quadratic,
        average_infidelity=change.average_infidelity + quadratic * dim / (dim + 1),
        infidelity_after_virtual_z=change.infidelity_after_virtual_z + quadratic,
        rb_error_rate=change.rb_error_rate + quadratic.mean() * dim / (dim + 1),
    )
    kept = {name: getattr(estimate.values, name) for name in _NEVER_SHIFTED}
    return estimate.values.combine(torch.add, change)._replace(**kept)


def _with_diamond_errors(
    estimate: _Point, errors: FigureValues, centre: Tensor, deviations: Tensor
) -> tuple[FigureValues, Tensor]:
    """The errors with those of the diamond distances filled in, and these distances' intervals (n, 2).

    Gate sets drawn around `centre` are judged by the trace distance of their Choi states, which needs no search and
    is scaled to the diamond distance at the estimate. Noise adds to a norm in quadrature, at the centre as well as in
    the draws, so the lower end mirrors the upper one in the squares.
    """
    point, distances = estimate.factors.pauli(), estimate.values.diamond_distance

    def trace_norms(gate_sets: Tensor) -> Tensor:
        differences = point.like(gate_sets.nan_to_num(0)).gates - estimate.figures.reference.gates
        # Once the target is taken off, single precision gives six digits of an interval that needs two.
        eigenvalues = torch.linalg.eigvalsh(channels.ptm_to_choi(differences.clamp(-1e6, 1e6).float()))
        return eigenvalues.abs().sum(-1).to(differences.dtype) / (2 * point.dim)

    # The diamond distance is between 1 and d times the other; a perfect gate leaves the ratio to rounding.
    scale = (distances / trace_norms(point.flat())).nan_to_num(1).clamp(1, point.dim)
    draws = (scale * trace_norms(centre + len(deviations) ** 0.5 * deviations)).square()
    highest = draws.mean(0) + Z95 * draws.std(0)
    lowest = 2 * (scale * trace_norms(centre)).square() - highest
    low = torch.minimum(lowest.clamp_min(0).sqrt(), distances)
    high = torch.maximum(highest.sqrt(), distances).clamp_max(1)
    spread = torch.where(deviations.isfinite().all(), (high - low) / (2 * Z95), torch.nan)
    return errors._replace(diamond_distance=spread), torch.stack([low, high], -1)


def bootstrap_errors(
    surface: LikelihoodSurface, estimate: Estimate, source: Tensor, count: int, name: str
) -> tuple[FigureValues | None, int]:
    """The scatter over data sets drawn from `source` (N, m), and how many of their refits failed."""
    gauge = estimate.gauge
    refits = surface.refit_resamples(
        estimate.factors,
        source,
        count,
        prior=surface.prior(estimate.factors, estimate.anchor),
        finish=gauge.fix,
        finish_bytes=gauge.bytes_per_model(),
        name=name,
    )
    n_converged = len(refits.state)
    if n_converged < 2:
        return None, count - n_converged

    def scatter() -> FigureValues:
        size = max(1, surface.memory // gauge.bytes_per_model())
        batches = [estimate.figures(refits.take(slice(i, i + size)).pauli()) for i in range(0, n_converged, size)]
        targets = estimate.figures.targets[:, None]
        distances = diamond_distances(refits.kraus, targets, RESAMPLE_TOLERANCE, surface.memory)
        return scatter_of(batches, distances, estimate.values)

    return surface.within_memory(scatter), count - n_converged


def scatter_of(batches: list[FigureValues], distances: Distances, values: FigureValues) -> FigureValues:
    """Of the resamples' figures and diamond distances, around the estimate's `values`."""
    errors = batches[0].combine(lambda *samples: _spread(torch.cat(samples)), *batches[1:])
    # A norm has no linear response at zero, so its bias is taken from the resamples.
    misses = torch.where(distances.converged, distances.values - values.diamond_distance, torch.nan)
    return errors._replace(diamond_distance=misses.square().nanmean(0).sqrt())


def with_scatter(linear: Uncertain, scatter: FigureValues) -> Uncertain:
    """The bootstrap's errors. Positivity squeezes its refits but not the values, so it can only widen their errors."""
    if linear.errors is None:
        return Uncertain(linear.corrected, scatter)
    errors = scatter.combine(torch.fmax, linear.errors)._replace(diamond_distance=scatter.diamond_distance)
    robust = linear.robust_errors and linear.robust_errors.combine(torch.fmax, errors)
    return Uncertain(linear.corrected, errors, robust)


def _spread(samples: Tensor) -> Tensor:
    """The standard deviation over the first dimension. `Tensor.std` would warn about figures with no entries."""
    return ((samples - samples.mean(0)).square().sum(0) / (len(samples) - 1)).sqrt()
