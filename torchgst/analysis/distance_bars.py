"""Error bars of diamond distances. A norm has no derivative at zero, where it matters most, so they come from draws.

Each draw is judged by the trace distance of its Choi state, which needs no search, scaled to the diamond distance at
the estimate. Noise adds to a norm in quadrature, at the centre as well as in the draws, so the lower end of an
interval mirrors the upper one in the squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgst.analysis.posterior import Measurement, Posterior
from torchgst.analysis.sections.intervals import Z95
from torchgst.geometry.batched import eigvalsh
from torchgst.quantum import channels
from torchgst.vectorise import vectorised

# Draws of all gates together. A register gets all deviations, and a large chip enough for a tenth of each error.
_MATRICES_DRAWN = 4000
_FEWEST_DRAWS = 48


@vectorised
def measure_distances(
    posterior: Posterior, gates_in: Callable[[Tensor], Tensor], ideal: Tensor, distances: Tensor
) -> tuple[Measurement, Tensor | None]:
    """For the `distances` (n,) of gates from the transfer matrices `ideal`. Also their intervals (n, 2), if those
    are not the usual ones."""
    dim = math.isqrt(ideal.shape[-1])

    def trace_distances(rows: Tensor) -> Tensor:
        differences = gates_in(rows.nan_to_num(0)) - ideal
        return eigvalsh(channels.ptm_to_choi(differences.clamp(-1e6, 1e6))).abs().sum(-1) / (2 * dim)

    # The diamond distance is between 1 and d times the other; a perfect gate leaves the ratio to rounding.
    scale = (distances / trace_distances(posterior.channels[None])[0]).nan_to_num(1).clamp(1, dim)

    def interval(centre: Tensor, deviations: Tensor) -> Tensor:
        offsets = len(deviations) ** 0.5 * deviations[: max(_FEWEST_DRAWS, _MATRICES_DRAWN // len(ideal))]
        squares = (scale * trace_distances(torch.cat([centre, centre + offsets]))).square()
        highest = squares[1:].mean(0) + Z95 * squares[1:].std(0)
        lowest = 2 * squares[0] - highest
        low = torch.minimum(lowest.clamp_min(0).sqrt(), distances)
        high = torch.maximum(highest.sqrt(), distances).clamp_max(1)
        return torch.stack([low, high], -1)

    found, intervals, linear = Measurement.exact(distances), None, posterior.linear
    if linear is not None:
        centre = posterior.channels + linear.shift
        intervals = interval(centre, linear.deviations)
        found = replace(found, error=_as_error(intervals))
        if posterior.is_poor:
            found = replace(found, robust_error=_as_error(interval(centre, linear.sandwich)))
    if posterior.resamples is not None:
        # The scatter is taken around the estimate's own distance, so that it includes the bias.
        misses = scale * trace_distances(posterior.resamples) - distances
        found, intervals = replace(found, error=misses.square().mean(0).sqrt()), None
    return replace(found, robust_error=torch.maximum(found.robust_error, found.error)), intervals


def _as_error(intervals: Tensor) -> Tensor:
    return (intervals[:, 1] - intervals[:, 0]) / (2 * Z95)
