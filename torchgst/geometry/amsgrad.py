"""Let geoopt's `RiemannianAdam(amsgrad=True)` train complex Stiefel points.

It gives its second moments the parameter's dtype, and then cannot take their running maximum, because complex
numbers have no order. A manifold has no say in that, so a hook creates real moments before the first step.
It leaves every other optimizer and parameter alone.
"""

from __future__ import annotations

from typing import Any

import geoopt
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torchgst.geometry.stiefel import ComplexStiefel


def _create_real_moments(optimizer: torch.optim.Optimizer, arguments: Any, keywords: Any) -> None:
    if not isinstance(optimizer, geoopt.optim.RiemannianAdam):
        return
    points = [point for group in optimizer.param_groups if group["amsgrad"] for point in group["params"]]
    for point in points:
        if isinstance(getattr(point, "manifold", None), ComplexStiefel) and not optimizer.state[point]:
            optimizer.state[point].update(
                step=0,
                exp_avg=torch.zeros_like(point),
                exp_avg_sq=torch.zeros_like(point.real),
                max_exp_avg_sq=torch.zeros_like(point.real),
            )


register_optimizer_step_pre_hook(_create_real_moments)
