"""The loss of a local model, as a function of its `Channels`:

    f = Σ_circuits Σ_clusters deviance(the cluster's probabilities, its marginal counts)

The clusters of one circuit are disjoint. Its Gauss-Newton matrix is a sum over *regions*, the sets of qubits that
are a cluster in some circuit, and each region's term involves only the entries that act there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.data.marginals import Marginals, distinct_rows
from torchgst.fitting.curvature.dense import relative_rounding
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.tree.transfer_loss import without_last_outcome
from torchgst.geometry import random_signs, seeded
from torchgst.geometry.batched import add_gram, mirrored
from torchgst.models.chip.clusters.batch import Batch
from torchgst.models.chip.clusters.network import Sweep, Tables
from torchgst.models.chip.clusters.plan import ROWS_AT_ONCE, Network
from torchgst.models.chip.clusters.products import looked_up, times
from torchgst.models.chip.clusters.records import counts_of
from torchgst.models.chip.clusters.schedule import Schedule, clusters_in
from torchgst.models.chip.parts import WIDTHS, Channels

# For each part of `Channels`, some of its entries, ascending.
Support = tuple[np.ndarray, ...]


# Over a few hundred circuits, so many random residuals give the standard error of a score to about 5%.
RESIDUAL_PROBES = 3


class Derivatives(NamedTuple):
    value: Tensor
    matrices: list[Tensor]  # for each region, in the numbers of its support
    # (numbers, probes): the gradient, and then the same with a random sign on each circuit's term.
    signed_gradients: Tensor
    # (moments·(n + 1), 1 + RESIDUAL_PROBES, 6): the gradient by `Sweep.by_error` on each qubit after each layer, and
    # then the same for random residuals of the size of shot noise. Like the signed gradients, only if asked for.
    by_error: Tensor
    probabilities: list[Tensor]  # of each batch


class ClusterLoss:
    """Of the circuits `is_wanted` (N,). Each process contracts its own share of them, and all get the sums."""

    def __init__(
        self,
        schedule: Schedule,
        marginals: Marginals,
        partition: np.ndarray,
        is_wanted: np.ndarray,
        *,
        device: torch.device,
        dtype: torch.dtype,
        memory: int,
        group: Group,
    ) -> None:
        self.schedule = schedule
        self.dtype = dtype
        self.group = group
        is_mine = is_wanted & (np.arange(len(is_wanted)) % group.size == group.rank)
        self.network = Network(schedule, partition, device, memory, is_mine)
        self.batches = self.network.by_record(marginals)
        self.losses = []
        for batch in self.batches:
            counts = torch.from_numpy(counts_of(schedule, batch, marginals)).to(device)
            shots = None if batch.record is None else torch.from_numpy(marginals.shots[batch.circuit, None]).to(device)
            self.losses.append(ExpectedDeviance(counts, shots))
        self.regions = _regions(schedule, partition, is_wanted)
        self._places: list[Tensor] = []
        self.fields = torch.zeros(0, device=device)

    def tables(self, channels: Channels) -> Tables:
        return Tables.of(channels.like(self.group.broadcast(channels.flat())), self.schedule, self.dtype)

    def hold_fields(self, channels: Channels) -> None:
        """Each cluster will feel its neighbours as they are in this model."""
        self.fields = self.network.fields(self.tables(channels))

    def polarisations(self, channels: Channels) -> Tensor:
        """⟨Z⟩ (moments, n + 1) from all processes, of the model whose fields are held."""
        fields = self.fields
        if not any(len(batch.outward) for batch in self.batches):
            fields = self.network.fields(self.tables(channels), always=True)
        return self.group.sum(fields.clone()).view(len(self.schedule.layer), -1)

    def probabilities(self, channels: Channels) -> list[Tensor]:
        tables = self.tables(channels)
        return [Sweep(batch, tables, self.fields).probabilities.double() for batch in self.batches]

    def value(self, channels: Channels) -> Tensor:
        terms = (loss.value(own) for loss, own in zip(self.losses, self.probabilities(channels), strict=True))
        return self.group.sum(sum(terms, channels.zz.new_zeros(())))

    def _sweeps(self, channels: Channels) -> Iterator[tuple[Sweep, Tensor, Tensor, Tensor]]:
        """With the batch's loss, its slope and its stiffness."""
        tables = self.tables(channels)
        for batch, loss in zip(self.batches, self.losses, strict=True):
            with torch.inference_mode():
                sweep = Sweep(batch, tables, self.fields, keep=True)
            probabilities = sweep.probabilities.double()
            yield sweep, loss.value(probabilities), *loss.derivatives(probabilities)

    def value_and_gradient(
        self, channels: Channels, changes: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, Channels]:
        """With `changes` (B, 2^k) of each batch's probabilities, how the gradient responds to them instead."""
        value = channels.zz.new_zeros(())
        # The spare last row collects what is no gate and no angle.
        totals = [value.new_zeros(len(part) + 1, width) for part, width in zip(channels, WIDTHS, strict=True)]
        for index, (sweep, own, slope, stiffness) in enumerate(self._sweeps(channels)):
            value += own
            weights = slope if changes is None else stiffness * changes[index]
            by_use = sweep.pull_back(weights.to(self.dtype).unsqueeze(1))
            for total, entries, gradients in zip(totals, sweep.batch.entries, by_use, strict=True):
                total += _summed(gradients, entries, len(total))[:, 0].mT
        flat = self.group.sum(torch.cat([value[None], *(total[:-1].flatten() for total in totals)]))
        return flat[0], channels.like(flat[1:])

    def places(self, like: Channels) -> list[Tensor]:
        """Where the numbers of each region lie in `Channels.flat`."""
        if not self._places:
            self._places = [on_device(positions(own, like, WIDTHS), like.zz.device) for own in self.regions.values()]
        return self._places

    def curvature(self, channels: Channels, most_rows: int, n_probes: int = 0) -> Derivatives:
        """Of a cluster with more independent outcomes than `most_rows`, so many random mixtures are taken.

        Without probes the matrices only steer a fit, and are then right to the precision of the contraction.
        """
        precision = torch.float64 if n_probes else self.dtype
        like, generator = channels.zz, seeded(0, "sketch", self.group.rank)
        places = self.places(channels)
        whole = like.new_zeros(sum(len(own) ** 2 for own in places))
        parts = whole.split([len(own) ** 2 for own in places])
        matrices = [part.view(1, len(own), -1) for part, own in zip(parts, places, strict=True)]
        index_of = {region: index for index, region in enumerate(self.regions)}
        signs = random_signs(len(self.schedule.lengths), n_probes, generator=seeded(0, "probes")).to(like)
        signs[:, :1] = 1
        signed = like.new_zeros(channels.flat().numel(), n_probes)
        value = like.new_zeros(())
        n_places = len(self.fields) if n_probes else 0
        by_error, probabilities = like.new_zeros(n_places, 1 + RESIDUAL_PROBES, 6, dtype=self.dtype), []
        for sweep, own_value, slope, stiffness in self._sweeps(channels):
            value += own_value
            probabilities.append(sweep.probabilities.double())
            layout, by_residual = _ByRegion(sweep.batch, self.regions), []
            sums_to_one = sweep.batch.record is None
            for weights in _mixtures(stiffness, most_rows, generator, sums_to_one).split(ROWS_AT_ONCE, 1):
                for region, _, rows in layout.rows(sweep.pull_back(weights.to(self.dtype))):
                    add_gram(matrices[index_of[region]], rows.flatten(1).mT.to(precision)[None])
                if n_probes:
                    by_residual.append(_with_random_signs(sweep, generator))
            if not n_probes:
                continue
            for region, circuits, rows in layout.rows(sweep.pull_back(slope.to(self.dtype).unsqueeze(1))):
                signed.index_add_(0, places[index_of[region]], rows[:, 0].double() @ signs[circuits])
            both = torch.cat([sweep.by_error, torch.stack(by_residual).sum(0)], 1)
            by_error.index_add_(0, sweep.batch.own_fields.flatten(), both.flatten(2).permute(2, 1, 0))
        whole.copy_(self.group.sum(whole))
        if precision != torch.float64:
            for matrix in matrices:
                matrix.diagonal(dim1=1, dim2=2).mul_(1 + relative_rounding(precision))
        value, signed, by_error = map(self.group.sum, (value, signed, by_error))
        return Derivatives(value, [mirrored(matrix)[0] for matrix in matrices], signed, by_error, probabilities)


