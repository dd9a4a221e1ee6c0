"""What happens to each qubit in each layer, and which qubits each circuit ties together. This runs on the host.

A *moment* is one layer of one circuit, or in physical time a part of one; see `moments`.
A qubit's *context* is its own gate together with the drives that reach it.
An index one past the end of a list stands for nothing: the identity, or an angle of zero.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.durations import DELAY
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.clusters.moments import (
    SHORT_WAIT,
    Moments,
    Stretches,
    layer_durations,
    moments_of,
    stretches_of,
)
from torchgst.models.chip.clusters.virtual_z import Frames, without_virtual_layers
from torchgst.models.chip.layers import gates_by_qubit, results_in_order
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.timing import Timing

# A cluster of k qubits has 4^k numbers. At six, a fit takes minutes.
LARGEST_CLUSTER = 6
# Clusters are merged across strong ZZ up to this size, which costs sixteen times what a pair does.
LARGEST_MERGED = 4
# Radians. Across a weaker ZZ, the dephasing that the mean field misses is below 1e-4 per layer.
STRONG = 0.012
# Many scans show the same few frequencies, so delays may grow by 4 in a stage of a fit in which gates grow by 2.5.
_DELAY_POWER = 2 / 3


class TooEntangled(InputError):
    """The contraction cannot follow the circuit with this number."""

    def __init__(self, circuit: int, reason: str) -> None:
        super().__init__(reason)
        self.circuit = circuit


_BY_GATES = (
    "this circuit entangles {} qubits, but the local model can follow at most {} together. Clifford circuits of any "
    "width can be fitted with --noise pauli or --noise depolarizing, and without --coupling. "
    "Otherwise run circuits from `torchgst design --model local --coupling line|FILE --out DIR` instead"
)
_BY_DELAYS = (
    "over this circuit's delays, ZZ would entangle more than {} qubits, which is more than the contraction can follow. "
    "Use one delay per circuit, or leave more qubits at rest, as `torchgst design --model physical` does"
)


# With more random results, a record's probability lies below the floor of the deviance.
MOST_RESULTS = 24
_BY_RESULTS = (
    f"this circuit has {{}} mid-circuit results on one cluster of qubits, but at most {MOST_RESULTS} can be followed "
    "together. Clifford circuits may have any number with --noise pauli or --noise depolarizing"
)


class Clusters(NamedTuple):
    """All clusters of k qubits, in all circuits. They are sorted by their qubits."""

    circuit: np.ndarray  # (B,)
    qubits: np.ndarray  # (B, k) ascending
    record: np.ndarray | None = None
    """(B,): each cluster's own mid-circuit results, the first as the lowest bit. With None they are summed over."""

    def take(self, index: np.ndarray) -> Clusters:
        return Clusters(self.circuit[index], self.qubits[index], None if self.record is None else self.record[index])


