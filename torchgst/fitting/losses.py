"""Losses as functions of probabilities p and counts k, both of shape (..., circuits, outcomes).

With n shots of a circuit and the frequencies y = k/n:

    least squares   m Σ n (p − y)²      the paper's Eq. 20, weighted by shots; m is the number of outcomes
    deviance        2 Σ k log(y/p)      −2 log of the likelihood (paper, appendix), up to a constant

With mid-circuit measurements there is a row for each record that was seen, and `shots` gives the n of its circuit.
"""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

# Below this fraction of the observed frequency, the logarithm continues as a parabola, so that a start may
# predict zero for an outcome that occurred. No optimum lies that low, and float32 can still square its inverse.
_FLOOR = 1e-6
# The probability at which the stiffness n/p of an unseen outcome stops growing. It only keeps that finite.
_RAREST_STEERED = 1e-6
# A probability that rounding cannot tell from zero.
_ROUNDING = 1e-15
# A record that is expected so often is seen in 95% of all data sets.
_SURE_TO_BE_SEEN = 3.0
# Of a rarer record's probability: the floor of each outcome's, far below any readout error.
_RAREST_OUTCOME = 1e-3


def _shots(counts: Tensor, given: Tensor | None) -> Tensor:
    return counts.sum(-1, keepdim=True) if given is None else given


def circuit_deviances(probabilities: Tensor, counts: Tensor, shots: Tensor | None = None) -> Tensor:
    """2 Σ_j k log(y/p) for each circuit, of shape (..., circuits)."""
    expected = _shots(counts, shots) * probabilities.clamp_min(_ROUNDING)
    ratios = torch.where(counts > 0, counts / expected, 1)
    return 2 * (counts * ratios.log()).sum(-1)


def deviance(probabilities: Tensor, counts: Tensor, shots: Tensor | None = None) -> Tensor:
    """2 Σ k log(y/p), differentiable, and finite for zero counts and zero probabilities.

    Both arguments have shape (..., circuits, outcomes); y is the observed frequency. For the rows of
    `Dataset.by_record`, `shots` (rows,) must give those of each row's circuit.
    """
    return Deviance(counts.to(probabilities), None if shots is None else shots.to(probabilities)[:, None]).value(
        probabilities
    )


class Loss(Protocol):
    """A sum of one term for each probability."""

    counts: Tensor
    shots: Tensor

    def __init__(self, counts: Tensor, shots: Tensor | None = None) -> None: ...

    def value(self, probabilities: Tensor) -> Tensor:
        """Of shape (...)."""

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and the stiffness: the first and second derivative with respect to each probability."""

    def steering(self, probabilities: Tensor, stiffness: Tensor) -> Tensor:
        """The stiffness for a Gauss-Newton step, which leaves out the second derivative of the probabilities."""
        return stiffness


class LeastSquares(Loss):
    """The factor m makes it about as large as the deviance, so one tolerance serves both."""

    def __init__(self, counts: Tensor, shots: Tensor | None = None) -> None:
        self.shots = shots = _shots(counts, shots)
        self.counts = counts
        self.frequencies = counts / shots
        self.weights = shots * counts.shape[-1]

    def value(self, probabilities: Tensor) -> Tensor:
        residuals = probabilities - self.frequencies
        return (self.weights * residuals.square()).sum((-2, -1))

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        stiffness = 2 * self.weights
        return stiffness * (probabilities - self.frequencies), stiffness.expand_as(probabilities)


class Deviance(Loss):
    """The deviance as 2 Σ [k log(y/p) + n (p − y)]. The added terms sum to zero, and make each term positive."""

    def __init__(self, counts: Tensor, shots: Tensor | None = None) -> None:
        self.counts = counts
        self.shots = _shots(counts, shots)
        # If records are missing, the added terms would not sum to zero, and are left out.
        self._added = self.shots if shots is None else torch.zeros_like(shots)
        self.frequencies = counts / self.shots
        self._inverse_frequencies = torch.where(counts > 0, self.frequencies, 1).reciprocal()

    def _clipped_ratio(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """p/y, clipped at the floor, and the (negative) part that was clipped off, in units of the floor."""
        ratio = probabilities * self._inverse_frequencies
        clipped = ratio.clamp_min(_FLOOR)
        return clipped, (ratio - clipped) / _FLOOR

    def value(self, probabilities: Tensor) -> Tensor:
        clipped, shortfall = self._clipped_ratio(probabilities)
        logarithm = clipped.log() + shortfall - shortfall.square() / 2
        terms = self._added * (probabilities - self.frequencies) - self.counts * logarithm
        return 2 * terms.sum((-2, -1))

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        clipped, shortfall = self._clipped_ratio(probabilities)
        inverse_probabilities = self._inverse_frequencies / clipped
        slope = 2 * (self._added - self.counts * inverse_probabilities * (1 - shortfall))
        stiffness = 2 * self.counts * inverse_probabilities.square()
        return slope, stiffness

    def steering(self, probabilities: Tensor, stiffness: Tensor) -> Tensor:
        """An outcome that was never seen has the term 2np. If p is the square of an amplitude, as it is for coherent
        leakage, the curvature along that amplitude is that of a stiffness n/p."""
        of_amplitude = self._added / probabilities.clamp_min(_RAREST_STEERED)
        return torch.where(self.counts > 0, stiffness, of_amplitude)


class ExpectedDeviance(Deviance):
    """The stiffness averaged over data sets, so that an outcome never seen still carries information.

    Records that were never seen have no row. So each row stands for as many as its chance to be seen leaves out
    (Horvitz and Thompson), and only a row that was sure to be seen can resolve its outcomes to half a count.
    """

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        slope, _ = super().derivatives(probabilities)
        chance_to_be_seen, floored = self._floored(probabilities)
        return slope, 2 * self.shots / (chance_to_be_seen * floored)

    def steering(self, probabilities: Tensor, stiffness: Tensor) -> Tensor:
        return stiffness

    def _floored(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's chance to be seen, and the probabilities, raised to what its shots can tell from zero."""
        of_row = probabilities.clamp_min(0).sum(-1, keepdim=True)
        expected = (self.shots * of_row).clamp_min(_FLOOR)
        is_sure = expected > _SURE_TO_BE_SEEN
        floor = torch.where(is_sure, 0.5 / self.shots, _RAREST_OUTCOME * expected / self.shots)
        chance_to_be_seen = torch.where(self._added > 0, 1, -torch.expm1(-expected))
        return chance_to_be_seen, torch.maximum(probabilities, torch.where(self._added > 0, 0.5 / self.shots, floor))


class Pearson(ExpectedDeviance):
    """The derivatives of Σ n (p − y)²/p with the denominator held: the deviance without its pull towards p ≥ 0.

    Probabilities sum to 1, so a constant can be taken off the slope. With 2n taken off, a cell with no count and no
    floor has no slope, and so the records that were never seen need no row.
    """

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        chance_to_be_seen, floored = self._floored(probabilities)
        unresolved = self.shots * (1 - probabilities / floored) / chance_to_be_seen
        slope = 2 * (self._added - self.counts / floored - unresolved)
        return slope, 2 * self.shots / (chance_to_be_seen * floored)