def _with_random_signs(sweep: Sweep, generator: torch.Generator) -> Tensor:
    """Random sums (6, RESIDUAL_PROBES, k, steps) of the rows of `by_error`, with the variance of a deviance's slope."""
    batch, rows = sweep.batch, sweep.by_error
    signs = random_signs(len(batch.circuit), RESIDUAL_PROBES, rows.shape[1], generator=generator).to(rows)
    by_step = looked_up(2**0.5 * signs.mT, batch.cluster_of_step)
    return times(rows, by_step.unsqueeze(2))


def _summed(gradients: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    """Gradients (width, r, U) by their group, in the order in which they lie in memory."""
    if gradients.stride(0) < gradients.stride(2):
        by_use = gradients.permute(2, 1, 0)
        return by_use.new_zeros(n_groups, *by_use.shape[1:]).index_add_(0, groups, by_use).permute(2, 1, 0)
    return gradients.new_zeros(*gradients.shape[:2], n_groups).scatter_add_(2, groups.expand_as(gradients), gradients)


def _mixtures(stiffness: Tensor, most_rows: int, generator: torch.Generator, sums_to_one: bool) -> Tensor:
    """M (B, r, m) with ‖M δp‖² = Σ stiffness·δp²: exactly, or on average if r must be less than m − 1."""
    count, n_outcomes = stiffness.shape
    if not sums_to_one and n_outcomes <= most_rows:
        return stiffness.sqrt().diag_embed()
    if sums_to_one and n_outcomes - 1 <= most_rows:
        return torch.nn.functional.pad(without_last_outcome(stiffness), (0, 1))
    # Orthogonal mixtures scatter less than independent ones: some rows of a Hadamard matrix, with random signs.
    chosen = torch.rand(count, n_outcomes, generator=generator, device="cpu").argsort(1)[:, :most_rows]
    signs = _hadamard(n_outcomes)[chosen] * random_signs(count, 1, n_outcomes, generator=generator)
    weights = signs.to(stiffness) * (stiffness / most_rows).sqrt().unsqueeze(1)
    if not sums_to_one:
        return weights
    # A constant changes nothing, since probabilities sum to 1, but would cost precision.
    shares = stiffness.reciprocal() / stiffness.reciprocal().sum(1, keepdim=True)
    return weights - weights @ shares.unsqueeze(-1)


def _hadamard(size: int) -> Tensor:
    """On the host, for a power of two."""
    first = torch.tensor([[1, 1], [1, -1]], dtype=torch.int8, device="cpu")
    return first if size == 2 else torch.kron(first, _hadamard(size // 2))


def positions(support: Support, like: Channels, widths: tuple[int, ...]) -> np.ndarray:
    """Where the numbers of these entries lie in a flat vector, in which each entry has its part's width."""
    starts = np.cumsum([0, *(len(part) * width for part, width in zip(like, widths, strict=True))])
    parts = zip(starts, support, widths, strict=False)
    return np.concatenate(
        [(start + entries[:, None] * width + np.arange(width)).ravel() for start, entries, width in parts]
    )


def _regions(schedule: Schedule, partition: np.ndarray, is_wanted: np.ndarray) -> dict[tuple[int, ...], Support]:
    chip = schedule.chip
    single_at = np.array([site.qubits[0] for site in chip.gates[: chip.n_single]])
    driven = np.array([drive.qubit for drive in chip.drives], int)
    found: dict[tuple[int, ...], Support] = {}
    for circuit, qubits, _ in clusters_in(partition):
        circuit, qubits = circuit[is_wanted[circuit]], qubits[is_wanted[circuit]]
        regions, region_of = distinct_rows(qubits)
        for region, circuits in zip(regions, np.split(circuit, np.bincount(region_of).cumsum()[:-1]), strict=False):
            is_inside = np.zeros(len(chip.qubits), bool)
            is_inside[region] = True
            doubles = np.flatnonzero(is_inside[schedule.pairs[:, 0]] & schedule.is_used[circuits].any(0))
            edges = np.setdiff1d(schedule.edge[region], [len(chip.edges)])
            singles, drives = np.flatnonzero(is_inside[single_at]), np.flatnonzero(is_inside[driven])
            instruments = np.flatnonzero(is_inside[chip.measured_qubits])
            spectators = np.flatnonzero(is_inside[driven[chip.spectators]])
            found[tuple(region.tolist())] = singles, doubles, region, region, edges, drives, instruments, spectators
    return found


class _ByRegion:
    """Adds up a batch's gradients by use to one dense row for each cluster, in the numbers of its region."""

    def __init__(self, batch: Batch, supports: dict[tuple[int, ...], Support]) -> None:
        regions, region = distinct_rows(batch.qubits)
        self.regions = list(map(tuple, regions.tolist()))
        by_region = np.argsort(region, kind="stable")
        self.n_clusters = np.bincount(region).tolist()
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

    def rows(self, by_use: list[Tensor]) -> Iterator[tuple[tuple[int, ...], Tensor, Tensor]]:
        """Each region, its clusters' circuits (b,) and their rows (numbers, r, b)."""
        parts = [
            _summed(gradients, destination, sum(sizes) + 1)[..., :-1].split(sizes, 2)
            for gradients, destination, sizes in zip(by_use, self.destinations, self.sizes, strict=True)
        ]
        for region, circuits, *own in zip(self.regions, self.circuits, *parts, strict=True):
            # (entries, width, r, b) for each part
            blocks = [block.unflatten(2, (-1, len(circuits))).movedim(2, 0) for block in own if block.shape[2]]
            heights = [block.shape[:2].numel() for block in blocks]
            rows = blocks[0].new_empty(sum(heights), *blocks[0].shape[2:])
            for place, block in zip(rows.split(heights), blocks, strict=True):
                place.view(block.shape).copy_(block)
            yield region, circuits, rows
