"""Losses as functions of probabilities and counts (..., N, m). All weigh circuits by their shots."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

# Below this fraction of the observed frequency, the logarithm continues as a parabola.
_FLOOR = 1e-6


def circuit_deviances(probabilities: Tensor, counts: Tensor) -> Tensor:
    """2 Σ_j k log(y/p) for each circuit."""
    expected = counts.sum(-1, keepdim=True) * probabilities.clamp_min(1e-15)
    return 2 * (counts * torch.where(counts > 0, counts / expected, 1).log()).sum(-1)


def deviance(probabilities: Tensor, counts: Tensor) -> Tensor:
    """2 Σ k log(y/p), differentiable, and finite for zero counts and zero probabilities.

    Both arguments have shape (..., circuits, outcomes); y is the observed frequency.
    """
    return Likelihood(counts.to(probabilities)).value(probabilities)


class Loss(Protocol):
    counts: Tensor

    def __init__(self, counts: Tensor) -> None: ...

    def value(self, probabilities: Tensor) -> Tensor: ...

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivative with respect to each probability."""


class LeastSquares:
    """m Σ shots · (p − y)². The factor m makes it about as large as the deviance."""

    def __init__(self, counts: Tensor) -> None:
        shots = counts.sum(-1, keepdim=True)
        self.counts, self.frequencies, self.weights = counts, counts / shots, shots * counts.shape[-1]

    def value(self, probabilities: Tensor) -> Tensor:
        return (self.weights * (probabilities - self.frequencies).square()).sum((-2, -1))

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * self.weights * (probabilities - self.frequencies), (2 * self.weights).expand_as(probabilities)


class Likelihood:
    """The deviance as 2 Σ [k log(y/p) + shots · (p − y)], whose terms are each non-negative."""

    def __init__(self, counts: Tensor) -> None:
        self.counts, self.shots = counts, counts.sum(-1, keepdim=True)
        self.frequencies = counts / self.shots
        self._inverse = torch.where(counts > 0, self.frequencies, 1).reciprocal()

    def _ratio(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """p/y, clipped at the floor, and how far below the floor it was, relative to it."""
        ratio = probabilities * self._inverse
        clipped = ratio.clamp_min(_FLOOR)
        return clipped, (ratio - clipped) / _FLOOR

    def value(self, probabilities: Tensor) -> Tensor:
        clipped, below = self._ratio(probabilities)
        logarithm = clipped.log() + below - below.square() / 2
        return 2 * (self.shots * (probabilities - self.frequencies) - self.counts * logarithm).sum((-2, -1))

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        clipped, below = self._ratio(probabilities)
        inverse = self._inverse / clipped
        return 2 * (self.shots - self.counts * inverse * (1 - below)), 2 * self.counts * inverse.square()
