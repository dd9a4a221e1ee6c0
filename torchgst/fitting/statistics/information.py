"""The effective number of parameters of an estimate.

With the Fisher information F, the curvature Z by which positivity holds Kraus operators at zero, and a prior's Λ,

    effective parameters = tr S,   S = (F + Z + Λ)⁻¹F

So a parameter counts fully if the data determine it, and not at all if it is gauge or held at zero. The fit follows
the noise by the share S, which leaves (1 − S)² of its deviance. So it absorbs tr(2S − S²).
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgst.fitting.loss.blocks import block_diagonal
from torchgst.fitting.loss.kraus import KrausParametrisation
from torchgst.fitting.loss.losses import ExpectedLikelihood, Likelihood
from torchgst.fitting.loss.objective import KrausExpansion, KrausObjective
from torchgst.fitting.loss.transfer_loss import Prior, TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.starts import FixedParts, prepared
from torchgst.fitting.statistics.linear import relative_rounding
from torchgst.geometry import random_signs, seeded
from torchgst.model.factors import Factors, Movable, Ranks
from torchgst.optim.directions import krylov_directions

# Parameters, and multiplications, up to which F is built: two qubits at full rank, and a few seconds.
_DENSE_LIMIT = 1600
_DENSE_WORK = 1e11
# Information below this leaves an entry of a transfer matrix, which lies in [−1, 1], undetermined.
_FLOOR = 1.0
# The sampled count has a standard deviation of √(2p/3), far below the √(2 dof) of the deviance.
_PROBES = 3
# With a dense F, so many probes give the count to about ±2, at a tenth of the cost of the exact traces.
_DENSE_PROBES = 128
_EXACT_TRACES_UP_TO = 400


class ParameterCount(NamedTuple):
    effective: float
    absorbed_deviance: float

    @classmethod
    def of(cls, trace: float, trace_of_square: float) -> ParameterCount:
        return cls(trace, 2 * trace - trace_of_square)


class Lender(Protocol):
    """A linear model at the estimate, which may have built F already."""

    is_dense: bool
    precision: torch.dtype

    def information_in(self, expansion: KrausExpansion) -> Tensor:
        """F (p, p) in the expansion's coordinates."""

    def rounding(self) -> float:
        """The information that F cannot tell from none."""


def faintly_padded(estimate: Factors, ranks: Ranks, movable: Movable) -> Factors:
    """As a batch of one, in which operators that are exactly zero have a definite tangent space."""
    return prepared(estimate.take(None), ranks, 1e-10, seeded(0, "information"), FixedParts(movable, estimate))


def count_parameters(
    session: Session, problem: Problem, estimate: Factors, prior: Prior | None, linear: Lender | None = None
) -> ParameterCount:
    """`prior` is the one under which the estimate was fitted. A `linear` model at the estimate lends its F."""
    point = faintly_padded(estimate, estimate.ranks, problem.movable)
    parametrisation = KrausParametrisation(point.map(session.group.broadcast), problem.movable)
    size = parametrisation.dimension
    linear = linear if linear and linear.is_dense else None
    is_small = size <= _DENSE_LIMIT and problem.counts.numel() * estimate.dim**4 * size <= _DENSE_WORK
    is_dense = is_small or linear is not None
    loss = TransferLoss(
        problem.circuits,
        problem.counts,
        ExpectedLikelihood if is_dense else Likelihood,
        dim=estimate.dim,
        n_models=1,
        memory=session.memory,
        group=session.group,
        prior=prior,
        shots=problem.record_shots,
    )
    objective = KrausObjective(loss, parametrisation, linear.precision if linear else torch.float64)
    objective.exact_hessian = False
    expansion = objective.expand(parametrisation.parameters())
    if not is_dense:
        return _sampled_count(expansion)

    jacobians = [space.jacobian for space in expansion.spaces]
    informed = linear.information_in(expansion) if linear else expansion.gauss_newton(jacobians)[0] / 2
    total = informed + expansion.curvature(torch.relu)[0] / 2
    if prior is not None:
        total += expansion.prior_hessian(jacobians)[0] / 2
    # A hundredth of the floor removes the gauge from the count, and nothing that the data determine.
    floor = 0.01 * _FLOOR
    if linear:
        floor = max(floor, linear.rounding())
    total += floor * block_diagonal([jacobian @ jacobian.mT for jacobian in jacobians])[0]
    total.diagonal().mul_(1 + relative_rounding(total.dtype) / 10).add_(1e-14 * total.diagonal().max())
    return _traces(total, informed)


def _traces(total: Tensor, informed: Tensor) -> ParameterCount:
    """Of S = total⁻¹ informed."""
    if len(total) <= _EXACT_TRACES_UP_TO:
        response = torch.linalg.solve_ex(total, informed).result
        return ParameterCount.of(float(response.trace()), float((response * response.mT).sum()))
    # L⁻¹ F L⁻ᵀ is symmetric, and has the eigenvalues of S.
    factor, failure = torch.linalg.cholesky_ex(total.mT)
    probes = random_signs(len(total), _DENSE_PROBES, generator=seeded(0, "traces")).to(total)
    images = informed @ torch.linalg.solve_triangular(factor.mT, probes, upper=True)
    images = torch.where(failure == 0, torch.linalg.solve_triangular(factor, images, upper=False), torch.nan)
    return ParameterCount.of(float((probes * images).sum(0).mean()), float(images.square().sum(0).mean()))


def _sampled_count(expansion: KrausExpansion) -> ParameterCount:
    """The same traces as the means of x·b and x·Fx, with x = H⁻¹b for random gradients b."""
    traces = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        damping = probe.new_full((1, 1), _FLOOR)
        solution = -krylov_directions(expansion, damping, max_size=120, tolerance=0.003).vectors[:, 0]
        traces.append(torch.stack([(solution * probe).sum(), expansion.information_along(solution)[0]]))
    return ParameterCount.of(*torch.stack(traces).mean(0).tolist())
