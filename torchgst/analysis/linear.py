"""The estimate without the pull of positivity, and its covariance, from one linear step.

Near the boundary, shot noise can only add error to a physical gate, so the fit's infidelities are too high. A linear
estimate has no such bias and a Gaussian spread, but with no constraint at all that spread would be enormous. So
positivity enters as a Gaussian prior, of the precision Λ and the centre x₀. In coordinates x around the fit,

    x = H⁻¹(b + Λx₀),   covariance H⁻¹,   H = F + Λ

Here F = JᵀWJ is the Fisher information, b = JᵀW(y − p) the score, and W = n/p. The *sandwich* covariance replaces F
between the two H⁻¹ by the scatter of the circuits' own terms of b, so it holds whatever causes their residuals.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.curvature.base import (
    Curvature,
    Factorised,
    GaussianPrior,
    ParameterCount,
    trace_probes,
)
from torchgst.vectorise import vectorised

# 32 MB. Copying so many takes longer than two more calls of any figure.
_MANY_NUMBERS = 1 << 22


class Linearisation(ABC):
    """The data's response to small changes of one estimate, in P coordinates of the model's choice."""

    score: Tensor
    """b, of shape (P,)."""
    shares_shots = False
    """Whether terms of the likelihood come from the same shots, so that even a good fit needs the sandwich."""

    @abstractmethod
    def prior(self) -> GaussianPrior:
        """What positivity allows."""

    def wide_prior(self) -> GaussianPrior:
        """One that allows large errors of every kind. What the data leave of it is open."""
        return self.prior()

    def shift_of_simpler_model(self, prior: GaussianPrior, shift: Tensor) -> Tensor | None:
        """(1, P), if the data allow a model without some terms that are not linear. `shift` is this model's."""
        return None

    @abstractmethod
    def curvature(self, prior: GaussianPrior) -> Curvature:
        """F + Λ."""

    @abstractmethod
    def signed_scores(self) -> Tensor:
        """Rows (C, P): b, each time with a random sign on every circuit's term."""

    @abstractmethod
    def changes(self, coordinates: Tensor) -> Tensor:
        """From rows (C, P) to changes (C, T) of `Model.channels`."""


class LinearEstimate(NamedTuple):
    """Changes of `Model.channels`. The outer products of each set of deviations sum to a covariance."""

    shift: Tensor  # (1, T)
    deviations: Tensor  # (C, T)
    sandwich: Tensor  # (C′, T), with no rows unless it was asked for

    def averaged_with(self, other_shift: Tensor) -> LinearEstimate:
        """Midway between two models, with half of their difference as a further deviation."""
        half = (other_shift - self.shift) / 2
        sandwich = torch.cat([self.sandwich, half]) if len(self.sandwich) else self.sandwich
        return LinearEstimate(self.shift + half, torch.cat([self.deviations, half]), sandwich)

    @vectorised
    def with_fewest_rows(self) -> LinearEstimate:
        """The same covariances, from no more rows than there are numbers. Those are no longer random draws."""
        return LinearEstimate(*(torch.linalg.qr(rows, "r").R if len(rows) > rows.shape[1] else rows for rows in self))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> LinearEstimate:
        """Through a linear function of rows. Small ones share one call of it, and large ones are spared the copy."""
        if self.deviations.numel() < _MANY_NUMBERS:
            return LinearEstimate(*function(torch.cat(self)).split([len(rows) for rows in self]))
        shift, deviations = function(self.shift), function(self.deviations)
        return LinearEstimate(shift, deviations, function(self.sandwich) if len(self.sandwich) else shift[:0])


def absorbed_by_fit(
    linearisation: Linearisation,
    prior: GaussianPrior,
    curvature: Factorised,
    times_information: Callable[[Tensor], Tensor],
    n_probes: int,
) -> ParameterCount:
    """What a fit has absorbed, found without a count of the constraints that hold it at the boundary.

    A linear fit under the `prior` absorbs a known deviance. It would gain 2bᵀx − xᵀFx over the fit, which has
    therefore absorbed the rest.
    """
    score = linearisation.score
    count = curvature.count_parameters(times_information, trace_probes(len(score), n_probes, score))
    shift = curvature.solve((score + prior.times(prior.centre[None])).mT)
    gain = float(shift[:, 0] @ (2 * score - times_information(shift)[:, 0]))
    return count._replace(absorbed_deviance=count.absorbed_deviance - gain)


def linear_estimate(
    linearisation: Linearisation, prior: GaussianPrior, *, sandwich: bool = False, average: bool = False
) -> LinearEstimate:
    return _linear_estimate(linearisation, prior, linearisation.signed_scores() if sandwich else None, average)


@vectorised
def _linear_estimate(
    linearisation: Linearisation, prior: GaussianPrior, scores: Tensor | None, average: bool
) -> LinearEstimate:
    right_sides = linearisation.score + prior.times(prior.centre[None])
    if scores is not None:
        right_sides = torch.cat([right_sides, _sandwich_noise(scores, prior)])
    solutions, samples = linearisation.curvature(prior).solve_and_sample(right_sides)
    in_coordinates = LinearEstimate(solutions[:1], samples.div_(len(samples) ** 0.5), solutions[1:])
    if average and (other := linearisation.shift_of_simpler_model(prior, solutions[:1])) is not None:
        in_coordinates = in_coordinates.averaged_with(other)
    return in_coordinates.mapped(linearisation.changes)


def _sandwich_noise(scores: Tensor, prior: GaussianPrior) -> Tensor:
    """Rows (C, P) whose outer products sum to the scatter of the `scores`, plus Λ."""
    return (scores + prior.noise(len(scores))) / len(scores) ** 0.5
