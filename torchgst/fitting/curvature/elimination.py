"""A sparse Cholesky factorisation of H = Σ elements + diagonal, where each element is a small dense matrix.

Variables are eliminated group by group. A group's *front* holds it and everything that it is still coupled to:

    front = [[A, Bᵀ], [B, C]],   A = LLᵀ,   W = B L⁻ᵀ,   and C − WWᵀ goes on as a new element

On a chip each qubit and each coupler is a group, so the work grows only linearly with their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.base import Factorised


class _Front(NamedTuple):
    pivots: Tensor
    rest: Tensor
    members: list[tuple[int, Tensor]]  # each element that ends here, with its places in the front


class Elimination:
    """The order of the work, for elements on the variables `supports` and variables in the groups `group_of`."""

    def __init__(self, supports: Sequence[np.ndarray], group_of: np.ndarray, device: torch.device) -> None:
        order = _fewest_neighbours_first(supports, group_of)
        turn = np.argsort(order)[group_of]
        pending: list[list[int]] = [[] for _ in order]
        supports = list(supports)
        self.n_elements = len(supports)
        for index, support in enumerate(supports):
            if len(support):
                pending[turn[support].min()].append(index)
        by_turn = np.argsort(turn, kind="stable")
        self.fronts: list[_Front] = []
        place = np.zeros(len(group_of), np.int64)
        for now, pivots in enumerate(np.split(by_turn, np.bincount(turn, minlength=len(order)).cumsum()[:-1])):
            involved = np.unique(np.concatenate([pivots, *(supports[index] for index in pending[now])]))
            rest = involved[turn[involved] > now]
            place[np.concatenate([pivots, rest])] = np.arange(len(involved))
            members = [(index, on_device(place[supports[index]], device)) for index in pending[now]]
            self.fronts.append(_Front(on_device(pivots, device), on_device(rest, device), members))
            if len(rest):
                pending[turn[rest].min()].append(len(supports))
            supports.append(rest)

    def factorised(self, elements: Sequence[Tensor], diagonal: Tensor) -> SparseCurvature:
        matrices: dict[int, Tensor] = dict(enumerate(elements))
        blocks = []
        for index, front in enumerate(self.fronts, self.n_elements):
            n_pivots, size = len(front.pivots), len(front.pivots) + len(front.rest)
            matrix = diagonal.new_zeros(size, size)
            for member, places in front.members:
                matrix.view(-1).scatter_add_(
                    0, (places[:, None] * size + places).flatten(), matrices.pop(member).flatten()
                )
            matrix.diagonal()[:n_pivots] += diagonal[front.pivots]
            lower = torch.linalg.cholesky_ex(matrix[:n_pivots, :n_pivots]).L
            coupling = torch.linalg.solve_triangular(lower, matrix[:n_pivots, n_pivots:], upper=False)
            matrices[index] = torch.addmm(matrix[n_pivots:, n_pivots:], coupling.mT, coupling, alpha=-1)
            blocks.append((lower, coupling))
        return SparseCurvature(self.fronts, blocks)


@dataclass(frozen=True)
class SparseCurvature(Factorised):
    fronts: list[_Front]
    blocks: list[tuple[Tensor, Tensor]]  # L and Wᵀ

    def forward(self, columns: Tensor) -> Tensor:
        """L⁻¹ times `columns` (variables, k), where H = LLᵀ."""
        values = columns.clone(memory_format=torch.contiguous_format)
        for front, (lower, coupling) in zip(self.fronts, self.blocks, strict=True):
            own = torch.linalg.solve_triangular(lower, values.index_select(0, front.pivots), upper=False)
            values.index_copy_(0, front.pivots, own).index_add_(0, front.rest, coupling.mT @ own, alpha=-1)
        return values

    def backward(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ times `columns`."""
        values = columns.clone(memory_format=torch.contiguous_format)
        for front, (lower, coupling) in zip(self.fronts[::-1], self.blocks[::-1], strict=True):
            own = values.index_select(0, front.pivots).addmm_(coupling, values.index_select(0, front.rest), alpha=-1)
            values.index_copy_(0, front.pivots, torch.linalg.solve_triangular(lower.mT, own, upper=True))
        return values


def _fewest_neighbours_first(supports: Sequence[np.ndarray], group_of: np.ndarray) -> list[int]:
    """The groups in an order that keeps the fronts small."""
    sizes = np.bincount(group_of).tolist()
    neighbours: dict[int, set[int]] = {group: {group} for group in range(len(sizes))}
    for support in supports:
        groups = set(group_of[support].tolist())
        for group in groups:
            neighbours[group] |= groups
    cost = {group: sum(sizes[other] for other in own) - sizes[group] for group, own in neighbours.items()}
    order = []
    while cost:
        order.append(group := min(cost, key=cost.__getitem__))
        del cost[group]
        joined = neighbours.pop(group) - {group}
        for other in joined:
            neighbours[other] = (neighbours[other] | joined) - {group}
            cost[other] = sum(sizes[each] for each in neighbours[other]) - sizes[other]
    return order
