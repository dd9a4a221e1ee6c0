"""A quadratic form in a chip's entries, taken to the physical parameters, where it is sparse:

    H = Σ_regions (SJ) F (SJ)ᵀ + diagonal

J has the slopes of each entry by its coordinates, and S adds up the coordinates that copy the same parameter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.elimination import Elimination, SparseCurvature
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.physical.parameters import Transmons


class PhysicalPattern:
    """Which parameters each region of a loss couples."""

    def __init__(self, transmons: Transmons, loss: ClusterLoss) -> None:
        device = transmons.like.device
        self.transmons = transmons
        self.supports = [[on_device(entries, device) for entries in support] for support in loss.regions.values()]
        # A parameter occurs once for each of its copies.
        variables = [
            np.concatenate(
                [sources[entries].ravel() for sources, entries in zip(transmons.sources, support, strict=True)]
            )
            for support in loss.regions.values()
        ]
        self.sizes = list(map(len, variables))
        self.variables = on_device(np.concatenate(variables), device)
        self.elimination = Elimination(variables, transmons.owners(), device)


class PhysicalSystem:
    """At the parameters `values` (P,), with one of the `matrices` F for each region."""

    def __init__(self, pattern: PhysicalPattern, values: Tensor, matrices: Sequence[Tensor]) -> None:
        self.pattern = pattern
        self.size = len(values)
        self.coordinates = pattern.transmons.coordinates(values)
        self.elements = list(map(self.coordinates.in_region, matrices, pattern.supports))

    def _summed(self, places: Tensor, columns: Tensor) -> Tensor:
        return columns.new_zeros(self.size, columns.shape[1]).index_add_(0, places, columns)

    def pulled(self, gradients: Tensor) -> Tensor:
        """From (numbers of the channels, k) to (P, k)."""
        return self._summed(self.pattern.transmons.source_of_coordinate, self.coordinates.pulled(gradients))

    def pushed(self, rows: Tensor) -> Tensor:
        """The adjoint of `pulled`, for rows."""
        return self.coordinates.pushed(rows[:, self.pattern.transmons.source_of_coordinate])

    def times(self, columns: Tensor) -> Tensor:
        """The first term of H, times columns (P, k)."""
        parts = zip(self.elements, columns[self.pattern.variables].split(self.pattern.sizes), strict=True)
        return self._summed(self.pattern.variables, torch.cat([element @ part for element, part in parts]))

    def rough_diagonal(self) -> Tensor:
        """(P,) of that term, without the products of different copies."""
        return self._summed(self.pattern.variables, torch.cat([each.diagonal() for each in self.elements])[:, None])[
            :, 0
        ]

    def factorised(self, diagonal: Tensor, scales: Tensor | None = None) -> SparseCurvature:
        """With `scales` (P,), for variables of which each unit moves its parameter so far."""
        elements = self.elements
        if scales is not None:
            parts = zip(elements, scales[self.pattern.variables].split(self.pattern.sizes), strict=True)
            elements = [element * own[:, None] * own for element, own in parts]
        return self.pattern.elimination.factorised(elements, diagonal)
