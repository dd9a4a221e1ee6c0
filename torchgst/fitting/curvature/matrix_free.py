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
# With a loose block, rᵀM⁻¹r of a residual is about the sum of its solution's squared errors, in standard errors.
# That sum runs over thousands of directions, and below this one no figure was off by more than 0.05 of its error.
_CONVERGED = 4.0
# The iteration also ends once six steps move the watched figures by less than this share of their spread.
# What is left then changes a standard error by under a tenth.
_SETTLED = 0.25
_STEPS_BETWEEN_TESTS = 3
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
    slow_directions: Tensor
    """A few rows (k, P) that would converge last. The preconditioner solves them exactly, if it has no block."""
    loose: Block | None = None
    watched: Callable[[Tensor], Tensor]
    """From solutions (V, P) to the figures (V, ...) that settle last."""
    group: Group

    def solve_and_sample(self, rows: Tensor, most_samples: int = N_SAMPLES) -> tuple[Tensor, Tensor]:
        noise = self.shot_noise + self.prior.noise(len(self.shot_noise))
        solutions = self._solved(torch.cat([rows, noise[:most_samples]]))
        return solutions[: len(rows)], solutions[len(rows) :]

    def _times(self, rows: Tensor) -> Tensor:
        return self.times_information(rows) + self.prior.times(rows)

    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        diagonal = self.prior.precisions + self.shot_noise.square().mean(0)
        if self.loose is not None:
            places, information = self.loose
            block = DenseCurvature(information + self.prior.precisions[places].to(information).diag())
            return lambda residuals: (residuals / diagonal).index_copy_(1, places, block.solve(residuals.mT[places]).mT)
        slow = self.slow_directions * self.prior.precisions.rsqrt()
        among_slow = torch.linalg.pinv(self._times(slow) @ slow.mT, hermitian=True)
        return lambda residuals: residuals / diagonal + residuals @ slow.mT @ among_slow @ slow

    def _solved(self, right_sides: Tensor) -> Tensor:
        """NaN if the iteration does not settle."""
        precondition = self._preconditioner()
        solutions, residuals = torch.zeros_like(right_sides), right_sides
        directions = precondition(residuals)
        history: list[Tensor | float] = [0.0, 0.0]
        for step in range(1, _MAX_STEPS + 1):
            directions = normalize(directions, dim=1, eps=1e-300)
            images = self._times(directions)
            # Directions can come to depend on each other, as a solution converges.
            inverse = torch.linalg.pinv((directions @ images.mT).nan_to_num(0), hermitian=True, rtol=_DEPENDENT)
            lengths = residuals @ directions.mT @ inverse
            solutions, residuals = solutions.addmm(lengths, directions), residuals.addmm(lengths, images, alpha=-1)
            preconditioned = precondition(residuals)
            squared_errors = torch.linalg.vecdot(residuals, preconditioned)
            if self.loose is not None and self.group.agree(squared_errors.max() < _CONVERGED):
                return solutions
            directions = preconditioned.addmm(preconditioned @ images.mT @ inverse, directions, alpha=-1)

            if step % _STEPS_BETWEEN_TESTS == 0:
                history.append(watched := self.watched(solutions))
                if self.group.agree((watched - history[-3]).norm() <= _SETTLED * watched[1:].norm()):
                    return solutions
        return torch.full_like(solutions, torch.nan)
