"""A `Curvature` from products with F alone, by preconditioned conjugate gradients.

The solution x of Hx = b, for noise b of the covariance H = F + Λ, is a sample of the covariance H⁻¹. All right sides
share their search directions (block CG), which takes two fifths off the number of steps.

Where the prior outweighs the data, H is nearly diagonal. All that converges slowly lies among the few other, *loose*
coordinates, so the preconditioner inverts their block of H. A few steps then do more than sixty with a diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchgst.fitting.curvature.base import N_SAMPLES, Curvature, GaussianPrior
from torchgst.fitting.curvature.dense import DenseCurvature
from torchgst.fitting.runtime.group import Group

# Each sample costs a solve, so there are fewer. They give each standard error to 14%.
N_ITERATIVE_SAMPLES = 24
# The sum of a solution's squared errors, in standard errors, over thousands of directions. Below it, figures were
# within 0.15 of an error of their limits. Watching the figures themselves would not do: they can rest for many steps
# while their errors are far too small.
_CONVERGED = 4.0
_MAX_STEPS = 300
# Far above the rounding of double precision, and below any ratio of curvatures that single precision resolves.
_DEPENDENT = 1e-10


class Block(NamedTuple):
    """F among some of the coordinates. An approximation will do."""

    coordinates: Tensor  # (k,)
    information: Tensor  # (k, k)


@dataclass(frozen=True, kw_only=True)
class MatrixFreeCurvature(Curvature):
    times_information: Callable[[Tensor], Tensor]
    """F applied to rows (V, P)."""
    prior: GaussianPrior
    """A diagonal one."""
    shot_noise: Tensor
    """Random scores (N_ITERATIVE_SAMPLES, P), whose covariance is F."""
    loose: Block
    """F where the data outweigh the prior."""
    group: Group

    def solve_and_sample(self, rows: Tensor, most_samples: int = N_SAMPLES) -> tuple[Tensor, Tensor]:
        noise = self.shot_noise + self.prior.noise(len(self.shot_noise))
        solutions = self._solved(torch.cat([rows, noise[:most_samples]]))
        return solutions[: len(rows)], solutions[len(rows) :]

    def _times(self, rows: Tensor) -> Tensor:
        return self.times_information(rows) + self.prior.times(rows)

    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        diagonal = self.prior.precisions + self.shot_noise.square().mean(0)
        places, information = self.loose
        own_prior = GaussianPrior(self.prior.precisions[places], self.prior.centre[places])
        block = DenseCurvature(own_prior.added_to(information))
        return lambda residuals: (residuals / diagonal).index_copy_(1, places, block.solve(residuals.mT[places]).mT)

    def _squared_errors(self, residuals: Tensor, preconditioned: Tensor) -> Tensor:
        """rᵀH⁻¹r (V,). Outside the block, H may be as small as Λ along some direction, whatever its diagonal is."""
        places = self.loose.coordinates
        errors = (residuals / self.prior.precisions).index_copy_(1, places, preconditioned[:, places])
        return torch.linalg.vecdot(residuals, errors)

    def _solved(self, right_sides: Tensor) -> Tensor:
        """NaN if the iteration does not converge."""
        precondition = self._preconditioner()
        solutions, residuals = torch.zeros_like(right_sides), right_sides
        directions = precondition(residuals)
        for _ in range(_MAX_STEPS):
            directions = normalize(directions, dim=1, eps=1e-300)
            images = self._times(directions)
            # Directions can come to depend on each other, as a solution converges.
            inverse = torch.linalg.pinv((directions @ images.mT).nan_to_num(0), hermitian=True, rtol=_DEPENDENT)
            lengths = residuals @ directions.mT @ inverse
            solutions, residuals = solutions.addmm(lengths, directions), residuals.addmm(lengths, images, alpha=-1)
            preconditioned = precondition(residuals)
            squared_error = self._squared_errors(residuals, preconditioned).max()
            if self.group.agree(squared_error < _CONVERGED):
                return solutions
            if self.group.agree(squared_error.isnan()):
                break
            directions = preconditioned.addmm(preconditioned @ images.mT @ inverse, directions, alpha=-1)
        return torch.full_like(solutions, torch.nan)
