"""The deviance of a gate set x that a few more numbers a enlarge, at S times:

    f(x, a) = Σ_s deviance(W(x, θ_s), counts_s),   θ_s = Φ_s a

W gives the transfer matrices of the larger model, and the design Φ says how its K values θ depend on the time. The
gradient is exact. The Gauss-Newton matrix is built for a few groups of times with similar θ, each taken as one time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.data.circuits import Circuits
from torchgst.fitting.curvature.base import Factorised
from torchgst.fitting.curvature.dense import DenseCurvature
from torchgst.fitting.curvature.low_rank import LowRankCurvature, has_few_rows
from torchgst.fitting.losses import Deviance, ExpectedDeviance
from torchgst.fitting.tree.expansion import from_real
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion, TransferLoss
from torchgst.geometry.batched import identity_like
from torchgst.geometry.blocks import add_blocks, times_blocks
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.tangent import KrausCoordinates
from torchgst.quantum.factors import Factors, Movable, Transfer

# The information, per entry of a transfer matrix, below which a direction counts as gauge. As in `errors.count`.
_FLOOR = 0.02
# Counts by time are few, and a drifting rate can take a probability to zero, where the likelihood is far from
# quadratic. So this is added to every frequency and probability. It costs little power beside usual readout errors.
CUSHION = 0.005


class Enlargement(Protocol):
    circuits: Circuits  # over the larger model's own gates
    dim: int  # its states have at most dim² numbers

    def __call__(self, static: Transfer, values: Tensor) -> Transfer:
        """W with the leading dimensions (..., S), from a gate set (..., 1) and values (..., S, K)."""

    def pull_back(self, static: Transfer, values: Tensor, gradients: Transfer) -> tuple[Transfer, Tensor]:
        """From gradients (S, R) by W to those by the gate set (S, R) and by the values (S, R, K)."""

    def bending(self, values: Tensor, gradient: Tensor) -> Tensor:
        """The curvature (S, K) that W's own second derivative adds to each value, if it matters."""


