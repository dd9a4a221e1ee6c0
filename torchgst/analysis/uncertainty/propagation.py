"""Standard errors of the figures, and which figures the gauge leaves undetermined."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.figures.merit import Figures
from torchgst.analysis.gauge import group
from torchgst.analysis.gauge.group import GaugeWeights
from torchgst.geometry import seeded
from torchgst.model.factors import Transfer

_STEP = 1e-7
_NUMBERS_AT_ONCE = 1 << 21


def _derivatives(figures: Figures, point: Transfer, directions: Tensor) -> dict[str, Tensor]:
    sizes = directions.norm(dim=-1).clamp_min(1e-300)
    moved = point.flat() + _STEP * directions / sizes[:, None]
    parts = [figures(point.like(part)) for part in moved.split(max(1, _NUMBERS_AT_ONCE // moved.shape[1]))]
    return {
        name: (torch.cat([part[name] for part in parts]) - value) * (sizes / _STEP).view(-1, *(1,) * value.ndim)
        for name, value in figures(point).items()
    }


def linear_errors(
    figures: Figures, estimate: Transfer, deviations: Transfer, generators: Tensor, weights: GaugeWeights
) -> dict[str, Tensor]:
    """Propagate a covariance, after taking out the part of it that gauge fixing would remove."""
    directions, gauge = deviations.flat(), group.action(estimate, generators).flat()
    weighted = gauge * weights.flat(estimate)
    directions = (
        directions
        - directions @ weighted.mT @ torch.linalg.pinv(weighted @ gauge.mT, hermitian=True, rtol=1e-13) @ gauge
    )
    return {name: change.square().sum(0).sqrt() for name, change in _derivatives(figures, estimate, directions).items()}


def gauge_dependence(figures: Figures, generators: Tensor) -> dict[str, Tensor]:
    """Whether each figure changes to first order when the gauge of the reference does."""
    mixing = torch.randn(2, len(generators), generator=seeded(0, "dependence"), dtype=torch.float64, device="cpu")
    directions = group.action(figures.reference, torch.tensordot(mixing.to(generators), generators, 1)).flat()
    changes = _derivatives(figures, figures.reference, directions)
    return {name: change.abs().amax(0) > 1e-4 for name, change in changes.items()}
