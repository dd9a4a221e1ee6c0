"""The Kraus parametrisation (paper, Eqs. 5 to 11):

    G(ρ) = Σ_k K_k ρ K_k†,   E_j = A_j†A_j,   ρ = BB†

Each gate's K, the measurement's A and the state's B are stacked into one Stiefel point, and so are the K of all
results of an instrument. Some may be held fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.contraction.real_form import EFFECTS, GATES, STATE, RealForm, to_transfer
from torchgst.geometry.blocks import pulled_back, times_blocks
from torchgst.quantum.factors import STIEFEL, Factors, Movable, Transfer, parameter_count

_GATES, _POVM, _STATE = range(3)  # positions in `Factors` and in `Transfer`


class Part(NamedTuple):
    """The free gates, an instrument, the measurement or the state: blocks of rows F, which enter the model as F†F."""

    position: int
    form: RealForm
    rows_shape: tuple[int, ...]  # (blocks, rank, q)
    real_shape: tuple[int, ...]  # of the blocks' real form
    point_shape: tuple[int, ...]  # (points, rows, columns)
    slots: Tensor | None = None  # which of the gates it holds, unless it holds all

    def taken(self, whole: Tensor, axis: int) -> Tensor:
        return whole if self.slots is None else whole.index_select(axis, self.slots)

    def placed(self, own: Tensor, whole: Tensor, axis: int) -> Tensor:
        return own if self.slots is None else whole.index_copy(axis, self.slots, own)


class KrausParametrisation:
    """Splits S gate sets into Stiefel points (S, n, rows, d), one per free part, and a fixed remainder."""

    def __init__(self, factors: Factors, movable: Movable) -> None:
        self.template = factors.map(Tensor.detach)
        self.movable = movable
        self.n_gates = factors.kraus.shape[1]
        self.n_outcomes = n_outcomes = factors.povm.shape[1]
        dim, ranks = factors.dim, factors.ranks
        channels = [gate for gate in movable.gates if not any(gate in slots for slots in movable.instruments)]
        self.parts = [self._gates_part(channels, len(channels))] if channels else []
        instruments = [list(slots) for slots in movable.instruments if slots[0] in movable.gates]
        self.parts += [self._gates_part(slots, 1) for slots in instruments]
        self.slots_of_parts = [channels, *instruments] if channels else instruments
        if movable.povm:
            shapes = (n_outcomes, ranks.povm, dim), (n_outcomes, dim**2), (1, n_outcomes * ranks.povm, dim)
            self.parts.append(Part(_POVM, EFFECTS, *shapes))
        if movable.state:
            self.parts.append(Part(_STATE, STATE, (1, ranks.state, dim), (1, dim**2), (1, ranks.state * dim, 1)))
        self.dimension = parameter_count(movable, n_outcomes, dim, ranks)

    def _gates_part(self, slots: Sequence[int], n_points: int) -> Part:
        dim, rank, count = self.template.dim, self.template.ranks.kraus, len(slots)
        index = None if count == self.n_gates else torch.tensor(slots, device=self.template.state.device)
        point_shape = n_points, count // n_points * rank * dim, dim
        return Part(_GATES, GATES, (count, rank, dim**2), (count, dim**2, dim**2), point_shape, index)

    def parameters(self, factors: Factors | None = None) -> list[Tensor]:
        """The points at which `factors` lie, or else the template, for an optimizer."""
        return [ManifoldParameter(point.clone(), manifold=STIEFEL) for point in self.points(factors or self.template)]

    def points(self, factors: Factors) -> list[Tensor]:
        return [part.taken(factors[part.position], 1).reshape(-1, *part.point_shape) for part in self.parts]

    def __call__(self, *points: Tensor) -> Transfer:
        """The map to transfer matrices, for points with the leading dimensions (..., S)."""
        return to_transfer(self.factors(points))

    def factors(self, points: Sequence[Tensor]) -> Factors:
        """The whole gate sets, for points with the leading dimensions (..., S)."""
        batch = points[0].shape[:-3]
        factors = [factor.to(points[0].dtype).expand(*batch, *factor.shape[1:]) for factor in self.template]
        for part, point in zip(self.parts, points, strict=True):
            whole = factors[part.position]
            own = point.reshape(*batch, -1, *whole.shape[len(batch) + 1 :])
            factors[part.position] = part.placed(own, whole, len(batch))
        return Factors(*factors)

    def restrict(self, transfer: Transfer) -> list[Tensor]:
        """The free parts of a gradient, each with the shape (..., *part.real_shape)."""
        blocks = transfer.gates, transfer.effects, transfer.state.unsqueeze(-2)
        return [part.taken(blocks[part.position], -3) for part in self.parts]

    def extend(self, changes: Sequence[Tensor]) -> Transfer:
        """Undo `restrict` for changes with the leading dimensions (S, V); fixed parts do not change."""
        size = self.template.dim**2
        shapes = (self.n_gates, size, size), (self.n_outcomes, size), (1, size)
        zero = changes[0].new_zeros(())
        blocks = [zero.expand(*changes[0].shape[:2], *shape) for shape in shapes]
        for part, change in zip(self.parts, changes, strict=True):
            blocks[part.position] = part.placed(change, blocks[part.position], 2)
        gates, effects, state = (block.contiguous() for block in blocks)
        return Transfer(gates, effects, state.squeeze(-2))

    def changes(self, jacobians: list[Tensor], coordinates: Tensor) -> Transfer:
        """The changes (S, V, ...) for coordinates (S, V, p), from each part's `TangentSpace.jacobian`."""
        widths = [block.shape[1] * block.shape[3] for block in jacobians]
        parts = zip(times_blocks(coordinates, jacobians).split(widths, -1), self.parts, strict=True)
        return self.extend([change.unflatten(-1, part.real_shape) for change, part in parts])

    def in_coordinates(self, jacobians: list[Tensor], gradients: Transfer) -> Tensor:
        """The adjoint of `changes`: from gradients (S, ...) to rows (S, rows, p)."""
        return pulled_back(jacobians, self.restrict(gradients))

    def form_in_coordinates(self, jacobians: list[Tensor], matrix: Tensor, like: Transfer) -> Tensor:
        """From a quadratic form (S, T, T) in the entries of the transfer matrices to one of shape (S, p, p)."""
        jacobians = [block.to(matrix.dtype) for block in jacobians]

        def from_left(columns: Tensor) -> Tensor:
            """Rows of the matrix lie together in memory, so from this side nothing has to be copied."""
            parts = zip(jacobians, self.restrict(like.like(columns.mT)), strict=True)
            products = [
                block @ part.movedim(1, -1).reshape(*block.shape[:2], block.shape[3], -1) for block, part in parts
            ]
            return torch.cat([product.flatten(1, 2) for product in products], 1)

        return from_left(from_left(matrix).mT.contiguous())
