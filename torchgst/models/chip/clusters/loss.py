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

from torchgst.caching import cached_property
from torchgst.contraction.plan import on_device
from torchgst.data.marginals import Marginals, distinct_rows
from torchgst.fitting.curvature.dense import relative_rounding
from torchgst.fitting.losses import ExpectedDeviance
from torchgst.fitting.runtime.group import Group
from torchgst.geometry import random_signs, seeded
from torchgst.geometry.batched import add_gram, mirrored
from torchgst.models.chip.clusters.network import Sweep, Tables
from torchgst.models.chip.clusters.plan import ROWS_AT_ONCE, Network
from torchgst.models.chip.clusters.products import looked_up, summed_products, times
from torchgst.models.chip.clusters.records import counts_of
from torchgst.models.chip.clusters.rows import ByRegion, Mixer, Support, summed_by_group
from torchgst.models.chip.clusters.schedule import Schedule, clusters_in
from torchgst.models.chip.parts import TRACE_WIDTHS, WIDTHS, Channels

# Over a few hundred circuits, so many random residuals give the standard error of a score to about 5%.
RESIDUAL_PROBES = 3


class Derivatives(NamedTuple):
    value: Tensor
    matrices: list[Tensor]  # for each region, in its `places`; without probes in the loss's precision
    # (numbers, 1 or probes): the gradient, and then the same with a random sign on each circuit's term.
    signed_gradients: Tensor
    # (moments·(n + 1), 1 + RESIDUAL_PROBES, 6): the gradient by `Sweep.by_error` on each qubit after each layer, and
    # then the same for random residuals of the size of shot noise. Only with probes.
    by_error: Tensor
    probabilities: list[Tensor]  # of each batch


