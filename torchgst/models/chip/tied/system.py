"""A loss as a function of tied parameters. Its Gauss-Newton matrix is a sum of small dense elements, and so sparse.

For the clusters, a region's element is (SJ) F (SJ)ᵀ. J has the slopes of each entry by its coordinates, and S adds up
the coordinates that copy the same parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.elimination import Elimination, SparseCurvature
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.fitting.system import Coordinates
from torchgst.models.chip.tied.tying import Tying


class ElementPattern:
    """Which parameters each element couples. A parameter may occur in it several times."""

    def __init__(self, tying: Tying, variables: Sequence[np.ndarray]) -> None:
        self.size, self.sizes = tying.size, list(map(len, variables))
        self.variables = on_device(np.concatenate(variables), tying.like.device)
        groups = np.unique(tying.owners(), return_inverse=True)[1]
        self.elimination = Elimination(variables, groups, tying.like.device)

    def summed(self, places: Tensor, columns: Tensor) -> Tensor:
        """(P, k), from columns with a row for each of `places`."""
        return columns.new_zeros(self.size, columns.shape[1]).index_add_(0, places, columns)


class ElementSum(NamedTuple):
    pattern: ElementPattern
    elements: list[Tensor]

    def times(self, columns: Tensor) -> Tensor:
        """For columns (P, k)."""
        pattern = self.pattern
        parts = zip(self.elements, columns[pattern.variables].split(pattern.sizes), strict=True)
        return pattern.summed(pattern.variables, torch.cat([element @ part for element, part in parts]))

    def rough_diagonal(self) -> Tensor:
        """(P,), without the products of different copies."""
        diagonals = torch.cat([each.diagonal() for each in self.elements])
        return self.pattern.summed(self.pattern.variables, diagonals[:, None])[:, 0]

    def factorised(self, diagonal: Tensor, scales: Tensor | None = None) -> SparseCurvature:
        """With `scales` (P,), for variables of which each unit moves its parameter so far."""
        elements = self.elements
        if scales is not None:
            parts = zip(elements, scales[self.pattern.variables].split(self.pattern.sizes), strict=True)
            elements = [element * own[:, None] * own for element, own in parts]
        return self.pattern.elimination.factorised(elements, diagonal)


class TiedLoss(Protocol):
    """The deviance at parameters (P,). Its Gauss-Newton matrix may be that of an earlier point."""

    def value(self, values: Tensor) -> Tensor: ...

    def expanded(self, values: Tensor) -> tuple[Tensor, Tensor, ElementSum]:
        """The value, the gradient (P,) and that matrix."""


class TiedClusters:
    """A `TiedLoss`, with one of the `matrices` F for each region of `loss`."""

    def __init__(self, tying: Tying, loss: ClusterLoss, matrices: Sequence[Tensor]) -> None:
        self.tying, self.loss, self.matrices = tying, loss, matrices
        supports = loss.regions.values()
        self.supports = [[on_device(entries, tying.like.device) for entries in support] for support in supports]
        variables = [
            np.concatenate([sources[entries].ravel() for sources, entries in zip(tying.sources, support, strict=True)])
            for support in supports
        ]
        self.pattern = ElementPattern(tying, variables)

    def pulled(self, coordinates: Coordinates, gradients: Tensor) -> Tensor:
        """From (numbers of the channels, k) to (P, k)."""
        return self.pattern.summed(self.tying.source_of_coordinate, coordinates.pulled(gradients))

    def matrix(self, coordinates: Coordinates) -> ElementSum:
        return ElementSum(self.pattern, coordinates.in_regions(self.matrices, self.supports))

    def value(self, values: Tensor) -> Tensor:
        return self.loss.value(self.tying.channels(values))

    def expanded(self, values: Tensor) -> tuple[Tensor, Tensor, ElementSum]:
        value, by_entries = self.loss.value_and_gradient(self.tying.channels(values))
        coordinates = self.tying.coordinates(values)
        return value, self.pulled(coordinates, by_entries.flat()[:, None])[:, 0], self.matrix(coordinates)
