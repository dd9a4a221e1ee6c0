"""The effective number of parameters of a gate set on a register; `curvature.base` has the equation.

Beside a prior, Λ holds the curvature by which positivity keeps Kraus operators at zero.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torchgst.analysis.linear import Linearisation
from torchgst.fitting.curvature.base import ParameterCount, trace_probes
from torchgst.fitting.curvature.dense import DenseCurvature, relative_rounding
from torchgst.fitting.losses import Deviance, ExpectedDeviance
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.geometry.blocks import block_diagonal
from torchgst.models.register.objective import KrausExpansion, KrausObjective
from torchgst.models.register.parametrisation import KrausParametrisation
from torchgst.models.register.search.starts import FixedParts, prepared
from torchgst.optim.directions import krylov_directions
from torchgst.quantum.factors import Factors, Movable, Ranks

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


class KrausLinearisation(Linearisation):
    """One that may have built F already, and can lend it to the count."""

    is_dense: bool
    precision: torch.dtype

    @abstractmethod
    def information_in(self, expansion: KrausExpansion) -> Tensor:
        """F (p, p) in the expansion's coordinates."""

    def rounding(self) -> float:
        """The information that F cannot tell from none."""
        return 0.0


def faintly_padded(estimate: Factors, ranks: Ranks, movable: Movable) -> Factors:
    """As a batch of one, in which operators that are exactly zero have a definite tangent space."""
    return prepared(estimate.take(None), ranks, 1e-10, seeded(0, "information"), FixedParts(movable, estimate))


def count_parameters(
    session: Session,
    likelihood: TreeLikelihood,
    movable: Movable,
    estimate: Factors,
    prior: Prior | None,
    linear: KrausLinearisation | None = None,
) -> ParameterCount:
    """`prior` is the one under which the estimate was fitted. A `linear` model at the estimate lends its F."""
    point = faintly_padded(estimate, estimate.ranks, movable)
    parametrisation = KrausParametrisation(point.map(session.group.broadcast), movable)
    size = parametrisation.dimension
    linear = linear if linear and linear.is_dense else None
    is_small = size <= _DENSE_LIMIT and likelihood.counts.numel() * estimate.dim**4 * size <= _DENSE_WORK
    is_dense = is_small or linear is not None
    loss = likelihood.loss(
        ExpectedDeviance if is_dense else Deviance, estimate.dim, session.memory, session.group, prior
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
    total.diagonal().add_(1e-14 * total.diagonal().max())
    curvature = DenseCurvature(total, rounding=relative_rounding(total.dtype) / 10)
    probes = trace_probes(size, size if size <= _EXACT_TRACES_UP_TO else _DENSE_PROBES, total)
    return curvature.count_parameters(lambda columns: informed @ columns, probes)


def _sampled_count(expansion: KrausExpansion) -> ParameterCount:
    """The same traces as the means of x·b and x·Fx, with x = H⁻¹b for random gradients b."""
    traces = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        damping = probe.new_full((1, 1), _FLOOR)
        solution = -krylov_directions(expansion, damping, max_size=120, tolerance=0.003).vectors[:, 0]
        traces.append(torch.stack([(solution * probe).sum(), expansion.information_along(solution)[0]]))
    return ParameterCount.of(*torch.stack(traces).mean(0).tolist())
