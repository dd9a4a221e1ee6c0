"""What happens to each qubit in each layer, and which qubits each circuit ties together. This runs on the host.

A *moment* is one layer of one circuit. A qubit's *context* is its own gate together with the drives that reach it.
An index one past the end of a list stands for nothing: the identity, or an angle of zero.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.errors import InputError
from torchgst.models.chip.clusters.virtual_z import Frames, without_virtual_layers
from torchgst.models.chip.layout import Chip, elementary_gates

# A cluster of k qubits has 4^k numbers. At six, a fit takes minutes.
LARGEST_CLUSTER = 6
# Clusters are merged across strong ZZ up to this size, which costs sixteen times what a pair does.
LARGEST_MERGED = 4
# Radians. Across a weaker ZZ, the dephasing that the mean field misses is below 1e-4 per layer.
STRONG = 0.012


class TooEntangled(InputError):
    def __init__(self, circuit: int, size: int) -> None:
        super().__init__(
            f"this circuit entangles {size} qubits, but the local model can follow at most {LARGEST_CLUSTER} "
            "together; run circuits from `torchgst design --model local --coupling line|FILE --out DIR` instead"
        )
        self.circuit = circuit


class Clusters(NamedTuple):
    """All clusters of k qubits, in all circuits. They are sorted by their qubits."""

    circuit: np.ndarray  # (B,)
    qubits: np.ndarray  # (B, k) ascending


class Schedule:
    def __init__(self, chip: Chip, circuits: Circuits) -> None:
        self.chip = chip
        text = "".join(circuits.codes).encode("utf-32-le", "surrogatepass")
        self.layer = np.frombuffer(text, "<u4").astype(np.int64)  # (moments,)
        self.lengths = circuits.lengths
        self.frames: Frames | None = None
        if chip.has_virtual_z:
            self.layer, self.lengths, self.frames = without_virtual_layers(chip, circuits, self.layer)
        self.first_moment = self.lengths.cumsum() - self.lengths
        self.gate_at = self._gates(circuits.labels)  # (layers, n)

        n_qubits, degree = len(chip.qubits), max(1, *map(len, chip.neighbours))
        self.neighbour = np.full((n_qubits, degree), n_qubits)
        self.edge = np.full((n_qubits, degree), len(chip.edges))
        for qubit, others in enumerate(chip.neighbours):
            self.neighbour[qubit, : len(others)] = others
            self.edge[qubit, : len(others)] = [chip.edge_between(qubit, other) for other in others]
        self.context_at, self.context_gate, self.context_drives = self._contexts()

        pairs = [site.qubits for site in chip.gates[chip.n_single :]]
        self.pairs = np.array(pairs, np.int64).reshape(-1, 2)
        is_applied = self.gate_at[:, self.pairs[:, 0]] == chip.n_single + np.arange(len(pairs))
        running = np.zeros((len(self.layer) + 1, len(pairs)), np.int32)
        np.cumsum(is_applied[self.layer], 0, out=running[1:])
        self.is_used = running[self.first_moment + self.lengths] > running[self.first_moment]  # (N, n₂)

    def _gates(self, labels: Sequence[str]) -> np.ndarray:
        chip = self.chip
        idles = [index for index, site in enumerate(chip.gates) if site.is_idle]
        gate_at = np.tile(np.array(idles, np.int32), (len(labels), 1))
        ends = np.array([(site.qubits[0], site.qubits[-1]) for site in chip.gates])
        for row, label in zip(gate_at, labels, strict=True):
            names = elementary_gates(label, chip.has_virtual_z)
            gates = np.array([chip.index.get(name) or chip.gate(name) for name in names], np.int64)
            row[ends[gates]] = gates[:, None]
        return gate_at

    def _contexts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each qubit's context in each layer (layers, n), and each context's gate (C,) and drives (C, degree)."""
        chip, n_qubits = self.chip, len(self.chip.qubits)
        drive_of = np.full((len(chip.gates) + 1, n_qubits), len(chip.drives), np.int32)
        for index, (gate, qubit) in enumerate(chip.drives):
            drive_of[gate, qubit] = index
        beside = np.pad(self.gate_at, ((0, 0), (0, 1)), constant_values=len(chip.gates))[:, self.neighbour]
        drives = np.sort(drive_of[beside, np.arange(n_qubits)[:, None]], -1).reshape(-1, beside.shape[-1])
        # A gate on two of a qubit's neighbours drives it only once.
        drives[:, 1:][drives[:, 1:] == drives[:, :-1]] = len(chip.drives)
        gates = self.gate_at.ravel().clip(max=chip.n_single).astype(np.int64)
        context, first = gates, np.zeros(0, np.int64)
        for column in drives.T:
            _, first, context = np.unique(context * (len(chip.drives) + 1) + column, True, True)
        return context.reshape(self.gate_at.shape), gates[first], drives[first].astype(np.int64)

    def partition(self, merged: Iterable[int] = (), wider: Iterable[int] = ()) -> np.ndarray:
        """(N, n): for each circuit, the lowest qubit of each qubit's cluster.

        Clusters are those that the gates entangle. Lone qubits pair up, and the edges `merged` then join clusters,
        in that order, up to the size for a fit. The edges `wider` then do so up to the largest size. A small chip is
        one cluster.
        """
        n_circuits, n_qubits = len(self.lengths), len(self.chip.qubits)
        if n_qubits <= LARGEST_CLUSTER:
            return np.zeros((n_circuits, n_qubits), np.int64)
        leader = np.tile(np.arange(n_qubits), (n_circuits, 1))
        size = np.ones_like(leader)

        def join(a: int, b: int, limit: int, is_wanted: np.ndarray | bool = True) -> None:
            rows = np.flatnonzero(is_wanted & (leader[:, a] != leader[:, b]) & (size[:, a] + size[:, b] <= limit))
            own = leader[rows]
            is_member = (own == own[:, a, None]) | (own == own[:, b, None])
            leader[rows] = np.where(is_member, np.minimum(own[:, a], own[:, b])[:, None], own)
            size[rows] = np.where(is_member, (size[rows, a] + size[rows, b])[:, None], size[rows])

        for (a, b), is_used in zip(self.pairs, self.is_used.T, strict=True):
            join(a, b, n_qubits, is_used)
        if (is_too_large := size.max(1) > LARGEST_CLUSTER).any():
            raise TooEntangled(int(is_too_large.argmax()), int(size[is_too_large.argmax()].max()))
        for a, b in self.chip.edges:
            join(a, b, 2)
        for edge in merged:
            join(*self.chip.edges[edge], LARGEST_MERGED)
        for edge in wider:
            join(*self.chip.edges[edge], LARGEST_CLUSTER)
        return leader


def clusters_in(partition: np.ndarray) -> list[Clusters]:
    """One for each size that occurs."""
    n_qubits = partition.shape[1]
    members = np.argsort(partition, axis=1, kind="stable")
    is_first = np.diff(np.take_along_axis(partition, members, 1), axis=1, prepend=-1) != 0
    starts = np.flatnonzero(is_first)
    sizes = np.diff(starts, append=partition.size)
    found = []
    for size in np.unique(sizes):
        own = starts[sizes == size]
        qubits = members.ravel()[own[:, None] + np.arange(size)]
        order = np.lexsort(qubits.T[::-1])
        found.append(Clusters(own[order] // n_qubits, qubits[order]))
    return found


def strongest_first(zz: Sequence[float], above: float = STRONG) -> list[int]:
    """The edges whose ZZ angle exceeds `above`."""
    return [edge for edge in np.argsort(-np.abs(zz), kind="stable").tolist() if abs(zz[edge]) > above]
