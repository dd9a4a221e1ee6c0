"""All clusters of some circuits, in batches that fit a memory budget."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.host import magnitudes, untraced
from torchgst.contraction.plan import on_device
from torchgst.data.circuits import Circuits, CircuitsLike
from torchgst.data.dataset import Dataset
from torchgst.data.marginals import Marginals
from torchgst.data.simulator import ClusterTable
from torchgst.errors import InputError
from torchgst.models.chip.clusters.batch import Batch, batches_of
from torchgst.models.chip.clusters.network import Sweep, Tables, fields_of
from torchgst.models.chip.clusters.records import by_number_of_results, counts_of, seen_records
from torchgst.models.chip.clusters.schedule import (
    Clusters,
    Schedule,
    TooEntangled,
    clusters_in,
    strongest_first,
)
from torchgst.models.chip.layout import Chip

# Larger batches fall out of a CPU's cache, and smaller ones spend their time on calls.
_CPU_NUMBERS = 96 << 20
# A batch gets a quarter of the memory.
_SHARES = 4
# Derivatives per cluster that a fit takes at once. They are all three of a pair, and a random sketch of more.
ROWS_AT_ONCE = 8


def schedule_of(chip: Chip, circuits: Circuits) -> Schedule:
    if chip not in circuits._plans:
        circuits._plans[chip] = Schedule(chip, circuits)
    return circuits._plans[chip]


class Network:
    """`partition` (N, n) comes from `Schedule.partition`. Only the circuits `is_wanted` (N,) are contracted."""

    def __init__(
        self,
        schedule: Schedule,
        partition: np.ndarray,
        device: torch.device,
        memory: int,
        is_wanted: np.ndarray | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.schedule = schedule
        self.partition = partition
        self.device = device
        self.most_numbers = max(1, memory // (_SHARES * dtype.itemsize))
        if device.type == "cpu":
            self.most_numbers = min(self.most_numbers, _CPU_NUMBERS)
        self.clusters = clusters_in(partition)
        if is_wanted is not None:
            self.clusters = [each.take(np.flatnonzero(is_wanted[each.circuit])) for each in self.clusters]
        self.batches = self.in_batches(map(self._by_length, self.clusters))

    def _by_length(self, clusters: Clusters) -> Clusters:
        """Within each region, so that the clusters of a batch tend to end together and its rows stay long."""
        return clusters.take(np.lexsort([self.schedule.lengths[clusters.circuit], *clusters.qubits.T[::-1]]))

    def in_batches(self, all_clusters: Iterable[Clusters]) -> list[Batch]:
        batches = []
        for clusters in (each for each in all_clusters if len(each.circuit)):
            n_independent = 2 ** clusters.qubits.shape[1] - (clusters.record is None)
            n_rows = min(n_independent, ROWS_AT_ONCE)
            batches += batches_of(self.schedule, clusters, n_rows, self.most_numbers, self.device)
        return batches

    def by_record(self, marginals: Marginals) -> list[Batch]:
        """With a row for each record that a cluster has shown. Clusters without measurements stay apart."""
        if not len(self.schedule.results.circuit):
            return self.batches
        return self.in_batches(part for each in self.clusters for part in seen_records(self.schedule, each, marginals))

    def fields(self, tables: Tables, *, always: bool = False) -> Tensor:
        return fields_of(self.batches, tables, self.schedule, always=always)

    def probabilities(self, tables: Tables, fields: Tensor | None = None) -> list[Tensor]:
        """(B, 2^k) for each batch."""
        fields = self.fields(tables) if fields is None else fields
        return [Sweep(batch, tables, fields).probabilities for batch in self.batches]

    def marginals(self, probabilities: list[Tensor], qubits: np.ndarray) -> Tensor:
        """(N, 2^m) for the qubits (N, m) of each circuit, as the product of what each cluster says about them."""
        by_batch, factors_of_circuit = self._marginal_indices(qubits)
        factors = []
        for own, (rows, given, seen) in zip(probabilities, by_batch, strict=True):
            by_part = own.new_zeros(seen.shape).scatter_add(1, given, own[rows])
            factors.append(by_part.gather(1, seen))
        table = torch.cat([*factors, factors[0].new_ones(1, 2 ** qubits.shape[1])])
        return reduce(torch.mul, table[factors_of_circuit])

    @untraced
    def _marginal_indices(self, qubits: np.ndarray) -> tuple[list[_Overlap], Tensor]:
        """For each batch; and the factors (most, N) of each circuit, padded with the index after the last."""
        width, device = qubits.shape[1], self.batches[0].device
        by_batch, circuits = [], []
        for batch in self.batches:
            is_same = batch.qubits[:, :, None] == qubits[batch.circuit, None, :]
            rows = np.flatnonzero(is_same.any((1, 2)))
            weights = is_same[rows] @ (1 << np.arange(width)[::-1])
            given = weights @ np.indices((2,) * batch.size).reshape(batch.size, -1)
            seen = np.arange(2**width) & weights.sum(1, keepdims=True)
            by_batch.append(_Overlap(*(on_device(each, device) for each in (rows, given, seen))))
            circuits.append(batch.circuit[rows])

        circuit = np.concatenate(circuits)
        order, n_factors = np.argsort(circuit, kind="stable"), np.bincount(circuit, minlength=len(qubits))
        place = np.arange(len(circuit)) - np.repeat(n_factors.cumsum() - n_factors, n_factors)
        factors = np.full((n_factors.max(), len(n_factors)), len(circuit))
        factors[place, circuit[order]] = order
        return by_batch, on_device(factors, device)

    @untraced
    def counts(self, data: Dataset) -> list[tuple[Batch, Tensor, Tensor]]:
        """Each batch of `by_record`, with its counts (B, 2^k) and its circuits' shots (B, 1) on the host."""
        marginals = Marginals(data)
        found = []
        for batch in self.by_record(marginals):
            counts, shots = counts_of(self.schedule, batch, marginals), marginals.shots[batch.circuit, None]
            found.append((batch, torch.from_numpy(counts), torch.from_numpy(shots)))
        return found


