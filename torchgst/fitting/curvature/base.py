"""The precision H = F + Λ of a linear estimate, from the Fisher information F and a Gaussian prior's Λ.

The effective number of parameters is

    tr S,   S = H⁻¹F

So a parameter counts fully if the data determine it, and not at all if it is gauge or held by Λ. A fit follows the
noise by the share S, which leaves (1 − S)² of its deviance. So it absorbs tr(2S − S²).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.geometry import random_signs, seeded
from torchgst.geometry.blocks import add_blocks, times_blocks

# So many random deviations give each standard error to 5%.
N_SAMPLES = 200


class GaussianPrior(NamedTuple):
    """On P coordinates. Λ is diagonal, or R diag(precisions) Rᵀ with the blocks `roots` (1, n, p, p) of R."""

    precisions: Tensor  # (P,)
    centre: Tensor  # (P,)
    roots: list[Tensor] | None = None

    def times(self, rows: Tensor) -> Tensor:
        """Λ applied to rows (V, P)."""
        if self.roots is None:
            return rows * self.precisions
        return self._by_root(times_blocks(rows[None], self.roots)[0] * self.precisions)

    def noise(self, count: int) -> Tensor:
        """Random rows (count, P) whose covariance is Λ."""
        return self._by_root(white_noise(count, self.centre) * self.precisions.sqrt())

    def _by_root(self, rows: Tensor) -> Tensor:
        return rows if self.roots is None else times_blocks(rows[None], [root.mT for root in self.roots])[0]

    def added_to(self, information: Tensor) -> Tensor:
        """F + Λ (P, P), in the precision of F."""
        if self.roots is None:
            return information.diagonal_scatter(information.diagonal() + self.precisions.to(information.dtype))
        values = self.precisions.split([root.shape[1] * root.shape[2] for root in self.roots])
        pairs = zip(self.roots, values, strict=True)
        blocks = [root * own.view(*root.shape[:2], 1, -1) @ root.mT for root, own in pairs]
        return add_blocks(information.clone()[None], blocks)[0]


class ParameterCount(NamedTuple):
    effective: float
    absorbed_deviance: float

    @classmethod
    def of(cls, trace: float, trace_of_square: float) -> ParameterCount:
        return cls(trace, 2 * trace - trace_of_square)


class Curvature(ABC):
    @abstractmethod
    def solve_and_sample(self, rows: Tensor, most_samples: int = N_SAMPLES) -> tuple[Tensor, Tensor]:
        """H⁻¹ applied to rows (V, P), and random rows whose covariance is H⁻¹. NaN if H is singular."""


class Factorised(Curvature):
    """H = LLᵀ."""

    @abstractmethod
    def forward(self, columns: Tensor) -> Tensor:
        """L⁻¹ times columns (P, k)."""

    @abstractmethod
    def backward(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ times columns (P, k)."""

    def solve(self, columns: Tensor) -> Tensor:
        return self.backward(self.forward(columns))

    def solve_and_sample(self, rows: Tensor, most_samples: int = N_SAMPLES) -> tuple[Tensor, Tensor]:
        size = rows.shape[-1]
        noise = white_noise(most_samples, rows) if size > most_samples else _whitened(most_samples, size).to(rows)
        return self.solve(rows.mT).mT, self.backward(noise.mT).mT

    def count_parameters(self, times_information: Callable[[Tensor], Tensor], probes: Tensor) -> ParameterCount:
        return ParameterCount.of(*self.traces(times_information, probes).tolist())

    def traces(self, times_information: Callable[[Tensor], Tensor], probes: Tensor) -> Tensor:
        """tr S and tr S², from L⁻¹FL⁻ᵀ, which has the eigenvalues of S. The outer products of the `probes` (P, k)
        sum to 1, exactly or on average."""
        images = self.forward(times_information(self.backward(probes)))
        return torch.stack([(probes * images).sum(), images.square().sum()])


def white_noise(count: int, like: Tensor) -> Tensor:
    """Rows (count, P) of unit covariance, for rows `like` (..., P)."""
    return random_signs(count, like.shape[-1], generator=seeded(0, "prior")).to(like)


@lru_cache(maxsize=8)
def _whitened(count: int, size: int) -> Tensor:
    """Rows (count, size) on the host, whose covariance is exactly the identity. Errors then have no sampling noise."""
    draws = torch.randn(count, size, generator=seeded(0, "prior"), dtype=torch.float64, device="cpu")
    return count**0.5 * torch.linalg.qr(draws).Q


def trace_probes(size: int, count: int, like: Tensor) -> Tensor:
    """Columns for `Factorised.count_parameters`. With `count` at least `size`, the traces are exact."""
    if count >= size:
        return torch.eye(size, dtype=like.dtype, device=like.device)
    return random_signs(size, count, generator=seeded(0, "traces")).to(like) / count**0.5