class _Latest(NamedTuple):
    """What the last evaluation has left for the next, if that is at the same channels."""

    channels: Tensor  # flat
    sweeps: list[Sweep] | None = None
    derivatives: Derivatives | None = None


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
        self.network = Network(schedule, partition, device, memory, is_mine, dtype)
        self.batches = self.network.by_record(marginals)
        self.losses = []
        for batch in self.batches:
            counts = torch.from_numpy(counts_of(schedule, batch, marginals)).to(device)
            shots = None if batch.record is None else torch.from_numpy(marginals.shots[batch.circuit, None]).to(device)
            self.losses.append(ExpectedDeviance(counts, shots))
        self.regions = _regions(schedule, partition, is_wanted)
        self._places: list[Tensor] = []
        self._mixers: dict[int, list[Mixer]] = {}
        self._latest: _Latest | None = None
        self.keeps_sweeps = sum(batch.numbers_kept for batch in self.batches) * dtype.itemsize < memory // 4
        self.fields = torch.zeros(0, device=device)

    def tables(self, channels: Channels) -> Tables:
        return Tables.of(channels.like(self.group.broadcast(channels.flat())), self.schedule, self.dtype)

    @torch.inference_mode()
    def hold_fields(self, channels: Channels) -> None:
        """Each cluster will feel its neighbours as they are in this model."""
        self._latest = None
        self.fields = self.network.fields(self.tables(channels))

    @torch.inference_mode()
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
        """A line search mostly ends at the last point that it has tried, so the sweeps are kept for its gradient."""
        self._latest, tables, sweeps = None, self.tables(channels), []
        flat = self.group.broadcast(channels.flat())
        value = channels.zz.new_zeros(())
        for batch, loss in zip(self.batches, self.losses, strict=True):
            sweep = Sweep(batch, tables, self.fields, keep=self.keeps_sweeps)
            value = value + loss.value(sweep.probabilities.double())
            if self.keeps_sweeps:
                sweeps.append(sweep)
        if self.keeps_sweeps:
            self._latest = _Latest(flat, sweeps=sweeps)
        return self.group.sum(value)

    def _known_at(self, channels: Channels) -> _Latest:
        """It can be had only once, which frees its memory."""
        latest, self._latest = self._latest, None
        flat = self.group.broadcast(channels.flat())
        return latest if latest and torch.equal(flat, latest.channels) else _Latest(flat)

    def _sweeps(self, channels: Channels, kept: list[Sweep] | None) -> Iterator[tuple[Sweep, Tensor, Tensor, Tensor]]:
        """With the batch's loss, its slope and its stiffness."""
        tables = kept[0].tables if kept else self.tables(channels)
        for batch, loss in zip(self.batches, self.losses, strict=True):
            with torch.inference_mode():
                sweep = kept.pop(0) if kept else Sweep(batch, tables, self.fields, keep=True)
            probabilities = sweep.probabilities.double()
            yield sweep, loss.value(probabilities), *loss.derivatives(probabilities)

    def value_and_gradient(
        self, channels: Channels, changes: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, Channels]:
        """The gradient is zero for the numbers that the trace sets.

        With `changes` (B, 2^k) of each batch's probabilities, how the gradient responds to them instead.
        """
        known = self._known_at(channels)
        if known.derivatives is not None and changes is None:
            return known.derivatives.value, channels.like(known.derivatives.signed_gradients[:, 0])
        value = channels.zz.new_zeros(())
        # The spare last row collects what is no gate and no angle.
        totals = [value.new_zeros(len(part) + 1, width) for part, width in zip(channels, WIDTHS, strict=True)]
        for index, (sweep, own, slope, stiffness) in enumerate(self._sweeps(channels, known.sweeps)):
            value += own
            weights = slope if changes is None else stiffness * changes[index]
            by_use = sweep.pull_back(weights.to(self.dtype).unsqueeze(1))
            for total, entries, gradients in zip(totals, sweep.batch.entries, by_use, strict=True):
                # The first numbers of an entry, which the trace sets, get nothing.
                total[:, -len(gradients) :] += summed_by_group(gradients, entries, len(total))[:, 0].mT
        flat = self.group.sum(torch.cat([value[None], *(total[:-1].flatten() for total in totals)]))
        return flat[0], channels.like(flat[1:])

    def places(self, like: Channels) -> list[Tensor]:
        """Where the varying numbers of each region lie in `Channels.flat`."""
        if not self._places:
            varying = (positions(own, like, WIDTHS, TRACE_WIDTHS) for own in self.regions.values())
            self._places = [on_device(own, like.zz.device) for own in varying]
        return self._places

    @cached_property
    def _layouts(self) -> list[ByRegion]:
        return [ByRegion(batch, self.regions) for batch in self.batches]

    def curvature(self, channels: Channels, most_rows: int, n_probes: int = 0) -> Derivatives:
        """Of a cluster with more independent outcomes than `most_rows`, so many mixtures are taken.

        Without probes the matrices only steer a fit, and are then right to the precision of the contraction.
        """
        precision = torch.float64 if n_probes else self.dtype
        like, generator = channels.zz, seeded(0, "sketch", self.group.rank)
        if most_rows not in self._mixers:
            self._mixers[most_rows] = [Mixer(batch, most_rows, generator) for batch in self.batches]
        places = self.places(channels)
        whole = like.new_zeros(sum(len(own) ** 2 for own in places), dtype=precision)
        parts = whole.split([len(own) ** 2 for own in places])
        matrices = [part.view(1, len(own), -1) for part, own in zip(parts, places, strict=True)]
        index_of = {region: index for index, region in enumerate(self.regions)}
        signs = like.new_ones(len(self.schedule.lengths), max(1, n_probes))
        if n_probes:
            signs[:, 1:] = random_signs(len(signs), n_probes, generator=seeded(0, "probes"))[:, 1:].to(like)
        signed = like.new_zeros(channels.flat().numel(), signs.shape[1])
        value = like.new_zeros(())
        n_places = len(self.fields) if n_probes else 0
        by_error, probabilities = like.new_zeros(n_places, 1 + RESIDUAL_PROBES, 6, dtype=self.dtype), []
        generator = seeded(0, "residuals", self.group.rank)
        batches = zip(self._sweeps(channels, None), self._mixers[most_rows], self._layouts, strict=True)
        for (sweep, own_value, slope, stiffness), mixer, layout in batches:
            value += own_value
            probabilities.append(sweep.probabilities.double())
            mixtures = (each.to(self.dtype).split(ROWS_AT_ONCE, 1) for each in mixer(slope, stiffness))
            for weights, residuals in zip(*mixtures, strict=True):
                region_rows = layout.rows(sweep.pull_back(weights))
                by_region = zip(region_rows, layout.split(residuals), strict=True)
                for (region, circuits, rows), own_residuals in by_region:
                    add_gram(matrices[index_of[region]], rows.flatten(1).mT.to(precision)[None])
                    by_circuit = summed_products(rows.transpose(0, 1), own_residuals.mT[:, None]).double()
                    signed.index_add_(0, places[index_of[region]], by_circuit @ signs[circuits])
                if n_probes:
                    sums = _by_error_for(sweep, residuals, generator)
                    by_error.index_add_(0, sweep.batch.own_fields.flatten(), sums.flatten(2).permute(2, 1, 0))
        whole.copy_(self.group.sum(whole))
        if precision != torch.float64:
            for matrix in matrices:
                matrix.diagonal(dim1=1, dim2=2).mul_(1 + relative_rounding(precision))
        value, signed, by_error = map(self.group.sum, (value, signed, by_error))
        derivatives = Derivatives(value, [mirrored(matrix)[0] for matrix in matrices], signed, by_error, probabilities)
        self._latest = _Latest(self.group.broadcast(channels.flat()), derivatives=derivatives)
        return derivatives


@torch.inference_mode()
def _by_error_for(sweep: Sweep, residuals: Tensor, generator: torch.Generator) -> Tensor:
    """Sums (6, 1 + RESIDUAL_PROBES, k, steps) of the rows of `by_error`: with the `residuals` (B, r), and then with
    random ones that have the variance of a deviance's slope."""
    signs = random_signs(*residuals.shape, RESIDUAL_PROBES, generator=generator).to(residuals)
    by_step = looked_up(torch.cat([residuals[..., None], 2**0.5 * signs], 2), sweep.batch.cluster_of_step)
    return times(sweep.by_error, by_step.unsqueeze(2))


def positions(
    support: Support, like: Channels, widths: tuple[int, ...], skipped: tuple[int, ...] = (0,) * len(WIDTHS)
) -> np.ndarray:
    """Where the numbers of these entries lie in a flat vector, in which each entry has its part's width. So many of
    each entry's first numbers are `skipped`."""
    starts = np.cumsum([0, *(len(part) * width for part, width in zip(like, widths, strict=True))])
    places = [
        start + entries[:, None] * width + np.arange(first, width)
        for start, entries, width, first in zip(starts, support, widths, skipped, strict=False)
    ]
    return np.concatenate([own.ravel() for own in places])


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
