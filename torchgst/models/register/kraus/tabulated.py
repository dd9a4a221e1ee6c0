"""The torch.func derivatives of the Kraus map φ, as matrices that serve all exact Hessian products of a step:

    H[v] = Dφᵀ ∇²f Dφ v + D²⟨∇f, φ⟩ v

On small gate sets, a call of torch.func costs more than the pass through the circuits. Each Stiefel point moves
its own transfer matrices, so Dφ and D²⟨∇f, φ⟩ are block diagonal, and one call gives all their entries. That
takes a quarter off a two-qubit fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.tree.expansion import Expansion, as_real
from torchgst.models.register.kraus.parametrisation import KrausParametrisation

# Real numbers of one point: two qubits at rank 8. Beyond that, a table costs as much as the calls that it saves.
_LARGEST_POINT = 256


class Table(NamedTuple):
    """One tensor per part, for its n points of k real numbers each."""

    jacobians: list[Tensor]  # (S, n, k, numbers of a point's real form)
    curvatures: list[Tensor]  # (S, n, k, k)


def is_worthwhile(points: Sequence[Tensor]) -> bool:
    """For points (S, n, rows, d). A batch of gate sets shares the cost of each call already."""
    return len(points[0]) == 1 and max(map(_real_size, points)) <= _LARGEST_POINT


def table_of(expansion: Expansion, parametrisation: KrausParametrisation) -> Table:
    """In direction i, every point moves its i-th number. Smaller points rest in the last directions."""
    points = expansion.points
    sizes = [_real_size(point) for point in points]
    units = torch.eye(max(sizes), dtype=expansion.curvature_dtype, device=points[0].device)
    moves = [units[:, :size].repeat(1, point.shape[1]) for point, size in zip(points, sizes, strict=True)]
    directions = torch.cat(moves, 1).expand(len(points[0]), -1, -1)
    changes, products = expansion.derivatives_of_map(expansion.split(directions))

    def by_point(images: Tensor, point: Tensor) -> Tensor:
        own = as_real(images[:, : _real_size(point)], 2)
        return own.unflatten(2, (point.shape[1], -1)).transpose(1, 2).contiguous()

    return Table(
        jacobians=list(map(by_point, parametrisation.restrict(changes), points)),
        curvatures=list(map(by_point, products, points)),
    )


def _real_size(point: Tensor) -> int:
    return 2 * point.shape[-2] * point.shape[-1]
