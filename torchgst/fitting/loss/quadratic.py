"""Many Newton steps for one pass through the circuits. Near an optimum, in the entries t of the transfer matrices,

    f(t) ≈ f(t₀) + gᵀ(t − t₀) + ½ (t − t₀)ᵀ H (t − t₀)

holds far beyond one step: it is positivity that keeps the steps short. So if a pass is dear and H is small, the
optimizer first descends on this quadratic, and the true loss then picks the best point of that path.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.fitting.loss.objective import FEW_ENTRIES, KrausObjective
from torchgst.fitting.loss.transfer_loss import TransferExpansion, TransferLoss
from torchgst.fitting.runtime.group import ALONE
from torchgst.model.factors import Transfer
from torchgst.optim import SaddleFreeNewton, StepInfo

# From here on, a step through the circuits takes over five times as long as a step on the quadratic.
_DEAR_SWEEP_BYTES = 4 << 20
# The true loss rarely follows the quadratic for more steps than these.
_LONGEST_PATH = 6


def is_worthwhile(loss: TransferLoss, like: Transfer) -> bool:
    n_models, n_entries = like.flat().shape
    return n_models == 1 and n_entries <= FEW_ENTRIES and loss.is_stiff and loss.sweep_bytes >= _DEAR_SWEEP_BYTES


def long_step(optimizer: SaddleFreeNewton, objective: KrausObjective, tolerance: float) -> StepInfo:
    """Move the optimizer's points, unless no point of the path is better. The diagnostics are those of its start."""
    points, group = optimizer.param_groups[0]["params"], objective.loss.group
    here = objective.loss.expanded(objective.parametrisation(*points), objective.curvature_dtype)
    quadratic = KrausObjective(QuadraticLoss(here), objective.parametrisation, objective.curvature_dtype)
    quadratic.exact_hessian = False

    path, steps = [[point.clone() for point in points]], []
    for _ in range(_LONGEST_PATH):
        optimizer.step(quadratic)
        step = optimizer.info
        assert step is not None
        steps.append(step)
        path.append([point.clone() for point in points])
        if group.agree(torch.maximum(step.decrease, step.predicted) < tolerance):
            break

    by_point = [torch.stack(visited) for visited in zip(*path, strict=True)]
    values = objective.values([visited[1:] for visited in by_point])
    lowest, best = torch.cat([here.value[None], values.nan_to_num(torch.inf)]).min(0)
    for point, visited in zip(points, by_point, strict=True):
        point.copy_(visited.index_select(0, best)[0])
    predicted = torch.maximum(steps[0].predicted, here.value - steps[-1].loss)
    return steps[0]._replace(loss=lowest, decrease=here.value - lowest, predicted=predicted)


class QuadraticLoss(TransferLoss):
    """Stands in for the loss of one gate set, its prior included. It has no circuits, and serves only cheap steps."""

    def __init__(self, around: TransferExpansion) -> None:
        self.prior, self.group, self.is_stiff = None, ALONE, True
        self.centre = around.transfer.flat()
        self.value = around.value
        self.gradient = around.gradient.flat()
        # An older matrix would not do: the gauge has turned since, and the gradient would lead into its null space.
        self.hessian = around.curvature_by_entry().to(self.centre.dtype)
        if around.loss.prior is not None:
            units = torch.ones_like(self.centre).diag_embed()
            self.hessian = self.hessian + around.loss.prior.pull(around.transfer.like(units))

    def values(self, candidates: Transfer) -> Tensor:
        offsets = candidates.flat() - self.centre
        return self.value + torch.linalg.vecdot(offsets, self.gradient + offsets @ self.hessian[0] / 2)

    def expanded(self, transfer: Transfer, curvature_dtype: torch.dtype) -> TransferExpansion:
        return _QuadraticExpansion(self, transfer, curvature_dtype)


class _QuadraticExpansion(TransferExpansion):
    def __init__(self, loss: QuadraticLoss, transfer: Transfer, curvature_dtype: torch.dtype) -> None:
        self.loss, self.transfer = loss, transfer
        self.value = loss.values(transfer)
        self.gradient = transfer.like(loss.gradient + (transfer.flat() - loss.centre) @ loss.hessian[0])
        self._hessian = loss.hessian.to(curvature_dtype)

    def curvature_by_entry(self) -> Tensor:
        return self._hessian
