"""What the data determine about an estimate: the effective number of parameters, and their covariance.

With the Fisher information F, and the curvature Z by which positivity holds Kraus operators at zero,

    effective parameters = tr F(F + Z)⁻¹,      covariance = F⁻¹

So a parameter counts fully if the data determine it, and not at all if it is gauge or held at zero.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_pauli
from torchgst.fitting.loss.blocks import block_diagonal
from torchgst.fitting.loss.kraus import KrausParametrisation
from torchgst.fitting.loss.losses import ExpectedLikelihood, Likelihood
from torchgst.fitting.loss.objective import KrausExpansion, KrausObjective
from torchgst.fitting.loss.transfer_loss import TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.starts import FixedParts, prepared
from torchgst.geometry import seeded
from torchgst.geometry.batched import eigh, qr
from torchgst.model.factors import Factors, Transfer
from torchgst.optim.directions import krylov_directions

# Parameters, and multiplications, up to which F is built: two qubits at full rank, and a few seconds.
_DENSE_LIMIT = 1600
_DENSE_WORK = 1e11
# Information below this leaves an entry of a transfer matrix, which lies in [−1, 1], undetermined.
_FLOOR = 1.0
# Random combinations of this many keep each standard error to 5%.
_MAX_DEVIATIONS = 200
# The sampled count has a standard deviation of √(2p/3), far below the √(2 dof) of the deviance.
_PROBES = 3


class Information(NamedTuple):
    effective_parameters: float
    # Of shape (C, ...) in the Pauli basis: the sum of their outer products is the covariance.
    deviations: Transfer | None


def information(
    session: Session, problem: Problem, estimate: Factors, *, covariance: bool, prior_weight: float
) -> Information:
    """`prior_weight` is that of a prior which held the estimate, or else 0."""
    # The faint padding gives operators that are exactly zero a definite tangent space.
    fixed = FixedParts(problem.movable, estimate)
    point = prepared(estimate.take(None), estimate.ranks, 1e-10, seeded(0, "information"), fixed)
    parametrisation = KrausParametrisation(point.map(session.group.broadcast), problem.movable)
    size = parametrisation.dimension
    is_dense = size <= _DENSE_LIMIT and problem.counts.numel() * estimate.dim**4 * size <= _DENSE_WORK
    loss = TransferLoss(
        problem.circuits,
        problem.counts,
        ExpectedLikelihood if is_dense else Likelihood,
        dim=estimate.dim,
        n_models=1,
        memory=session.memory,
        group=session.group,
    )
    objective = KrausObjective(loss, parametrisation)
    objective.exact_hessian = False
    expansion = objective.expand(parametrisation.parameters())
    if not is_dense:
        return Information(_sampled_count(expansion), None)

    # Orthonormal directions in transfer space keep faint Kraus operators from looking undetermined.
    frames, scales = zip(*(qr(space.jacobian.mT) for space in expansion.spaces), strict=True)
    directions = [frame.mT.contiguous() for frame in frames]
    fisher = expansion.gauss_newton(directions)[0] / 2
    holding = expansion.curvature(torch.relu)[0] / 2
    # A hundredth of the floor removes the gauge from the count, and nothing that the data determine.
    count = _dense_count(fisher, holding, block_diagonal(list(scales))[0], 0.01 * _FLOOR + prior_weight)
    if not covariance:
        return Information(count, None)
    combinations = _square_root_of_inverse(fisher, max(_FLOOR, prior_weight))
    deviations = expansion.directions(directions).map(lambda part: torch.tensordot(combinations, part[0], 1))
    return Information(count, to_pauli(deviations))


def _dense_count(fisher: Tensor, holding: Tensor, scale: Tensor, ridge: float) -> float:
    """`scale` (p, p) takes Kraus coordinates, in which `holding` is given, to those of `fisher`."""
    informed = scale.mT @ fisher @ scale
    total = informed + holding + ridge * scale.mT @ scale
    total.diagonal().add_(1e-14 * total.diagonal().max())
    return float(torch.linalg.solve_ex(total, informed).result.trace())


def _square_root_of_inverse(fisher: Tensor, floor: float) -> Tensor:
    """Rows (C, p) whose outer products sum to F⁻¹, with the eigenvalues of F raised to `floor`."""
    values, axes = eigh(fisher)
    rounding = 1e-14 * values[-1]
    rows = (axes * torch.maximum(values, rounding.clamp_min(floor)).rsqrt()).mT
    if len(rows) <= _MAX_DEVIATIONS:
        return rows
    coins = torch.randint(2, (_MAX_DEVIATIONS, len(rows)), generator=seeded(0, "signs"), device="cpu")
    return (2 * coins.to(rows) - 1) @ rows / _MAX_DEVIATIONS**0.5


def _sampled_count(expansion: KrausExpansion) -> float:
    """The same trace as the mean of bᵀH⁻¹b over random gradients b, from Hessian-vector products."""
    gains = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        damping = probe.new_full((1, 1), _FLOOR)
        solution = -krylov_directions(expansion, damping, max_size=120, tolerance=0.003).vectors[:, 0]
        gains.append(float((solution * probe).sum()))
    return sum(gains) / len(gains)