class _Cushioned(Deviance):
    """Below zero, which a rate that drifts too far can reach, it continues as a parabola."""

    def __init__(self, counts: Tensor, shots: Tensor | None = None) -> None:
        assert shots is not None
        super().__init__(counts + CUSHION * shots, shots)

    def value(self, probabilities: Tensor) -> Tensor:
        value = super().value(probabilities.clamp_min(0) + CUSHION)
        below = probabilities.clamp_max(0)
        return value + (below * (self.shots * below - 2 * self.counts)).sum((-2, -1)) / CUSHION

    def derivatives(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """With the stiffness that is expected."""
        cushioned = probabilities.clamp_min(0) + CUSHION
        stiffness = 2 * self.shots / cushioned
        return stiffness * probabilities.clamp_max(0) - 2 * self.counts / cushioned, stiffness


class Efficient(NamedTuple):
    """The deviance to second order in a, with the gate set following at its optimum."""

    gradient: Tensor  # (A,)
    hessian: Tensor  # (A, A)

    def covariance(self) -> Tensor:
        return 2 * torch.linalg.pinv(self.hessian, hermitian=True)


class _GaussNewton(NamedTuple):
    """Of B groups of times, in p coordinates and K values."""

    of_gates: Tensor  # the matrix (p, p) of all groups together, or rows (k, p) that have it as their Gram matrix
    is_rows: bool
    with_values: Tensor  # (B, p + K, K): each group's last columns

    def times(self, rows: Tensor) -> Tensor:
        return rows @ self.of_gates.mT @ self.of_gates if self.is_rows else rows @ self.of_gates

    def factorised(self, blocks: list[Tensor]) -> Factorised:
        """`of_gates` with these blocks added."""
        if self.is_rows:
            return LowRankCurvature(self.of_gates, blocks)
        matrix = add_blocks(self.of_gates.clone()[None], blocks)[0]
        matrix.diagonal().add_(1e-13 * matrix.diagonal().max())
        return DenseCurvature(matrix)


class EnlargedObjective:
    """Its parameters are the Stiefel points of `factors`, a batch of one, followed by a (1, A)."""

    def __init__(
        self,
        likelihood: TreeLikelihood,
        enlargement: Enlargement,
        factors: Factors,
        movable: Movable,
        memory: int,
        design: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """`design` (S, K, A) is by default the identity, and `groups` (S,) numbers each time's group from 0."""
        self.enlargement = enlargement
        self.parametrisation = KrausParametrisation(factors, movable)
        self.design = design
        self.groups = torch.zeros(1, dtype=torch.long, device=likelihood.counts.device) if groups is None else groups
        self.likelihood = likelihood
        self.memory = memory
        self.loss = self._loss_of(likelihood.counts, likelihood.record_shots)

    def _loss_of(self, counts: Tensor, shots: Tensor | None) -> TransferLoss:
        loss = ExpectedDeviance if self.design is None else _Cushioned
        circuits, dim = self.enlargement.circuits, self.enlargement.dim
        return TransferLoss(circuits, counts, loss, dim=dim, n_models=len(counts), memory=self.memory, shots=shots)

    @cached_property
    def membership(self) -> Tensor:
        """(B, S): 1 where a time belongs to a group."""
        return torch.nn.functional.one_hot(self.groups).mT.to(self.likelihood.counts)

    @cached_property
    def shares(self) -> Tensor:
        """(B, S): each time's share of its group's shots."""
        shots = self.membership * self.likelihood.shots.sum((1, 2))
        return shots / shots.sum(1, keepdim=True)

    @cached_property
    def grouped_loss(self) -> TransferLoss:
        counts, shots = self.likelihood.counts, self.likelihood.record_shots
        by_group = None if shots is None else torch.tensordot(self.membership, shots, 1)
        return self._loss_of(torch.tensordot(self.membership, counts, 1), by_group)

    def values_at(self, coefficients: Tensor) -> Tensor:
        """θ (..., S, K) from a (..., 1, A)."""
        if self.design is None:
            return coefficients
        return torch.einsum("ska,...a->...sk", self.design, coefficients[..., 0, :])

    def transfer(self, points: Sequence[Tensor]) -> Transfer:
        return self.enlargement(self.parametrisation(*points[:-1]), self.values_at(points[-1]))

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        transfer = self.transfer(candidates)
        # One candidate at a time: S models are a large enough batch, and need only one plan.
        return torch.stack([self.loss.values(one).sum(1)[0] for one in transfer.split(1, 0)])[:, None]

    def probabilities(self, points: Sequence[Tensor]) -> Tensor:
        """(S, N, m)."""
        transfer, result = self.transfer(points), torch.empty_like(self.likelihood.counts)
        for chunk in self.loss.chunks:
            result[:, chunk.indices] = chunk.probabilities(transfer)
        return result

    def expand(self, points: Sequence[Tensor]) -> EnlargedExpansion:
        return EnlargedExpansion(self, [point.detach() for point in points])


class EnlargedExpansion:
    """Its vectors hold the p coordinates of `TangentSpace.basis`, followed by a."""

    def __init__(self, objective: EnlargedObjective, points: Sequence[Tensor]) -> None:
        self.objective = objective
        self.points = points
        free, enlargement = objective.parametrisation, objective.enlargement
        self.static = free(*points[:-1])
        self.values = objective.values_at(points[-1])
        self.whole = whole = TransferExpansion(objective.loss, enlargement(self.static, self.values), self.values.dtype)
        by_static, by_value = enlargement.pull_back(self.static, self.values, whole.gradient.map(lambda x: x[:, None]))
        by_static = by_static.map(lambda part: part.sum(0))

        self.coordinates = KrausCoordinates(free, points[:-1], by_static)

        self.value = whole.value.sum()[None]
        self.value_gradient = by_value[:, 0]  # (S, K)
        by_coefficient = self._by_coefficient(self.value_gradient)
        self.gradient = torch.cat([self._pulled(by_static)[0, 0], by_coefficient])[None]
        self.dimension = self.gradient.shape[1]

    def _pulled(self, gradients: Transfer) -> Tensor:
        """Rows (1, R, p). All times share one gate set."""
        return self.coordinates.pulled(gradients.map(lambda part: part[None]))

    def _by_coefficient(self, by_value: Tensor) -> Tensor:
        """Σ_s Φ_sᵀ times (S, ..., K)."""
        design = self.objective.design
        return by_value[0] if design is None else torch.einsum("s...k,ska->...a", by_value, design)

    @cached_property
    def _by_group(self) -> _GaussNewton:
        objective, p = self.objective, self.objective.parametrisation.dimension
        values = objective.shares @ self.values

        def in_coordinates(slab: Transfer) -> Tensor:
            rows = slab.map(lambda part: part.flatten(1, 2))
            by_static, by_value = objective.enlargement.pull_back(self.static, values, rows)
            return torch.cat([self._pulled(by_static).view(*by_value.shape[:2], -1), by_value], -1)

        is_low_rank = has_few_rows(len(values) * objective.likelihood.counts[0].numel(), p)
        grouped = self.whole
        if len(values) < len(self.values) or is_low_rank:
            # Rows in single precision still have a Gram matrix that is positive.
            precision = torch.float32 if is_low_rank else values.dtype
            grouped = TransferExpansion(objective.grouped_loss, objective.enlargement(self.static, values), precision)
        if is_low_rank:
            rows = grouped.rows(in_coordinates).to(values.dtype)
            return _GaussNewton(rows[..., :p].flatten(0, 1), True, rows.mT @ rows[..., p:])
        matrices = grouped.gauss_newton(in_coordinates, p + values.shape[1])
        return _GaussNewton(matrices[:, :p, :p].sum(0), False, matrices[..., p:])

    def value_curvature(self) -> Tensor:
        """(S, K, K): that of the values at each time, with the gate set held."""
        p = self.objective.parametrisation.dimension
        return torch.tensordot(self.objective.shares.mT, self._by_group.with_values[:, p:], 1)

    @cached_property
    def _with_coefficients(self) -> tuple[Tensor, Tensor]:
        """The matrix between the coordinates and a (p, A), and in a (A, A)."""
        objective = self.objective
        mixed = self._by_group.with_values[:, : objective.parametrisation.dimension]
        own = self.value_curvature() + objective.enlargement.bending(self.values, self.value_gradient).diag_embed()
        if objective.design is None:
            return mixed[0], own[0]
        mixed = (mixed @ torch.tensordot(objective.shares, objective.design, 1)).sum(0)
        return mixed, self._by_coefficient((own @ objective.design).mT)

    @cached_property
    def _kraus_curvature(self) -> list[Tensor]:
        return [space.curvature(torch.abs) for space in self.coordinates.spaces]

    def hessian_product(self, vector: Tensor) -> Tensor:
        mixed, own = self._with_coefficients
        coordinates, coefficients = vector.tensor_split([len(mixed)], -1)
        of_gates = self._by_group.times(coordinates) + times_blocks(coordinates[None], self._kraus_curvature)[0]
        return torch.cat([of_gates + coefficients @ mixed.mT, coordinates @ mixed + coefficients @ own], -1)

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """The exact inverse, by eliminating the coordinates."""
        mixed, own = self._with_coefficients
        gates = self._by_group.factorised([block + damping * identity_like(block) for block in self._kraus_curvature])
        following = gates.solve(mixed)
        complement = own - mixed.mT @ following + damping * identity_like(own)

        def solve(vector: Tensor) -> Tensor:
            by_coordinate, by_coefficient = vector.mT.tensor_split([len(mixed)])
            coefficients = torch.linalg.solve_ex(complement, by_coefficient - following.mT @ by_coordinate).result
            return torch.cat([gates.solve(by_coordinate) - following @ coefficients, coefficients]).mT

        return solve

    def gates_curvature(self) -> Factorised:
        """The matrix in the coordinates, with the gauge held."""
        parts = zip(self._kraus_curvature, self.coordinates.spaces, strict=True)
        return self._by_group.factorised([block + _FLOOR * space.metric() for block, space in parts])

    def efficient(self) -> Efficient:
        mixed, own = self._with_coefficients
        return self._with_gates_following(self.gates_curvature(), mixed, Efficient(self.gradient[0, len(mixed) :], own))

    def efficient_along(self, direction: Tensor, gates: Factorised) -> Efficient:
        """For one time and one direction (K,) of the values. It needs one pass, and no matrix of its own."""
        enlargement = self.objective.enlargement
        step = 1e-3 * float(self.values[0, direction != 0].abs().min() / direction.abs().max())
        ahead, behind = (enlargement(self.static, self.values + sign * step * direction).flat() for sign in (1, -1))
        change = self.whole.transfer.like((ahead - behind)[:, None] / (2 * step))
        response = self.whole.gradient_change(change, gauss_newton=True)
        by_static, by_value = enlargement.pull_back(self.static, self.values, response)
        alone = Efficient(self.value_gradient @ direction, by_value @ direction)
        return self._with_gates_following(gates, self._pulled(by_static)[0].mT, alone)

    def _with_gates_following(self, gates: Factorised, mixed: Tensor, alone: Efficient) -> Efficient:
        following = gates.solve(mixed)
        return Efficient(
            alone.gradient - self.gradient[0, : len(mixed)] @ following, alone.hessian - mixed.mT @ following
        )

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        coordinates, coefficients = vectors.tensor_split([self.objective.parametrisation.dimension], -1)
        entries = times_blocks(coordinates, self.coordinates.bases)
        parts = entries.split([2 * point.numel() for point in self.points[:-1]], -1)
        tangents = [*map(from_real, parts, self.points), coefficients]
        return [tangent.transpose(0, 1) for tangent in tangents]
