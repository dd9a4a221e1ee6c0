"""The rows whose outer products make up a batch's Gauss-Newton matrix:

    Σ_j stiffness_j δp_j² = ‖M δp‖²,   Σ_j slope_j δp_j = c · M δp

for each cluster. One backward pass through the r mixtures M of its outcomes thus gives the gradient too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchgst.contraction.plan import on_device
from torchgst.data.marginals import distinct_rows
from torchgst.geometry import random_signs
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.batch import Batch

# For each part of `Channels`, some of its entries, ascending.
Support = tuple[np.ndarray, ...]


class Mixtures(NamedTuple):
    weights: Tensor  # M (B, r, m)
    residuals: Tensor  # c (B, r)


class Mixer:
    """If a cluster has more independent outcomes than `most_rows`, the first equation holds only on average."""

    def __init__(self, batch: Batch, most_rows: int, generator: torch.Generator) -> None:
        count, n_outcomes = len(batch.circuit), 2**batch.size
        self.sums_to_one = batch.record is None
        self.sketch = None
        if n_outcomes - self.sums_to_one > most_rows:
            # Orthogonal mixtures scatter less than independent ones: some rows of a Hadamard matrix, with random signs.
            chosen = torch.rand(count, n_outcomes, generator=generator, device="cpu").argsort(1)[:, : most_rows - 1]
            signs = _hadamard(n_outcomes)[chosen] * random_signs(count, 1, n_outcomes, generator=generator)
            self.sketch = signs.to(batch.device)

    def __call__(self, slope: Tensor, stiffness: Tensor) -> Mixtures:
        """For both of the shape (B, m). The work is on δp in units of its noise, where all stiffnesses are 1."""
        scale = stiffness.sqrt()
        residual = slope / scale
        # No δp has a part along this direction, since probabilities sum to 1.
        constant = normalize(scale.reciprocal(), dim=1)[:, None] if self.sums_to_one else None
        if self.sketch is not None:
            directions = _sketched(self.sketch.to(scale), residual[:, None], constant)
        elif constant is not None:
            directions = _complement(constant)
        else:
            directions = eye(scale.shape[1], scale)
        return Mixtures(directions * scale[:, None], (directions * residual[:, None]).sum(2))


def _sketched(signs: Tensor, residual: Tensor, constant: Tensor | None) -> Tensor:
    """The direction of `residual` (B, 1, m), and the parts of `signs` (B, r − 1, m) that are orthogonal to it."""
    random = signs / signs.shape[1] ** 0.5
    if constant is not None:
        residual, random = _without(constant, residual), _without(constant, random)
    first = normalize(residual, dim=2)
    return torch.cat([first, _without(first, random)], 1)


def _without(unit: Tensor, rows: Tensor) -> Tensor:
    return rows - (rows * unit).sum(2, keepdim=True) * unit


def _complement(unit: Tensor) -> Tensor:
    """Orthonormal rows (B, m − 1, m) that are orthogonal to a positive `unit` (B, 1, m), by one reflection."""
    identity = eye(unit.shape[2], unit)
    normal = normalize(unit + identity[-1], dim=2)
    return identity[:-1] - 2 * normal.mT[:, :-1] * normal


def _hadamard(size: int) -> Tensor:
    """On the host, for a power of two."""
    first = torch.tensor([[1, 1], [1, -1]], dtype=torch.int8, device="cpu")
    return first if size == 2 else torch.kron(first, _hadamard(size // 2))


def summed_by_group(gradients: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    """Gradients (width, r, U) by their group, in the order in which they lie in memory."""
    if gradients.stride(0) < gradients.stride(2):
        by_use = gradients.permute(2, 1, 0)
        return by_use.new_zeros(n_groups, *by_use.shape[1:]).index_add_(0, groups, by_use).permute(2, 1, 0)
    return gradients.new_zeros(*gradients.shape[:2], n_groups).scatter_add_(2, groups.expand_as(gradients), gradients)


class ByRegion:
    """Adds up a batch's gradients by use to one dense row for each cluster, in the varying numbers of its region."""

    def __init__(self, batch: Batch, supports: dict[tuple[int, ...], Support]) -> None:
        regions, region = distinct_rows(batch.qubits)
        self.regions = list(map(tuple, regions.tolist()))
        by_region = np.argsort(region, kind="stable")
        self.n_clusters = np.bincount(region).tolist()
        self.order = on_device(by_region, batch.device)
        self.circuits = on_device(batch.circuit[by_region], batch.device).split(self.n_clusters)
        n_clusters = np.array(self.n_clusters)[region]
        place_in_region = np.argsort(by_region) - np.cumsum([0, *self.n_clusters])[region]
        self.destinations, self.sizes = [], []
        for part, uses in enumerate(batch.uses):
            own = [supports[each][part] for each in self.regions]
            n_entries = np.array(list(map(len, own)))
            self.sizes.append((n_entries * self.n_clusters).tolist())
            first = np.cumsum([0, *self.sizes[-1]])[region] + place_in_region
            column = np.full((len(own), 1 + max(uses.entry.max(initial=0), *(each.max(initial=0) for each in own))), -1)
            for row, entries in zip(column, own, strict=True):
                row[entries] = np.arange(len(entries))
            columns = column[region[uses.cluster], uses.entry]
            destination = np.where(
                columns < 0, sum(self.sizes[-1]), first[uses.cluster] + columns * n_clusters[uses.cluster]
            )
            self.destinations.append(on_device(destination, batch.device))

    def split(self, by_cluster: Tensor) -> tuple[Tensor, ...]:
        """(B, ...) as (b, ...) for each region."""
        return by_cluster.index_select(0, self.order).split(self.n_clusters)

    def rows(self, by_use: list[Tensor]) -> Iterator[tuple[tuple[int, ...], Tensor, Tensor]]:
        """Each region, its clusters' circuits (b,) and their rows (numbers, r, b)."""
        by_part = zip(by_use, self.destinations, self.sizes, strict=True)
        parts = [
            summed_by_group(gradients, destination, sum(sizes) + 1)[..., :-1].split(sizes, 2)
            for gradients, destination, sizes in by_part
        ]
        for region, circuits, *own in zip(self.regions, self.circuits, *parts, strict=True):
            # (entries, width, r, b) for each part
            blocks = [block.unflatten(2, (-1, len(circuits))).movedim(2, 0) for block in own if block.shape[2]]
            heights = [block.shape[:2].numel() for block in blocks]
            rows = blocks[0].new_empty(sum(heights), *blocks[0].shape[2:])
            for place, block in zip(rows.split(heights), blocks, strict=True):
                place.view(block.shape).copy_(block)
            yield region, circuits, rows
