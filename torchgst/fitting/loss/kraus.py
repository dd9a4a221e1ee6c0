"""Which parts of a gate set an optimizer may move."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from geoopt import ManifoldParameter
from torch import Tensor

from torchgst.contraction.real_form import EFFECTS, GATES, STATE, RealForm
from torchgst.model.factors import STIEFEL, Factors, Transfer, parameter_count
from torchgst.model.gateset import GateSet


class Movable(NamedTuple):
    """The indices of the free gates, and whether the measurement and the state are free."""

    gates: tuple[int, ...]
    povm: bool = True
    state: bool = True

    @classmethod
    def of(cls, model: GateSet) -> Movable:
        gates = tuple(i for i, fixed in enumerate(model.fixed_gates) if not fixed)
        return cls(gates, "povm" not in model.fixed, "rho" not in model.fixed)


class Part(NamedTuple):
    slot: int  # in Factors and Transfer
    form: RealForm
    rows_shape: torch.Size  # (blocks, rank, q)
    real_shape: torch.Size


class FreeFactors:
    """Splits S gate sets into Stiefel points (S, n, rows, d), one per free part, and a fixed remainder."""

    def __init__(self, factors: Factors, movable: Movable) -> None:
        self.template = factors = factors.map(Tensor.detach)
        self.n_gates, self.n_outcomes, dim = factors.kraus.shape[1], factors.povm.shape[1], factors.dim
        ranks, n_free, size = factors.ranks, len(movable.gates), torch.Size
        parts = (
            Part(0, GATES, size((n_free, ranks.kraus, dim**2)), size((n_free, dim**2, dim**2))),
            Part(1, EFFECTS, size((self.n_outcomes, ranks.povm, dim)), size((self.n_outcomes, dim**2))),
            Part(2, STATE, size((1, ranks.state, dim)), size((1, dim**2))),
        )
        self.parts = [part for part, free in zip(parts, movable, strict=True) if free]
        counts = parameter_count(n_free, self.n_outcomes, dim, ranks)
        self.dimension = sum(counts[part.slot] for part in self.parts)
        self._gates = None if n_free == self.n_gates else torch.tensor(movable.gates, device=factors.state.device)

    def parameters(self) -> list[Tensor]:
        kraus, povm, state = self.template.isometries()
        points = self._free_gates(kraus, 1), povm[:, None], state[:, None]
        return [ManifoldParameter(points[part.slot].clone(), manifold=STIEFEL) for part in self.parts]

    def _free_gates(self, gates: Tensor, axis: int) -> Tensor:
        return gates if self._gates is None or not len(self._gates) else gates.index_select(axis, self._gates)

    def factors(self, points: Sequence[Tensor]) -> Factors:
        """The whole gate sets, for points with leading dimensions (..., S)."""
        batch = points[0].shape[:-3]
        factors = [factor.expand(*batch, *factor.shape[1:]) for factor in self.template]
        for part, point in zip(self.parts, points, strict=True):
            if part.slot == 0 and self._gates is not None:
                kraus = point.unflatten(-2, (-1, self.template.dim))
                factors[0] = factors[0].index_copy(-4, self._gates, kraus)
            else:
                factors[part.slot] = point.reshape(factors[part.slot].shape)
        return Factors(*factors)

    def restrict(self, transfer: Transfer) -> list[Tensor]:
        """The free parts of a gradient, each with the shape (..., blocks, *real form)."""
        parts = self._free_gates(transfer.gates, -3), transfer.effects, transfer.state.unsqueeze(-2)
        return [parts[part.slot] for part in self.parts]

    def extend(self, changes: Sequence[Tensor]) -> Transfer:
        """Undo `restrict` for changes with leading dimensions (S, V); fixed parts do not change."""
        given = {part.slot: change for part, change in zip(self.parts, changes, strict=True)}
        size = self.template.dim**2
        for index, shape in enumerate([(self.n_gates, size, size), (self.n_outcomes, size), (1, size)]):
            if index not in given:
                given[index] = changes[0].new_zeros(*changes[0].shape[:2], *shape)
            elif index == 0 and self._gates is not None:
                given[0] = given[0].new_zeros(*given[0].shape[:2], *shape).index_copy_(2, self._gates, given[0])
        return Transfer(given[0], given[1], given[2].squeeze(-2))
