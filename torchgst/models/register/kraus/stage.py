"""One stage of a fit of Kraus gates: cheap steps get close, and thorough ones confirm the optimum."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.losses import Deviance
from torchgst.fitting.objective import NewtonSettings, Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree import frozen
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import STIFF_LENGTH
from torchgst.models.register.kraus.objective import KrausExpansion, KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.optim.newton import DENSE_LIMIT
from torchgst.quantum.factors import Factors, Movable

# The benchmark's fits need at most 20 steps. One that needs more is converging slowly, and thorough steps take over.
_CHEAP_STEPS = 25
# Lanczos vectors per step. Ten give most of a step's gain far from the optimum, and need no test on the host.
_CHEAP_KRYLOV_SIZE = 10
# Near it, the bending of the Kraus map limits a step, and with eight a fit takes no more of them.
_FROZEN_KRYLOV_SIZE = 8
_THOROUGH_KRYLOV_SIZE = 40
# With a Cholesky preconditioner, 3 suffice far from the optimum. The final stage needs 8: shorter steps would meet
# the stopping rule before the optimum is reached.
_PRECONDITIONED_KRYLOV_SIZE = 3
_FINAL_PRECONDITIONED_KRYLOV_SIZE = 8
# The largest curvature lies about a hundred times below its bound. Its rounding must stay below the damping of the
# last steps, which is some hundreds.
_STIFFEST_IN_SINGLE = 5e11


def curvature_precision(session: Session, likelihood: TreeLikelihood, n_parameters: int) -> torch.dtype:
    """Single precision gains nothing on a Hessian small enough to diagonalise, and fails on a very stiff one."""
    if session.options.precision == "double" or n_parameters <= DENSE_LIMIT:
        return torch.float64
    is_stiff = int(likelihood.lengths.max()) >= STIFF_LENGTH
    if is_stiff and float(likelihood.curvature_bound().max()) > _STIFFEST_IN_SINGLE:
        return torch.float64
    return torch.float32


class KrausStage(StageObjective[Factors]):
    """A stage's prior is a `Prior` on the transfer matrices."""

    def __init__(
        self, session: Session, likelihood: TreeLikelihood, start: Factors, movable: Movable, stage: Stage
    ) -> None:
        n_models = len(start.state)
        self.stage = stage
        self.group = session.group if stage.shared else ALONE
        self.parametrisation = KrausParametrisation(start, movable)
        self.parameters = self.parametrisation.parameters()
        self.n_parameters = self.parametrisation.dimension
        self.curvature_bound = likelihood.curvature_bound()
        self.loss = likelihood.loss(stage.loss, start.dim, session.memory, self.group, stage.prior, n_models)
        precision = curvature_precision(session, likelihood, self.n_parameters)
        self.objective = KrausObjective(self.loss, self.parametrisation, precision)
        self.is_batch = n_models > 1

        transfer = to_transfer(start)
        self.is_stiff = self.loss.is_stiff or (stage.prior is not None and stage.prior.metric is not None)
        # A warm-up on short circuits takes too few steps to pay for the matrix.
        wants_matrix = self.is_stiff or (stage.confirm and frozen.saves_time(likelihood, transfer.n_entries))
        if wants_matrix and n_models == 1 and frozen.is_worthwhile(transfer, session.memory):
            self.freezes_curvature = True
            self.frozen = frozen.FrozenCurvature(likelihood, stage.loss, transfer, session.memory, self.group)

    def expand(self, points: Sequence[Tensor]) -> KrausExpansion:
        return self.objective.expand(points)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return self.objective.values(candidates)

    def point(self) -> Factors:
        return self.parametrisation.factors(self.parameters).map(Tensor.clone)

    def deviance(self, loss: Tensor) -> Tensor:
        if self.stage.loss is Deviance and self.stage.prior is None:
            return loss
        return self.loss.deviance(self.parametrisation(*self.parameters))

    def prepare_step(self, state: Iterate[Factors]) -> NewtonSettings:
        confirms = bool((state.small_steps == 1).any())
        is_thorough = confirms or bool((state.steps > _CHEAP_STEPS).any())
        # Where the matrix stands in for many circuits, an exact step takes as long as ten others.
        trusts_matrix = self.freezes_curvature and not self.is_stiff
        self.objective.exact_hessian = self.stage.confirm and (confirms if trusts_matrix else is_thorough)
        self.loss.steers = not self.objective.exact_hessian and not trusts_matrix
        if is_thorough:
            size = _THOROUGH_KRYLOV_SIZE
        elif not self.freezes_curvature:
            size = _CHEAP_KRYLOV_SIZE
        elif trusts_matrix:
            size = _FROZEN_KRYLOV_SIZE
        elif self.stage.confirm:
            size = _FINAL_PRECONDITIONED_KRYLOV_SIZE
        else:
            size = _PRECONDITIONED_KRYLOV_SIZE
        # A dense exact Hessian takes a pass for each coordinate, which only one model on short circuits can afford.
        is_iterative = (self.loss.is_stiff and self.stage.shared) or (self.is_batch and self.objective.exact_hessian)
        return NewtonSettings("krylov" if is_iterative else "auto", size)

    def freeze(self, anchor: Factors) -> Tensor:
        transfer = to_transfer(anchor)
        self.objective.frozen = self.frozen.at(transfer, self.objective.curvature_dtype)
        return self.loss.deviance(transfer)

    def is_stale(self, anchor: Iterate[Factors], state: Iterate[Factors]) -> bool:
        return bool(frozen.is_stale(anchor.deviance, state.deviance, state.failed_steps, self.n_parameters))

    def watched(self, point: Factors) -> tuple[dict[str, Tensor], Factors]:
        return {}, point.take(0)
