"""What the data determine about an estimate: the effective number of parameters, and their covariance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_pauli
from torchgst.fitting.loss.expansion import Expansion, block_diagonal
from torchgst.fitting.loss.kraus import FreeFactors
from torchgst.fitting.loss.losses import Likelihood
from torchgst.fitting.loss.objective import GSTObjective
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.stages import Problem
from torchgst.fitting.starts import prepared
from torchgst.geometry import seeded
from torchgst.model.factors import Factors, Transfer
from torchgst.optim.directions import krylov_directions

_DENSE_LIMIT, _DENSE_WORK = 1600, 1e11
# Information below this leaves an entry of a transfer matrix, which lies in [−1, 1], undetermined.
_FLOOR = 1.0
_MAX_DEVIATIONS = 200
_PROBES = 3


class ExpectedLikelihood(Likelihood):
    """Curvature averaged over data sets, so that an outcome never seen still carries information."""

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        slope, _ = super().derivatives(probabilities)
        return slope, 2 * self.shots / torch.maximum(probabilities, 0.5 / self.shots)


class Information(NamedTuple):
    effective_parameters: float
    identified: int | None  # the rank of the Fisher information, if it was computed
    deviations: Transfer | None  # (C, ...): the sum of their outer products is the covariance


def information(session: Session, problem: Problem, factors: Factors, *, covariance: bool) -> Information:
    """A parameter counts fully if the data determine it, and not at all if it is gauge or if positivity
    holds it at zero: the count is tr F(F + Z)⁻¹, for the information F and the constraints' curvature Z.
    """
    # The faint padding gives operators that are exactly zero a definite tangent space.
    start = prepared(factors.take(None), factors.ranks, 1e-10, seeded(0, "information"), factors, problem.movable)
    free = FreeFactors(start, problem.movable)
    dense = free.dimension <= _DENSE_LIMIT and problem.counts.numel() * factors.dim**4 * free.dimension <= _DENSE_WORK
    loss = ExpectedLikelihood if dense else Likelihood
    objective = GSTObjective(problem.circuits, problem.counts, free, loss, memory=session.memory, group=session.group)
    expansion = objective.expand(free.parameters())
    if not dense:
        return Information(_sampled_count(expansion), None, None)

    # Orthonormal directions in transfer space keep faint Kraus operators from looking undetermined.
    scales = []
    for space in expansion.spaces:
        directions, scale = torch.linalg.qr(space.jacobian.mT)
        space.jacobian = directions.mT.contiguous()
        scales.append(scale)
    scale, fisher = block_diagonal(scales)[0], expansion.gauss_newton()[0] / 2
    informed = scale.mT @ fisher @ scale
    total = informed + expansion.curvature(torch.relu)[0] / 2 + 0.01 * _FLOOR * scale.mT @ scale
    total.diagonal().add_(1e-14 * total.diagonal().max())
    effective = float(torch.linalg.solve_ex(total, informed).result.trace())
    if not covariance:
        return Information(effective, None, None)

    values, axes = torch.linalg.eigh(fisher)
    floor = (1e-14 * values[-1]).clamp_min(_FLOOR)
    columns = (axes * torch.maximum(values, floor).rsqrt()).mT
    if len(columns) > _MAX_DEVIATIONS:  # random signs keep the covariance, to 5% in each standard error
        signs = torch.randint(2, (_MAX_DEVIATIONS, len(columns)), generator=seeded(0, "signs"), device="cpu")
        columns = (2 * signs.to(columns) - 1) @ columns / _MAX_DEVIATIONS**0.5
    deviations = expansion.basis_directions().map(lambda part: torch.tensordot(columns, part[0], 1))
    return Information(effective, int((values > floor).sum()), to_pauli(deviations))


def _sampled_count(expansion: Expansion) -> float:
    """The same trace as the mean of bᵀH⁻¹b over random gradients b, from Hessian-vector products."""
    gains = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        direction = krylov_directions(expansion, probe.new_full((1, 1), _FLOOR), 120, 0.003).vectors[:, 0]
        gains.append(-float((direction * probe).sum()))
    return sum(gains) / len(gains)
