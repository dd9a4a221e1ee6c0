"""All clusters of some circuits, in batches that fit a memory budget."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.local.batch import Batch, batches_of
from torchgst.contraction.local.network import Sweep, Tables, fields_of
from torchgst.contraction.local.schedule import STRONG, Clusters, Schedule, TooEntangled, clusters_in, strongest_first
from torchgst.contraction.plan import on_device
from torchgst.errors import InputError
from torchgst.model.circuits import Circuits
from torchgst.model.local.chip import Chip
from torchgst.model.local.parts import Channels

# Larger batches fall out of a CPU's cache, and come fresh from the system on every call.
_CPU_NUMBERS = 24 << 20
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
    ) -> None:
        self.schedule = schedule
        self.partition = partition
        most_numbers = max(1, memory // 32)
        if device.type == "cpu":
            most_numbers = min(most_numbers, _CPU_NUMBERS)
        self.batches: list[Batch] = []
        for clusters in clusters_in(partition):
            if is_wanted is not None:
                clusters = Clusters(*(each[is_wanted[clusters.circuit]] for each in clusters))
            if len(clusters.circuit):
                n_rows = min(2 ** clusters.qubits.shape[1], ROWS_AT_ONCE)
                self.batches += batches_of(schedule, clusters, n_rows, most_numbers, device)

    def fields(self, tables: Tables) -> Tensor:
        return fields_of(self.batches, tables, self.schedule)

    def probabilities(self, tables: Tables, fields: Tensor | None = None) -> list[Tensor]:
        """(B, 2^k) for each batch."""
        fields = self.fields(tables) if fields is None else fields
        return [Sweep(batch, tables, fields).probabilities for batch in self.batches]

    def marginals(self, probabilities: list[Tensor], qubits: np.ndarray) -> Tensor:
        """(N, 2^m) for the qubits (N, m) of each circuit, as the product of what each cluster says about them."""
        n_circuits, width = qubits.shape
        total = probabilities[0].new_ones(n_circuits, 2**width)
        for batch, own in zip(self.batches, probabilities, strict=True):
            is_same = batch.qubits[:, :, None] == qubits[batch.circuit, None, :]
            rows = np.flatnonzero(is_same.any((1, 2)))
            # The part of the wanted outcome that each of the cluster's outcomes gives, and which bits that is.
            weights = is_same[rows] @ (1 << np.arange(width)[::-1])
            given = weights @ np.indices((2,) * batch.size).reshape(batch.size, -1)
            seen = np.arange(2**width) & weights.sum(1, keepdims=True)
            by_part = own.new_zeros(len(rows), 2**width)
            by_part = by_part.scatter_add(1, on_device(given, own.device), own[on_device(rows, own.device)])
            circuit = on_device(batch.circuit[rows], own.device)[:, None].expand_as(by_part)
            total = total.scatter_reduce(0, circuit, by_part.gather(1, on_device(seen, own.device)), "prod")
        return total


def contracted(
    chip: Chip, circuits: Circuits, channels: Channels, merge_above: float | None, memory: int
) -> tuple[Network, list[Tensor]]:
    """With clusters merged across every ZZ that is strong, or that exceeds `merge_above`."""
    schedule, device = schedule_of(chip, circuits), channels.zz.device
    merged = strongest_first(channels.zz.tolist(), STRONG if merge_above is None else merge_above)
    key, known = (tuple(merged), device), circuits._plans.get("network")
    if known is None or known[0] != key or known[1].schedule is not schedule:
        try:
            known = circuits._plans["network"] = key, Network(schedule, schedule.partition(merged), device, memory)
        except TooEntangled as error:
            raise InputError(f"circuit {error.circuit}: {error}") from None
    return known[1], known[1].probabilities(Tables.of(channels, schedule))
