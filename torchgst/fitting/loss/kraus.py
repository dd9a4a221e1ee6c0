"""The Kraus parametrisation (paper, Eqs. 5 to 11):

    G(ρ) = Σ_k K_k ρ K_k†,   E_j = A_j†A_j,   ρ = BB†

Each gate's K, the measurement's A and the state's B are stacked into one Stiefel point. Some may be held fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.contraction.real_form import EFFECTS, GATES, STATE, RealForm, to_transfer
from torchgst.model.factors import STIEFEL, Factors, Movable, Transfer, parameter_count

_GATES, _POVM, _STATE = range(3)  # positions in `Factors` and in `Transfer`


class Part(NamedTuple):
    """The free gates, the measurement or the state: blocks of rows F, which enter the model as F†F."""

    position: int
    form: RealForm
    rows_shape: tuple[int, ...]  # (blocks, rank, q)
    real_shape: tuple[int, ...]  # of the blocks' real form


class KrausParametrisation:
    """Splits S gate sets into Stiefel points (S, n, rows, d), one per free part, and a fixed remainder."""

    def __init__(self, factors: Factors, movable: Movable) -> None:
        self.template = factors.map(Tensor.detach)
        self.n_gates = factors.kraus.shape[1]
        self.n_outcomes = factors.povm.shape[1]
        dim, ranks = factors.dim, factors.ranks
        n_free = len(movable.gates)
        parts = (
            Part(_GATES, GATES, (n_free, ranks.kraus, dim**2), (n_free, dim**2, dim**2)),
            Part(_POVM, EFFECTS, (self.n_outcomes, ranks.povm, dim), (self.n_outcomes, dim**2)),
            Part(_STATE, STATE, (1, ranks.state, dim), (1, dim**2)),
        )
        self.parts = [part for part, is_free in zip(parts, movable, strict=True) if is_free]
        self.dimension = parameter_count(movable, self.n_outcomes, dim, ranks)
        self._free_gates = None  # unless some gates are free and others are not
        if 0 < n_free < self.n_gates:
            self._free_gates = torch.tensor(movable.gates, device=factors.state.device)

    def parameters(self) -> list[Tensor]:
        """The points at which the template lies, for an optimizer."""
        kraus, povm, state = self.template.isometries()
        points = self._select_free(kraus, 1), povm[:, None], state[:, None]
        return [ManifoldParameter(points[part.position].clone(), manifold=STIEFEL) for part in self.parts]

    def _select_free(self, gates: Tensor, axis: int) -> Tensor:
        return gates if self._free_gates is None else gates.index_select(axis, self._free_gates)

    def __call__(self, *points: Tensor) -> Transfer:
        """The map to transfer matrices, for points with the leading dimensions (..., S)."""
        return to_transfer(self.factors(points))

    def factors(self, points: Sequence[Tensor]) -> Factors:
        """The whole gate sets, for points with the leading dimensions (..., S)."""
        batch = points[0].shape[:-3]
        factors = [factor.to(points[0].dtype).expand(*batch, *factor.shape[1:]) for factor in self.template]
        for part, point in zip(self.parts, points, strict=True):
            if part.position == _GATES and self._free_gates is not None:
                kraus = point.unflatten(-2, (-1, self.template.dim))
                factors[_GATES] = factors[_GATES].index_copy(-4, self._free_gates, kraus)
            else:
                factors[part.position] = point.reshape(factors[part.position].shape)
        return Factors(*factors)

    def restrict(self, transfer: Transfer) -> list[Tensor]:
        """The free parts of a gradient, each with the shape (..., *part.real_shape)."""
        blocks = self._select_free(transfer.gates, -3), transfer.effects, transfer.state.unsqueeze(-2)
        return [blocks[part.position] for part in self.parts]

    def extend(self, changes: Sequence[Tensor]) -> Transfer:
        """Undo `restrict` for changes with the leading dimensions (S, V); fixed parts do not change."""
        size = self.template.dim**2
        batch = changes[0].shape[:2]
        shapes = (self.n_gates, size, size), (self.n_outcomes, size), (1, size)
        given = {part.position: change for part, change in zip(self.parts, changes, strict=True)}
        for position, shape in enumerate(shapes):
            if position not in given:
                given[position] = changes[0].new_zeros(*batch, *shape)
            elif position == _GATES and self._free_gates is not None:
                given[_GATES] = changes[0].new_zeros(*batch, *shape).index_copy_(2, self._free_gates, given[_GATES])
        return Transfer(given[_GATES], given[_POVM], given[_STATE].squeeze(-2))
