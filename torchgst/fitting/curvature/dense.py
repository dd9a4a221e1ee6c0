"""A `Curvature` as one matrix, with its Cholesky factor."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.fitting.curvature.base import Factorised
from torchgst.vectorise import uniform


def relative_rounding(precision: torch.dtype) -> float:
    """What must be added to the diagonal of a Gram matrix, relative to it, for a factorisation to succeed."""
    return 1e-12 if precision == torch.float64 else 3e-6


class DenseCurvature(Factorised):
    """It works in the precision of `matrix` (P, P), which it overwrites. Results have that of the columns."""

    def __init__(self, matrix: Tensor, rounding: float | None = None) -> None:
        # Along the gauge, the rounding of F can exceed the prior. Where most directions are open, it does so by more.
        for growth in 1, 10, 100:
            matrix.diagonal().mul_(1 + growth * (rounding or relative_rounding(matrix.dtype)))
            # The transpose is the same matrix, in the column order that LAPACK wants.
            self.factor, self.failure = torch.linalg.cholesky_ex(matrix.mT)
            if not uniform(self.failure):
                break

    def forward(self, columns: Tensor) -> Tensor:
        return self._solved(self.factor, columns, upper=False)

    def backward(self, columns: Tensor) -> Tensor:
        return self._solved(self.factor.mT, columns, upper=True)

    def _solved(self, triangle: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
        solution = torch.linalg.solve_triangular(triangle, columns.to(triangle.dtype), upper=upper)
        return torch.where(self.failure == 0, solution.to(columns.dtype), torch.nan)