def joint_tables(network: Network, tables: Tables) -> list[ClusterTable]:
    """The probabilities of each cluster's bits together with its mid-circuit results."""
    schedule, fields, found = network.schedule, network.fields(tables), []
    for clusters in network.clusters:
        for own, places in by_number_of_results(schedule, clusters):
            n_records = 2 ** places.shape[1]
            rows = own.take(np.arange(len(places)).repeat(n_records))
            rows = rows._replace(record=np.tile(np.arange(n_records), len(places)))
            # A batch sorts its rows by length, and keeps their order otherwise.
            order = np.argsort(-schedule.lengths[rows.circuit], kind="stable")
            batches = network.in_batches([rows.take(order)])
            probabilities = torch.cat([Sweep(batch, tables, fields).probabilities for batch in batches])
            cluster = order[::n_records] // n_records
            bits = np.hstack([len(schedule.chip.qubits) + places[:, ::-1], own.qubits])[cluster]
            found.append(
                ClusterTable(own.circuit[cluster], bits, probabilities.view(len(places), -1).double().cpu().numpy())
            )
    return found


class _Overlap(NamedTuple):
    """The b clusters of a batch that hold some of the m wanted qubits."""

    rows: Tensor  # (b,)
    given: Tensor  # (b, 2^k) the part of the wanted outcome that each of a cluster's outcomes gives
    seen: Tensor  # (b, 2^m) that part of each wanted outcome


@untraced
def network_for(chip: Chip, circuits: Circuits | CircuitsLike, zz: Tensor, merge_above: float, memory: int) -> Network:
    """With clusters merged across every ZZ that exceeds `merge_above`."""
    circuits = circuits if isinstance(circuits, Circuits) else Circuits(circuits)
    schedule = schedule_of(chip, circuits)
    merged = strongest_first(chip, magnitudes(zz), merge_above)
    key, known = (tuple(merged), zz.device), circuits._plans.get("network")
    if known is None or known[0] != key or known[1].schedule is not schedule:
        try:
            known = circuits._plans["network"] = key, Network(schedule, schedule.partition(merged), zz.device, memory)
        except TooEntangled as error:
            raise InputError(f"circuit {error.circuit}: {error}") from None
    return known[1]
