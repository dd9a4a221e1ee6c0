"""When a run of Newton steps may stop, and when it may call that convergence.

A step that gains little proves nothing by itself: it may have been rejected, or held back by its damping, or
computed from a broken Hessian. So the gradient g must agree. If no curvature exceeds λ, a step along −g gains

    at least ‖g‖² / 2λ

and that gain must be below the tolerance too.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.problem import Problem
from torchgst.optim import StepInfo


def curvature_bound(problem: Problem) -> Tensor:
    """A λ of shape (S or 1,) that needs no Hessian.

    Moving every isometry by ε moves the purified state of a circuit of length l by at most (l + 2)ε, so its
    Fisher information is at most 4(l + 2)² per shot. The deviance has twice that curvature, and least squares
    at most m/2 times more.
    """
    lengths = torch.from_numpy(problem.circuits.lengths).to(problem.counts)
    n_outcomes = problem.counts.shape[-1]
    return 4 * n_outcomes * problem.shots[..., 0] @ (lengths + 2).square()


class StoppingRule(NamedTuple):
    tolerance: float
    relative_tolerance: float  # a warm-up may stop while each step still gains this share of the loss
    curvature_bound: Tensor  # (S or 1,)

    def is_small(self, step: StepInfo, follows_failure: Tensor) -> Tensor:
        """Whether each of S steps shows that little is left to gain. Any NaN makes the answer no."""
        threshold = self.tolerance + self.relative_tolerance * step.loss
        # A rejected step gains nothing, so the predicted gain must be small too.
        gains_little = torch.maximum(step.decrease, step.predicted) < threshold
        gradient_squared = step.gradient_norm.square()
        gradient_allows_it = gradient_squared < 2 * self.curvature_bound * threshold

        # Rejections raise the damping until any step looks small. Then only the gradient can tell.
        is_rejected_again = (step.decrease <= 0) & follows_failure
        is_held_back = is_rejected_again | (step.damping > step.max_curvature)
        gradient_is_small = gradient_squared <= 2 * step.max_curvature.clamp_min(0) * threshold
        return gains_little & gradient_allows_it & (gradient_is_small | ~is_held_back)
