"""A Gauss-Newton matrix with far fewer rows R (k, P) than coordinates, beside a block-diagonal matrix LLᵀ:

    H = LLᵀ + RᵀR = L (1 + AᵀA) Lᵀ,   A = R L⁻ᵀ

With AAᵀ = U diag(σ²) Uᵀ, any power of 1 + AᵀA is 1 + AᵀU diag(((1 + σ²)^power − 1)/σ²) UᵀA, and the shares of the
parameters that the data determine are σ²/(1 + σ²). So the work grows only linearly with the number of blocks.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.fitting.curvature.base import Factorised, ParameterCount
from torchgst.geometry.batched import add_gram, eigh, mirrored

# The blocks get this share of the largest curvature, so that 1 + σ² keeps four digits of its 1.
_LEAST_SHARE = 1e-12


def has_few_rows(n_rows: int, size: int) -> bool:
    """Whether this form is clearly cheaper than a dense matrix. Below a thousand coordinates neither takes long."""
    return size > 1000 and 3 * n_rows < size


class LowRankCurvature(Factorised):
    """`blocks` has a tensor (1, n, p, p) for each part, and is overwritten."""

    def __init__(self, rows: Tensor, blocks: list[Tensor]) -> None:
        floor = _LEAST_SHARE * rows.square().sum()
        for block in blocks:
            block.diagonal(dim1=-2, dim2=-1).add_(floor)
        self.triangles = [torch.linalg.cholesky_ex(block[0]).L for block in blocks]
        self.whitened = self._by_blocks(rows.mT, upper=False)  # Aᵀ
        gram = rows.new_zeros(1, len(rows), len(rows))
        add_gram(gram, self.whitened[None])
        squares, self.axes = eigh(mirrored(gram)[0])
        self.squares = squares.clamp_min(0)

    def _by_blocks(self, columns: Tensor, *, upper: bool) -> Tensor:
        """L⁻¹, or L⁻ᵀ if `upper`, times columns (P, k)."""
        parts = columns.split([triangle.shape[:2].numel() for triangle in self.triangles])
        solutions = [
            torch.linalg.solve_triangular(lower.mT if upper else lower, part.unflatten(0, lower.shape[:2]), upper=upper)
            for lower, part in zip(self.triangles, parts, strict=True)
        ]
        return torch.cat([solution.flatten(0, 1) for solution in solutions])

    def _by_inverse_root(self, columns: Tensor) -> Tensor:
        """(1 + AᵀA)^(−1/2) times columns (P, k)."""
        root = (1 + self.squares).sqrt()
        along_axes = self.axes.mT @ (self.whitened.mT @ columns)
        return columns - self.whitened @ (self.axes @ (along_axes / (root * (1 + root))[:, None]))

    def forward(self, columns: Tensor) -> Tensor:
        return self._by_inverse_root(self._by_blocks(columns, upper=False))

    def backward(self, columns: Tensor) -> Tensor:
        return self._by_blocks(self._by_inverse_root(columns), upper=True)

    def count(self) -> ParameterCount:
        """Exactly, with RᵀR as the information."""
        shares = self.squares / (1 + self.squares)
        return ParameterCount.of(float(shares.sum()), float(shares.square().sum()))
