"""Many Newton steps for one pass through the circuits. Near an optimum, in the entries t of the transfer matrices,

    f(t) ≈ f(t₀) + gᵀ(t − t₀) + ½ (t − t₀)ᵀ H (t − t₀)

holds far beyond one step: it is positivity that keeps the steps short. So if a pass is dear and H can be
factorised, the optimizer first descends on this quadratic, and the true loss then picks the best point of that path.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.fitting.loss.objective import CHOLESKY_LIMIT, FEW_ENTRIES, KrausObjective
from torchgst.fitting.loss.transfer_loss import TransferExpansion, TransferLoss
from torchgst.fitting.runtime.group import ALONE
from torchgst.model.factors import Transfer
from torchgst.optim import SaddleFreeNewton, StepInfo

# By whether there are few entries. From here on, a step through the circuits takes over five times as long as a
# step on the quadratic.
_DEAR_SWEEP_BYTES = {True: 4 << 20, False: 24 << 20}
# The true loss rarely follows the quadratic for more steps than these.
_LONGEST_PATH = 6
# Steps on the quadratic are cheap, and what they leave undone would take another exact step.
_SHARE_OF_TOLERANCE = 0.2


def is_worthwhile(loss: TransferLoss, like: Transfer) -> bool:
    n_models, n_entries = like.flat().shape
    is_dear = loss.is_stiff and loss.sweep_bytes >= _DEAR_SWEEP_BYTES[n_entries <= FEW_ENTRIES]
    return is_dear and n_models == 1 and n_entries <= CHOLESKY_LIMIT


def long_step(optimizer: SaddleFreeNewton, objective: KrausObjective, tolerance: float) -> StepInfo:
    """Move the optimizer's points, unless no point of the path is better. The diagnostics are those of its start.

    If the objective has a frozen matrix, that is H, and it must be from these very points. An older one would not
    do: the gauge has turned since, and the gradient would lead into its null space.
    """
    points, group = optimizer.param_groups[0]["params"], objective.loss.group
    here = objective.loss.expanded(objective.parametrisation(*points), objective.curvature_dtype)
    gauss_newton = here.curvature_by_entry() if objective.frozen_curvature is None else objective.frozen_curvature
    loss = QuadraticLoss(here, gauss_newton)
    quadratic = KrausObjective(loss, objective.parametrisation, objective.curvature_dtype)
    quadratic.exact_hessian = False
    quadratic.frozen_curvature = loss.hessian.to(objective.curvature_dtype)

    path, steps = [[point.clone() for point in points]], []
    for _ in range(_LONGEST_PATH):
        optimizer.step(quadratic)
        step = optimizer.info
        assert step is not None
        steps.append(step)
        path.append([point.clone() for point in points])
        if group.agree(torch.maximum(step.decrease, step.predicted) < _SHARE_OF_TOLERANCE * tolerance):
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

    def __init__(self, around: TransferExpansion, gauss_newton: Tensor) -> None:
        self.prior, self.group, self.is_stiff = None, ALONE, True
        self.centre = around.transfer.flat()
        self.value = around.value
        self.gradient = around.gradient.flat()
        self.hessian = gauss_newton.to(self.centre.dtype)
        if around.loss.prior is not None:
            units = torch.ones_like(self.centre).diag_embed()
            self.hessian = self.hessian + around.loss.prior.pull(around.transfer.like(units))

    def values(self, candidates: Transfer) -> Tensor:
        offsets = candidates.flat() - self.centre
        return self.value + torch.linalg.vecdot(offsets, self.gradient + offsets @ self.hessian[0] / 2)

    def expanded(self, transfer: Transfer, curvature_dtype: torch.dtype) -> TransferExpansion:
        return _QuadraticExpansion(self, transfer)


class _QuadraticExpansion(TransferExpansion):
    def __init__(self, loss: QuadraticLoss, transfer: Transfer) -> None:
        self.loss, self.transfer = loss, transfer
        self.value = loss.values(transfer)
        self.gradient = transfer.like(loss.gradient + (transfer.flat() - loss.centre) @ loss.hessian[0])
        self._hessian = loss.hessian

    def gradient_change(self, direction: Transfer, *, gauss_newton: bool) -> Transfer:
        flat = direction.flat()
        return direction.like((flat.to(self._hessian.dtype) @ self._hessian).to(flat.dtype))
