"""How the figures respond to small changes of a gate set. For deviations v_c whose outer products sum to the
covariance, a figure f has the standard error

    σ² = Σ_c (∇f · v_c)²
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.gauge import group
from torchgst.geometry import seeded
from torchgst.model.factors import Transfer

# A forward difference with this step is accurate to about 1e-7, from curvature and from rounding alike.
_STEP = 1e-7
# Keeps the logarithm's work arrays, some 16 MB each, in the cache.
_NUMBERS_AT_ONCE = 1 << 21
# A figure that does depend on the gauge responds at order 1.
_GAUGE_RESPONSE = 1e-4
_SLIGHT_RESPONSE = 0.05
# So many random generators stand for all: a figure's response to them is right to a factor of two.
_RANDOM_GAUGES = 8


def responses(figures: Figures, point: Transfer, directions: Tensor) -> FigureValues:
    """√Σ_c (∇f · v_c)² of every figure, for flat directions (C, numbers) at one gate set."""
    lengths = directions.norm(dim=-1).clamp_min(1e-300)
    moved = point.flat() + _STEP * directions / lengths[:, None]
    first, *others = (figures(point.like(rows)) for rows in moved.split(max(1, _NUMBERS_AT_ONCE // moved.shape[1])))

    def response(at_point: Tensor, *batches: Tensor) -> Tensor:
        slopes = (torch.cat(batches) - at_point) / _STEP
        return torch.tensordot(lengths.square(), slopes.square(), 1).sqrt()

    return figures(point).combine(response, first, *others)


def change_along(figures: Figures, point: Transfer, direction: Tensor) -> FigureValues:
    """∇f · v of every figure, for one flat direction."""
    length = direction.norm().clamp_min(1e-300)
    moved = figures(point.like(point.flat() + _STEP * direction / length))
    return moved.combine(lambda after, before: (after - before) * length / _STEP, figures(point))


def mixed(generators: Tensor) -> Tensor:
    """A few random combinations of gauge generators."""
    shape = _RANDOM_GAUGES, len(generators)
    mixing = torch.randn(shape, generator=seeded(0, "dependence"), dtype=torch.float64, device="cpu")
    return torch.tensordot(mixing.to(generators), generators, 1)


def gauge_dependence(figures: Figures, point: Transfer, generators: Tensor) -> FigureValues:
    """Whether each figure changes to first order with the gauge of `point`."""
    return varies(figures, point, group.action(point, mixed(generators)).flat())


def varies(figures: Figures, point: Transfer, directions: Tensor) -> FigureValues:
    """Whether each figure changes along flat directions of the gauge."""
    changes = responses(figures, point, directions)
    # A far gate's axis is known only roughly, so even the angle about it responds a little.
    strongest = changes.hamiltonian.amax(-1, keepdim=True)
    angles = torch.where(changes.hamiltonian > _SLIGHT_RESPONSE * strongest, changes.hamiltonian, 0)
    return changes._replace(hamiltonian=angles).combine(lambda response: response > _GAUGE_RESPONSE)
