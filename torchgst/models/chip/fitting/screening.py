"""Faults that no small step leads to, looked for in the shortest circuits before a fit starts from the target.

A readout may be swapped or dead, a qubit may start in 1 or not respond to its gates, and a gate may turn the wrong
way. Each such change is tried on many qubits at once, no two of which ever share a cluster, and a qubit keeps it if
its own clusters then fit far better.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from torchgst.data.circuits import Circuits
from torchgst.data.marginals import Marginals
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.network import Tables
from torchgst.models.chip.clusters.plan import Network, schedule_of
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Points
from torchgst.models.wiring import DEGREES, Wiring, read_as_degrees

# A change must leave at most this share of the squared error. Any other fault leaves about all of it.
_FAR_BETTER = 0.5
# A wrong sign shows only after a few entangling gates, so shorter circuits than this would miss it.
_LONG_ENOUGH = 12
# Ordinary gates and readouts leave a fifth of this error on a pair, and a wrong sign two to five times as much.
_SUSPECT = 0.02
# Each round changes qubits that share no cluster, so this many reach all qubits of a grid.
_MOST_ROUNDS = 4
# A dead readout starts with at least this chance of each outcome, since a probability of zero is infinitely stiff.
_LEAST_CHANCE = 1e-3

BITS_REVERSED = (
    "The data match the target far better with the bits reversed; check --bit-order (Qiskit puts qubit 0 on the right)."
)

_Change = Callable[[Points, int], None]  # of one qubit, in place


class Screening:
    """Of the short circuits, which include those with `longest` layers."""

    def __init__(self, chip: Chip, marginals: Marginals, longest: int, device: torch.device, memory: int) -> None:
        self.chip = chip
        self.marginals = marginals
        self.longest = max(longest, _LONG_ENOUGH)
        self.device = device
        self.memory = memory
        self.network = self._network_of(marginals.data.circuits)

    def _network_of(self, circuits: Circuits) -> Network:
        schedule = schedule_of(self.chip, circuits)
        return Network(schedule, schedule.partition(), self.device, self.memory, schedule.depths <= self.longest)

    def _errors(self, points: Points, *, reverse_bits: bool = False) -> np.ndarray:
        """(n,): Σ (f − p)² beyond shot noise, as a share of Σ f², over the clusters that hold each qubit."""
        n_qubits, network = len(self.chip.qubits), self.network
        errors, norms = np.zeros((2, n_qubits))
        predicted = network.probabilities(Tables.of(points.channels(), network.schedule, torch.float32))
        for batch, probabilities in zip(network.batches, predicted, strict=True):
            bits = n_qubits - 1 - batch.qubits if reverse_bits else batch.qubits
            counts = self.marginals.of_clusters(batch.circuit, bits)
            shots = counts.sum(1, keepdims=True)
            frequencies = counts / shots
            shot_noise = frequencies * (1 - frequencies) / (shots - 1).clip(1)
            squares = np.square(frequencies - probabilities.cpu().numpy()) - shot_noise
            for total, own in (errors, squares), (norms, np.square(frequencies)):
                total += np.bincount(batch.qubits.ravel(), own.sum(1).repeat(batch.size), n_qubits)
        return errors / norms

    def screened(self, target: Points) -> tuple[Points, list[str]]:
        """The target with the changes that help, and warnings."""
        errors = self._errors(target)
        if errors.max() <= _SUSPECT:
            return target, []
        if self._errors(target, reverse_bits=True).sum() < _FAR_BETTER * errors.sum():
            return target, [BITS_REVERSED]
        if self._error_in_degrees(target) < _FAR_BETTER * errors.sum():
            return target, [DEGREES]

        points = target
        exchanged = points._replace(double=points.double.view(-1, 2, 2, 2, 2).permute(0, 2, 1, 4, 3).reshape(-1, 4, 4))
        if self._errors(exchanged).sum() < _FAR_BETTER * errors.sum():
            points = exchanged  # the analysis names each such gate
        wiring = self.wiring = Wiring.of(*self._chances_of_one(points))
        # The bit of another qubit says nothing about this one, and would spoil the figures of both.
        points = _changed(points, dict.fromkeys(wiring.follows, self._deaden_readout))
        errors = self._errors(points)
        for _ in range(_MOST_ROUNDS):
            if not (chosen := self._best_changes(points, errors)):
                break
            points = _changed(points, chosen)
            errors = self._errors(points)
        return points, wiring.warnings(self.chip.qubits)

    def _error_in_degrees(self, target: Points) -> float:
        converted = read_as_degrees(self.marginals.data.circuits)
        if converted is None or not self.chip.has_virtual_z:
            return math.inf
        other = copy.copy(self)
        other.network = self._network_of(converted)
        return float(other._errors(target).sum())

    def _chances_of_one(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the short circuits: each qubit's frequencies and probabilities (N, n), and the shots (N,)."""
        network = self.network
        predicted = np.zeros(network.partition.shape)
        probabilities = network.probabilities(Tables.of(points.channels(), network.schedule, torch.float32))
        for batch, own in zip(network.batches, probabilities, strict=True):
            bits = np.indices((2,) * batch.size).reshape(batch.size, -1).T
            predicted[batch.circuit[:, None], batch.qubits] = own.cpu().numpy() @ bits
        is_short = network.schedule.depths <= self.longest
        return self.marginals.chances_of_one[is_short], predicted[is_short], self.marginals.shots[is_short]

    def _best_changes(self, points: Points, errors: np.ndarray) -> dict[int, _Change]:
        lowest = _FAR_BETTER * errors
        best: dict[int, _Change] = {}
        for qubits in self._strangers(np.flatnonzero(errors > _SUSPECT).tolist()):
            for change in self._changes():
                changed = self._errors(_changed(points, dict.fromkeys(qubits, change)))
                for qubit in qubits:
                    if changed[qubit] < lowest[qubit]:
                        lowest[qubit], best[qubit] = changed[qubit], change
        # Changing a broken qubit's neighbour can make up for a part of its fault, so the largest gains come first.
        ranked = sorted(best, key=lambda qubit: lowest[qubit] - errors[qubit])
        return {qubit: best[qubit] for qubits in self._strangers(ranked)[:1] for qubit in qubits}

    def _strangers(self, qubits: list[int]) -> list[list[int]]:
        """The qubits, in sets of which no two members share a cluster."""
        partition = self.network.partition
        sets: list[list[int]] = []
        for qubit in qubits:
            is_met = (partition == partition[:, qubit, None]).any(0)
            free = next((own for own in sets if not is_met[own].any()), None)
            if free is None:
                sets.append(free := [])
            free.append(qubit)
        return sets

    def _changes(self) -> Iterator[_Change]:
        yield _swap_readout
        yield _flip_state
        yield self._deaden_readout
        turning: list[list[int]] = [[] for _ in self.chip.qubits]
        for index, site in enumerate(self.chip.gates[: self.chip.n_single]):
            turning[site.qubits[0]] += [] if site.is_idle else [index]
        yield partial(_deaden_gates, turning)
        for place in range(max(map(len, turning))):
            yield partial(_reverse_gates, [own[place : place + 1] for own in turning])

    def _deaden_readout(self, points: Points, qubit: int) -> None:
        """Only if its bit says nothing about it."""
        if qubit not in self.wiring.unresponsive and qubit not in self.wiring.follows:
            return
        counts = self.marginals.of([qubit]).sum(0)
        chance = float(np.clip(counts[1] / counts.sum(), _LEAST_CHANCE, 1 - _LEAST_CHANCE))
        identity = eye(2, points.povms)
        points.povms[qubit] = torch.cat([(1 - chance) ** 0.5 * identity, chance**0.5 * identity])


def _changed(points: Points, changes: dict[int, _Change]) -> Points:
    points = points.map(torch.clone)
    for qubit, change in changes.items():
        change(points, qubit)
    return points


def _flip_state(points: Points, qubit: int) -> None:
    points.states[qubit] = points.states[qubit].view(2, 2).flip(1).reshape(4, 1)


def _swap_readout(points: Points, qubit: int) -> None:
    points.povms[qubit] = points.povms[qubit].roll(2, 0)


def _reverse_gates(gates: list[list[int]], points: Points, qubit: int) -> None:
    for gate in gates[qubit]:
        points.single[gate] = points.single[gate].mH.clone()


def _deaden_gates(gates: list[list[int]], points: Points, qubit: int) -> None:
    points.single[gates[qubit]] = eye(2, points.single)
