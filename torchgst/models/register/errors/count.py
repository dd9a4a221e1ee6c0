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
from torchgst.fitting.curvature.low_rank import LowRankCurvature, has_few_rows
from torchgst.fitting.losses import Deviance, ExpectedDeviance
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.geometry.blocks import add_blocks
from torchgst.models.register.objective import KrausExpansion, KrausObjective
from torchgst.models.register.parametrisation import KrausParametrisation
from torchgst.models.register.search.starts import FixedParts, prepared
from torchgst.models.register.stage import curvature_precision
from torchgst.optim.directions import krylov_directions
from torchgst.quantum.factors import Factors, Movable, Ranks

# Parameters, and multiplications, up to which F is built: two qubits at full rank, and a few seconds.
_DENSE_LIMIT = 1600
_DENSE_WORK = 1e11
# Information below this leaves an entry of a transfer matrix, which lies in [−1, 1], undetermined.
_FLOOR = 1.0
# A hundredth of that removes the gauge from the count, and nothing that the data determine.
_GAUGE_FLOOR = 0.01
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
    is_low_rank = prior is None and has_few_rows(likelihood.counts.numel(), size)
    is_dense = is_small or is_low_rank or linear is not None
    loss = likelihood.loss(
        ExpectedDeviance if is_dense else Deviance, estimate.dim, session.memory, session.group, prior
    )
    precision = torch.float64
    if linear and not is_low_rank:
        precision = linear.precision
    elif not is_dense:
        precision = curvature_precision(session, likelihood, size)
    objective = KrausObjective(loss, parametrisation, precision)
    objective.exact_hessian = False
    expansion = objective.expand(parametrisation.parameters())
    if not is_dense:
        return _sampled_count(expansion)
    if is_low_rank:
        blocks = [
            space.curvature(torch.relu) + 2 * _GAUGE_FLOOR * space.metric() for space in expansion.coordinates.spaces
        ]
        return LowRankCurvature(expansion.in_transfer_space.rows(expansion.coordinates.pulled)[0], blocks).count()

    informed = linear.information_in(expansion) if linear else expansion.gauss_newton()[0] / 2
    spaces = expansion.coordinates.spaces
    total = add_blocks(informed.clone()[None], [space.curvature(torch.relu) / 2 for space in spaces])[0]
    if prior is not None:
        total += expansion.prior_hessian()[0] / 2
    floor = _GAUGE_FLOOR
    if linear:
        floor = max(floor, linear.rounding())
    add_blocks(total[None], [floor * space.metric() for space in spaces])
    total.diagonal().add_(1e-14 * total.diagonal().max())
    curvature = DenseCurvature(total, rounding=relative_rounding(total.dtype) / 10)
    probes = trace_probes(size, size if size <= _EXACT_TRACES_UP_TO else _DENSE_PROBES, total)
    return curvature.count_parameters(lambda columns: informed @ columns, probes)


def _sampled_count(expansion: KrausExpansion) -> ParameterCount:
    """The same traces as the means of x·b and x·Fx, with x = H⁻¹b for random gradients b."""
    traces = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        damping = probe.new_full((1, 1), _FLOOR, dtype=torch.float64)
        solution = -krylov_directions(expansion, damping, max_size=120, tolerance=0.003).vectors[:, 0]
        traces.append(torch.stack([(solution * probe).sum(), expansion.information_along(solution)[0]]))
    return ParameterCount.of(*torch.stack(traces).mean(0).tolist())