class Schedule:
    def __init__(self, chip: Chip, circuits: Circuits) -> None:
        self.chip = chip
        self.on_device: dict[Hashable, Any] = {}  # copies that the network has made
        self.layer = circuits.all_layers()  # (moments,)
        self.lengths = circuits.lengths
        self.frames: Frames | None = None
        if chip.has_virtual_z:
            self.layer, self.lengths, self.frames = without_virtual_layers(chip, circuits, self.layer)
        self.gate_at = gates_by_qubit(chip, circuits.labels)  # (rows, n)
        self.n_layers = len(circuits.labels)
        self.durations = self.lengths  # (N,) in idles, rounded up
        self.depths = self.lengths  # (N,) by which circuits join a fit
        self.moments: Moments | None = None
        self.stretches: Stretches | None = None
        if chip.timing is not None:
            self._cut_into_moments(chip.timing, circuits.labels)
        elif delays := [label for label in circuits.labels if f"{DELAY};" in label]:
            raise InputError(f"a delay, as in {excerpt(delays[0])}, needs the times of the gates; give --durations")
        self.first_moment = self.lengths.cumsum() - self.lengths
        self.results = results_in_order(chip, self.gate_at, self.layer, self.lengths)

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

    def _cut_into_moments(self, timing: Timing, labels: Sequence[str]) -> None:
        chip, no_gate = self.chip, len(self.chip.gates)
        self.layer_durations = durations = layer_durations(chip, labels, self.gate_at)
        # A layer that takes no time leaves none to idle in.
        gates = np.where((durations[:, None] == 0) & (self.gate_at == chip.idles), no_gate, self.gate_at)
        self.moments = moments = moments_of(timing, durations, gates, self.layer, self.lengths)
        self.stretches = stretches_of(chip, moments, gates)
        self.decay_matters_from = SHORT_WAIT * timing.shortest
        self.layer, self.lengths = moments.row, moments.counts
        self.durations = np.ceil(moments.durations - 1e-9).astype(np.int64)
        self.depths = np.ceil(moments.durations - moments.delays + moments.delays**_DELAY_POWER - 1e-9).astype(np.int64)
        self.gate_at = np.pad(gates, ((0, len(gates) + 1), (0, 0)), constant_values=no_gate)

        if self.frames is not None:
            after_moment = np.zeros(moments.waits.shape)
            after_moment[moments.last_of_layer] = self.frames.after_moment
            self.frames = self.frames._replace(after_moment=after_moment)

        # Few waits differ, so what each does is computed once.
        times, time_at = np.unique(moments.waits, return_inverse=True)
        keys, wait_at = np.unique(
            time_at.reshape(moments.waits.shape) * len(chip.qubits) + np.arange(len(chip.qubits)), return_inverse=True
        )
        self.wait_at = wait_at.reshape(moments.waits.shape)  # (moments, n)
        self.wait_time, self.wait_qubit = times[keys // len(chip.qubits)], keys % len(chip.qubits)

    def _contexts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each qubit's context in each layer (layers, n), and each context's gate (C,) and drives (C, degree).

        Gates on one qubit have their own numbers, any other has n₁, and the second half of pulse g has n₁ + 1 + g.
        """
        chip, n_qubits = self.chip, len(self.chip.qubits)
        drive_of = np.full((len(chip.gates) + 1, n_qubits), len(chip.drives), np.int32)
        for index, (gate, qubit) in enumerate(chip.drives):
            drive_of[gate, qubit] = index
        beside = np.pad(self.gate_at, ((0, 0), (0, 1)), constant_values=len(chip.gates))[:, self.neighbour]
        drives = np.sort(drive_of[beside, np.arange(n_qubits)[:, None]], -1).reshape(-1, beside.shape[-1])
        # A gate on two of a qubit's neighbours drives it only once.
        drives[:, 1:][drives[:, 1:] == drives[:, :-1]] = len(chip.drives)
        by_row = self.gate_at.clip(max=chip.n_single).astype(np.int64)
        if chip.timing is not None:
            first_halves = by_row[: self.n_layers]
            is_pulse = np.append(chip.timing.angles > 0, False)[first_halves]
            by_row[self.n_layers : -1] += is_pulse * (1 + first_halves)
        gates = by_row.ravel()
        context, first = gates, np.zeros(0, np.int64)
        for column in drives.T:
            _, first, context = np.unique(context * (len(chip.drives) + 1) + column, True, True)
        return context.reshape(self.gate_at.shape), gates[first], drives[first].astype(np.int64)

    def partition(self, merged: Iterable[int] = (), wider: Iterable[int] = (), *, by_need: bool = False) -> np.ndarray:
        """(N, n): for each circuit, the lowest qubit of each qubit's cluster.

        Clusters are those that the gates entangle. Lone qubits pair up, and the edges `merged` then join clusters,
        in that order, up to the size for a fit. The edges `wider` then do so up to the largest size. A small chip is
        one cluster, unless it is cut `by_need`, where its timing shows that an edge does not entangle.
        """
        n_circuits, n_qubits = len(self.lengths), len(self.chip.qubits)
        stretches, is_small = self.stretches, n_qubits <= LARGEST_CLUSTER
        if is_small and not (by_need and stretches):
            return self._checked(np.zeros((n_circuits, n_qubits), np.int64))
        leader = np.tile(np.arange(n_qubits), (n_circuits, 1))
        # Of each cluster, at the place of its leader.
        size, n_results = np.ones_like(leader), np.zeros_like(leader)
        np.add.at(n_results, (self.results.circuit, self.results.qubit), 1)
        circuits = np.arange(n_circuits)

        def join(a: int, b: int, limit: int, is_wanted: np.ndarray | bool = True) -> None:
            lower, upper = np.minimum(leader[:, a], leader[:, b]), np.maximum(leader[:, a], leader[:, b])
            joint_size, joint_results = (own[circuits, lower] + own[circuits, upper] for own in (size, n_results))
            fits = (joint_size <= limit) & (joint_results <= MOST_RESULTS)
            rows = np.flatnonzero(is_wanted & (lower != upper) & (fits | (limit == n_qubits)))
            own = leader[rows]
            leader[rows] = np.where(own == upper[rows, None], lower[rows, None], own)
            size[rows, lower[rows]] = joint_size[rows]
            n_results[rows, lower[rows]] = joint_results[rows]

        for (a, b), is_used in zip(self.pairs, self.is_used.T, strict=True):
            join(a, b, n_qubits, is_used)
        if (is_too_large := size.max(1) > LARGEST_CLUSTER).any():
            circuit = int(is_too_large.argmax())
            raise TooEntangled(circuit, _BY_GATES.format(size[circuit].max(), LARGEST_CLUSTER))
        if stretches is not None:
            for (a, b), is_needed in zip(self.chip.edges, stretches.needs_cluster.T, strict=True):
                join(a, b, LARGEST_CLUSTER, is_needed)
                if (is_cut := is_needed & (leader[:, a] != leader[:, b])).any():
                    raise TooEntangled(int(is_cut.argmax()), _BY_DELAYS.format(LARGEST_CLUSTER))
            for (a, b), is_entangling in zip(self.chip.edges, stretches.is_entangling.T, strict=True):
                join(a, b, LARGEST_CLUSTER if is_small else 2, is_entangling)
        for a, b in self.chip.edges:
            join(a, b, 2)
        for edge in merged:
            join(*self.chip.edges[edge], LARGEST_MERGED, stretches is None or stretches.is_entangling[:, edge])
        for edge in wider:
            join(*self.chip.edges[edge], LARGEST_CLUSTER)
        return self._checked(leader)

    def _checked(self, leader: np.ndarray) -> np.ndarray:
        circuit, _, qubit, _ = self.results
        n_results = np.bincount(circuit * leader.shape[1] + leader[circuit, qubit], minlength=1)
        if n_results.max() > MOST_RESULTS:
            raise TooEntangled(int(n_results.argmax()) // leader.shape[1], _BY_RESULTS.format(n_results.max()))
        return leader


def is_one_cluster(chip: Chip) -> bool:
    """Whether a fit contracts every circuit whole, with no mean field."""
    return chip.timing is None and len(chip.qubits) <= LARGEST_CLUSTER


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


def strongest_first(chip: Chip, zz: Sequence[float], above: float = STRONG) -> list[int]:
    """The edges whose ZZ angle during the longest gate exceeds `above`."""
    angles = np.abs(zz) * (chip.timing.lengths.max() if chip.timing else 1)
    return [edge for edge in np.argsort(-angles, kind="stable").tolist() if angles[edge] > above]
