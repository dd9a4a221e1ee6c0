"""The deviance of a gate set x that a few more numbers a enlarge, at S times:

    f(x, a) = Σ_s deviance(W(x, θ_s), counts_s),   θ_s = Φ_s a

W gives the transfer matrices of the larger model, and the design Φ says how its K values θ depend on the time. The
gradient is exact. The Gauss-Newton matrix is built for a few groups of times with similar θ, each taken as one time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgst.data.circuits import Circuits
from torchgst.fitting.losses import Deviance, ExpectedDeviance
from torchgst.fitting.tree.expansion import from_real
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion, TransferLoss
from torchgst.geometry.blocks import block_diagonal, times_blocks
from torchgst.models.register.kraus_tangent import TangentSpace
from torchgst.models.register.parametrisation import KrausParametrisation
from torchgst.optim import DenseSystem
from torchgst.optim.directions import solve_factorised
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

        parts = zip(free.parts, points, free.restrict(by_static), strict=False)
        self.spaces = [TangentSpace(*part) for part in parts]
        self.jacobians = [space.jacobian for space in self.spaces]
        self.value = whole.value.sum()[None]
        self.value_gradient = by_value[:, 0]  # (S, K)
        by_coefficient = self._by_coefficient(self.value_gradient)
        self.gradient = torch.cat([free.in_coordinates(self.jacobians, by_static)[0, 0], by_coefficient])[None]
        self.dimension = self.gradient.shape[1]

    def _by_coefficient(self, by_value: Tensor) -> Tensor:
        """Σ_s Φ_sᵀ times (S, ..., K)."""
        design = self.objective.design
        return by_value[0] if design is None else torch.einsum("s...k,ska->...a", by_value, design)

    @cached_property
    def by_group(self) -> Tensor:
        """Each group's Gauss-Newton matrix (B, p + K, p + K), in the coordinates and the values."""
        objective, free = self.objective, self.objective.parametrisation
        values = objective.shares @ self.values

        def in_coordinates(slab: Transfer) -> Tensor:
            rows = slab.map(lambda part: part.flatten(1, 2))
            by_static, by_value = objective.enlargement.pull_back(self.static, values, rows)
            by_coordinate = free.in_coordinates(self.jacobians, by_static).view(*by_value.shape[:2], -1)
            return torch.cat([by_coordinate, by_value], -1)

        grouped = self.whole
        if len(values) < len(self.values):
            grouped = TransferExpansion(
                objective.grouped_loss, objective.enlargement(self.static, values), values.dtype
            )
        return grouped.gauss_newton(in_coordinates, free.dimension + values.shape[1])

    def value_curvature(self) -> Tensor:
        """(S, K, K): that of the values at each time, with the gate set held."""
        p = self.objective.parametrisation.dimension
        return torch.tensordot(self.objective.shares.mT, self.by_group[:, p:, p:], 1)

    @cached_property
    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """The matrix in the coordinates (p, p), between them and a (p, A), and in a (A, A)."""
        objective, p = self.objective, self.objective.parametrisation.dimension
        static = self.by_group[:, :p, :p].sum(0) + block_diagonal([s.curvature(torch.abs) for s in self.spaces])[0]
        own = self.value_curvature() + objective.enlargement.bending(self.values, self.value_gradient).diag_embed()
        if objective.design is None:
            return static, self.by_group[0, :p, p:], own[0]
        mixed = (self.by_group[:, :p, p:] @ torch.tensordot(objective.shares, objective.design, 1)).sum(0)
        return static, mixed, self._by_coefficient((own @ objective.design).mT)

    def dense(self) -> DenseSystem:
        static, mixed, own = self._blocks
        hessian = torch.cat([torch.cat([static, mixed], 1), torch.cat([mixed.mT, own], 1)])
        return DenseSystem(hessian[None], self.gradient, lambda coordinates: coordinates, convex=True)

    def gates_factor(self) -> Tensor:
        """The Cholesky factor (p, p) of the matrix in the coordinates, with the gauge held."""
        static = self._blocks[0] + _FLOOR * block_diagonal([each @ each.mT for each in self.jacobians])[0]
        static.diagonal().add_(1e-13 * static.diagonal().max())
        return torch.linalg.cholesky_ex(static).L

    def efficient(self) -> Efficient:
        _, mixed, own = self._blocks
        return self._with_gates_following(self.gates_factor(), mixed, Efficient(self.gradient[0, len(mixed) :], own))

    def efficient_along(self, direction: Tensor, gates_factor: Tensor) -> Efficient:
        """For one time and one direction (K,) of the values. It needs one pass, and no matrix of its own."""
        enlargement, free = self.objective.enlargement, self.objective.parametrisation
        step = 1e-3 * float(self.values[0, direction != 0].abs().min() / direction.abs().max())
        ahead, behind = (enlargement(self.static, self.values + sign * step * direction).flat() for sign in (1, -1))
        change = self.whole.transfer.like((ahead - behind)[:, None] / (2 * step))
        response = self.whole.gradient_change(change, gauss_newton=True)
        by_static, by_value = enlargement.pull_back(self.static, self.values, response)
        alone = Efficient(self.value_gradient @ direction, by_value @ direction)
        return self._with_gates_following(gates_factor, free.in_coordinates(self.jacobians, by_static)[0].mT, alone)

    def _with_gates_following(self, gates_factor: Tensor, mixed: Tensor, alone: Efficient) -> Efficient:
        following = solve_factorised(gates_factor, mixed)
        return Efficient(
            alone.gradient - self.gradient[0, : len(mixed)] @ following, alone.hessian - mixed.mT @ following
        )

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        coordinates, coefficients = vectors.tensor_split([self.objective.parametrisation.dimension], -1)
        entries = times_blocks(coordinates, [space.real_basis for space in self.spaces])
        parts = entries.split([2 * point.numel() for point in self.points[:-1]], -1)
        tangents = [*map(from_real, parts, self.points), coefficients]
        return [tangent.transpose(0, 1) for tangent in tangents]
