"""When a run of Newton steps may stop, and call that convergence.

A step that gains little proves nothing by itself: it may have been rejected, or held back by its damping, or
computed from a broken Hessian. So the gradient g must agree. If no curvature exceeds λ, a step along −g gains

    at least ‖g‖² / 2λ

and that gain must be below the tolerance too.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.optim import StepInfo


def is_small_step(step: StepInfo, tolerance: Tensor, curvature_bound: Tensor, follows_failure: Tensor) -> Tensor:
    """Whether each of S steps shows that little is left to gain. Any NaN makes the answer no.

    `curvature_bound` is a λ that does not rest on the step's Hessian.
    """
    # A rejected step gains nothing, so the predicted gain must be small too.
    gains_little = torch.maximum(step.decrease, step.predicted) < tolerance
    gradient_squared = step.gradient_norm.square()
    gradient_allows_it = gradient_squared < 2 * curvature_bound * tolerance
    # Rejections raise the damping until any step looks small. Then only the gradient can tell.
    is_rejected_again = (step.decrease <= 0) & follows_failure
    is_held_back = is_rejected_again | (step.damping > step.max_curvature)
    gradient_is_small = gradient_squared <= 2 * step.max_curvature.clamp_min(0) * tolerance
    return gains_little & gradient_allows_it & (gradient_is_small | ~is_held_back)
