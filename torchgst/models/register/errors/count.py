"""The effective number of parameters of a gate set on a register; `curvature.base` has the equation.

Beside a prior, Λ holds the curvature by which positivity keeps Kraus operators at zero.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchgst.analysis.linear import Linearisation
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.curvature.base import ParameterCount, trace_probes
from torchgst.fitting.curvature.dense import DenseCurvature, relative_rounding
from torchgst.fitting.curvature.low_rank import LowRankCurvature, has_few_rows
from torchgst.fitting.losses import Deviance, ExpectedDeviance
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.geometry.blocks import add_blocks
from torchgst.models.register.kraus.objective import KrausExpansion, KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.stage import curvature_precision
from torchgst.models.register.kraus.tangent import KrausCoordinates
from torchgst.models.register.search.starts import FixedParts, prepared
from torchgst.optim.directions import krylov_directions
from torchgst.quantum.factors import Factors, Movable, Ranks, Transfer, parameter_count
from torchgst.vectorise import vectorised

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
    def information_in(self, coordinates: KrausCoordinates) -> Tensor:
        """F (p, p)."""

    def rounding(self) -> Tensor:
        """The information that F cannot tell from none."""
        return self.score.new_zeros(())


@vectorised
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
    group = session.group
    point = faintly_padded(estimate, estimate.ranks, movable).map(group.broadcast)
    size = parameter_count(movable, estimate.n_outcomes, estimate.dim, estimate.ranks)
    is_low_rank = prior is None and has_few_rows(likelihood.counts.numel(), size)
    if linear and linear.is_dense and not is_low_rank:
        transfer = vectorised(to_transfer)(point)
        (gradient,) = likelihood.derivatives(ExpectedDeviance, transfer, session.memory, group)
        if prior is not None:
            gradient = gradient + prior.pull(prior.offset(transfer))
        by_part = transfer.like(gradient.to(linear.precision))
        traces = _dense_traces(point, movable, by_part, prior, group, linear.information_in, linear.rounding())
        return ParameterCount.of(*traces.tolist())

    is_small = size <= _DENSE_LIMIT and likelihood.counts.numel() * estimate.dim**4 * size <= _DENSE_WORK
    is_dense = is_small or is_low_rank
    loss = likelihood.loss(ExpectedDeviance if is_dense else Deviance, estimate.dim, session.memory, group, prior)
    parametrisation = KrausParametrisation(point, movable)
    precision = torch.float64 if is_dense else curvature_precision(session, likelihood, size)
    objective = KrausObjective(loss, parametrisation, precision)
    objective.exact_hessian = False
    expansion = objective.expand(parametrisation.parameters())
    if not is_dense:
        return _sampled_count(expansion)
    of_data = expansion.in_transfer_space
    if is_low_rank:
        blocks = [
            space.curvature(torch.relu) + 2 * _GAUGE_FLOOR * space.metric() for space in expansion.coordinates.spaces
        ]
        rows = of_data.rows(expansion.coordinates.pulled, expansion.coordinates.pairing)
        return LowRankCurvature(rows[0], blocks).count()

    def information_in(coordinates: KrausCoordinates) -> Tensor:
        return of_data.gauss_newton(coordinates.pulled, size, pairing=coordinates.pairing)[0] / 2

    traces = _dense_traces(point, movable, of_data.gradient, prior, group, information_in, of_data.value.new_zeros(()))
    return ParameterCount.of(*traces.tolist())


@vectorised
def _dense_traces(
    point: Factors,
    movable: Movable,
    gradient: Transfer,
    prior: Prior | None,
    group: Group,
    information_in: Callable[[KrausCoordinates], Tensor],
    rounding: Tensor,
) -> Tensor:
    """tr S and tr S², in the precision of the loss's `gradient`."""
    free = KrausParametrisation(point, movable)
    points = [own.to(gradient.state.dtype.to_complex()) for own in free.points(point)]
    coordinates = KrausCoordinates(free, points, gradient, group)
    informed, floor = information_in(coordinates), rounding.clamp_min(_GAUGE_FLOOR)
    blocks = [space.curvature(torch.relu) / 2 + floor * space.metric() for space in coordinates.spaces]
    total = add_blocks(informed.clone()[None], blocks)[0]
    if prior is not None:
        total += coordinates.prior_hessian(prior)[0] / 2
    total.diagonal().add_(1e-14 * total.diagonal().max())
    curvature = DenseCurvature(total, rounding=relative_rounding(total.dtype) / 10)
    probes = trace_probes(len(total), len(total) if len(total) <= _EXACT_TRACES_UP_TO else _DENSE_PROBES, total)
    return curvature.traces(lambda columns: informed @ columns, probes)


def _sampled_count(expansion: KrausExpansion) -> ParameterCount:
    """The same traces as the means of x·b and x·Fx, with x = H⁻¹b for random gradients b."""
    # Negative curvature holds nothing in place, and would leave H with eigenvalues near zero that dominate x.
    expansion.blocks.drop_negative_curvature()
    traces = []
    for probe in expansion.random_gradients(_PROBES).unbind(1):
        expansion.gradient = probe
        damping = probe.new_full((1, 1), _FLOOR, dtype=torch.float64)
        solution = -krylov_directions(expansion, damping, max_size=120, tolerance=0.003).vectors[:, 0]
        traces.append(torch.stack([(solution * probe).sum(), expansion.information_along(solution)[0]]))
    return ParameterCount.of(*torch.stack(traces).mean(0).tolist())
