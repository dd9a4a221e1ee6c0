"""The indices with which B clusters of k qubits run through their circuits together.

Clusters are sorted by the length of their circuits, so those that have a layer t are always the first ones. A *step*
is one layer of one cluster, and steps are listed layer by layer. They run along the last axis.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import cut, on_device
from torchgst.models.chip.clusters.schedule import Clusters, Schedule
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import WIDTHS


class Coupled(NamedTuple):
    """The clusters that have a gate on the same two of their places in one layer."""

    places: tuple[int, int]
    rows: Tensor
    gates: Tensor  # among those on two qubits


class Uses(NamedTuple):
    """Where the entries of one part of `Channels` are used. Each array has the shape (U,)."""

    cluster: np.ndarray
    entry: np.ndarray


class Measured(NamedTuple):
    """The U mid-circuit measurements of a batch."""

    places: Tensor  # (U,) among k × steps
    instruments: Tensor  # (U,)
    weights: Tensor  # (2, U) of the two branches: one of them, or both


class Times(NamedTuple):
    """Of a batch in physical time, in idles."""

    inward: Tensor  # (steps,) for which ZZ acts within the cluster
    outward: Tensor  # (boundary, k, steps) for which it acts on the edges that leave it
    waits: Tensor  # (k, steps) among the schedule's
    long: Tensor  # the flat places in `outward` of stretches over which a neighbour's decay matters
    final_fields: Tensor  # where that neighbour's ⟨Z⟩ stands at the end of each


class Batch:
    def __init__(self, schedule: Schedule, clusters: Clusters, device: torch.device) -> None:
        order = np.argsort(-schedule.lengths[clusters.circuit], kind="stable")
        self.circuit, self.qubits = circuit, qubits = clusters.circuit[order], clusters.qubits[order]
        self.record = None if clusters.record is None else clusters.record[order]
        self.size = size = qubits.shape[1]
        self.device = device
        lengths = schedule.lengths[circuit]
        self.active = np.searchsorted(-lengths, -np.arange(lengths[0])).tolist()  # clusters in each layer
        time = np.repeat(np.arange(len(self.active)), self.active)
        cluster = np.arange(len(time)) - np.repeat(np.cumsum(self.active) - self.active, self.active).astype(int)
        moment = schedule.first_moment[circuit[cluster]] + time
        layer, n_qubits = schedule.layer[moment], len(schedule.chip.qubits)
        sites = qubits.T[:, cluster]  # (k, steps)
        contexts = schedule.context_at[layer, sites]

        # (B, k, degree) of each qubit's edges, first those that leave the cluster.
        neighbour, edge, no_edge = schedule.neighbour[qubits], schedule.edge[qubits], len(schedule.chip.edges)
        is_inside = neighbour[..., None] == qubits[:, None, None, :]
        outward = np.where(is_inside.any(-1), no_edge, edge)
        by_edge = np.argsort(outward, -1)[..., : (outward < no_edge).sum(-1).max()]
        outward, outsider = (np.take_along_axis(each, by_edge, -1) for each in (outward, neighbour))
        between = np.where(is_inside, edge[..., None], no_edge).min(2)
        self.bonds = [(i, j) for i, j in itertools.combinations(range(size), 2) if between[:, i, j].min() < no_edge]
        inward = np.array([between[:, i, j] for i, j in self.bonds], np.int64).reshape(-1, len(qubits))

        outward, outsider = (np.ascontiguousarray(each.T).take(cluster, 2) for each in (outward, outsider))

        self.sites = on_device(qubits, device)  # (B, k)
        self.cluster_of_step = on_device(cluster, device)  # (steps,)
        self.contexts = on_device(contexts, device)  # (k, steps)
        self.inward = on_device(inward, device)  # (bonds, B)
        self.outward = on_device(outward, device)  # (boundary, k, steps)
        # Places in a table of ⟨Z⟩ by moment and qubit, which has one spare column.
        self.own_fields = on_device(moment * (n_qubits + 1) + sites, device)
        self.outer_fields = on_device(moment * (n_qubits + 1) + outsider, device)
        # Of virtual Z, after the preparation (k, B) and after each step (k, steps).
        self.first_frames = self.frames = None
        if schedule.frames is not None:
            first, later = schedule.frames
            self.first_frames = on_device(first[circuit, qubits.T], device)
            self.frames = on_device(later[moment, sites], device)
        self.times = None
        if schedule.moments is not None and schedule.stretches is not None:
            outer_time = schedule.stretches.time[moment, outward]
            last = schedule.stretches.last[moment, outward].astype(np.int64)
            long = np.flatnonzero((last > moment) & (outer_time > schedule.decay_matters_from))
            self.times = Times(
                inward=on_device(schedule.moments.zz_time[moment], device),
                outward=on_device(outer_time, device),
                waits=on_device(schedule.wait_at[moment, sites], device),
                long=on_device(long, device),
                final_fields=on_device((last * (n_qubits + 1) + outsider).ravel()[long], device),
            )

        chip, gates = schedule.chip, schedule.gate_at[layer, sites]
        self.coupled, doubles = self._coupled(schedule, gates.T, cluster, time)
        self.measured, instruments = self._measured(chip.instrument_of[gates].T, cluster, chip)

        def uses(owner: np.ndarray, entries: np.ndarray) -> Uses:
            return Uses(np.broadcast_to(owner, entries.shape).ravel(), entries.ravel())

        everyone = np.arange(len(qubits))
        edges = uses(cluster, inward[:, cluster]), uses(cluster, outward)
        drives = np.ascontiguousarray(schedule.context_drives.T).take(contexts, 1)  # (degree, k, steps)
        self.degree = len(drives)
        is_gate = chip.instrument_of[gates] == len(chip.instruments)
        singles = [
            uses(cluster, np.where(is_gate, schedule.context_gate[contexts], chip.n_single).clip(max=chip.n_single))
        ]
        source, place, step = np.nonzero((chip.spectator_of < len(chip.spectators))[drives])
        self.dephased = on_device(place * len(cluster) + step, device)  # among k × steps
        if self.times is not None:
            singles.append(uses(everyone, chip.idles[qubits.T]))  # for all of a qubit's waits together
        self.uses = (
            Uses(*map(np.concatenate, zip(*singles, strict=True))),
            doubles,
            uses(everyone, qubits.T),
            uses(everyone, qubits.T),
            Uses(*map(np.concatenate, zip(*edges, strict=True))),
            uses(cluster, drives),
            instruments,
            Uses(cluster[step], chip.spectator_of[drives[source, place, step]]),
        )
        self.entries = [on_device(each.entry, device) for each in self.uses]

    @property
    def numbers_kept(self) -> int:
        """By a sweep, for its backward pass: each step's states and matrices."""
        return len(self.cluster_of_step) * ((self.size + 3) * 4**self.size + 48 * self.size)

    def _measured(self, instruments: np.ndarray, cluster: np.ndarray, chip: Chip) -> tuple[Measured | None, Uses]:
        """From each step's instruments (steps, k)."""
        step, place = np.nonzero(instruments < len(chip.instruments))
        by_cluster = np.argsort(cluster[step], kind="stable")
        step, place = step[by_cluster], place[by_cluster]
        uses = Uses(cluster[step], instruments[step, place])
        if not len(step):
            return None, uses
        weights = np.ones((len(step), 2))
        if self.record is not None:
            order = np.arange(len(step)) - np.searchsorted(uses.cluster, uses.cluster)
            weights = np.eye(2)[(self.record[uses.cluster] >> order) & 1]
        places, entries = (on_device(each, self.device) for each in (place * len(cluster) + step, uses.entry))
        return Measured(places, entries, on_device(weights.T, self.device)), uses

    def _coupled(
        self, schedule: Schedule, gates: np.ndarray, cluster: np.ndarray, time: np.ndarray
    ) -> tuple[list[list[Coupled]], Uses]:
        """For each layer, from each step's gates (steps, k)."""
        step, place = np.nonzero((gates >= schedule.chip.n_single) & (gates < len(schedule.chip.gates)))
        gate = gates[step, place].astype(np.int64) - schedule.chip.n_single
        is_first = schedule.pairs[gate, 0] == self.qubits[cluster[step], place]
        step, place, gate = step[is_first], place[is_first], gate[is_first]
        partner = (self.qubits[cluster[step]] == schedule.pairs[gate, 1:]).argmax(1)
        key = (time[step] * self.size + place) * self.size + partner
        order = np.argsort(key, kind="stable")
        keys, counts = np.unique(key, return_counts=True)
        uses = Uses(cluster[step[order]], gate[order])
        coupled: list[list[Coupled]] = [[] for _ in self.active]
        parts = (cut(on_device(each, self.device), counts.tolist()) for each in uses)
        for own, rows, own_gates in zip(keys.tolist(), *parts, strict=True):
            layer, places = divmod(own, self.size**2)
            coupled[layer].append(Coupled(divmod(places, self.size), rows, own_gates))
        return coupled, uses


def batches_of(
    schedule: Schedule, clusters: Clusters, n_rows: int, most_numbers: int, device: torch.device
) -> list[Batch]:
    """Each needs about `most_numbers` for the derivatives of `n_rows` sums of its probabilities."""
    size = clusters.qubits.shape[1]
    per_step = (size + 2) * 4**size + n_rows * (5 * 16 * size + 64)
    per_cluster = n_rows * (6 * 4**size + 2 * size * WIDTHS[1])
    total = np.cumsum(per_cluster + per_step * schedule.lengths[clusters.circuit])
    n_batches = -(-total[-1] // most_numbers)
    cuts = np.unique(np.searchsorted(total, np.arange(1, n_batches) * total[-1] / n_batches))
    pieces = np.split(np.arange(len(total)), cuts)
    return [Batch(schedule, clusters.take(piece), device) for piece in pieces if len(piece)]
