"""Which gate each qubit has in each layer, and where its mid-circuit results stand. This runs on the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgst.data.grammar import in_natural_order
from torchgst.models.chip.layout import Chip, elementary_gates


def gates_by_qubit(chip: Chip, labels: Sequence[str]) -> np.ndarray:
    """(layers, n) among the chip's gates. A qubit without a gate has its idle."""
    gate_at = np.tile(chip.idles.astype(np.int32), (len(labels), 1))
    ends = np.array([(site.qubits[0], site.qubits[-1]) for site in chip.gates])
    for row, label in zip(gate_at, labels, strict=True):
        names = elementary_gates(label, chip.has_virtual_z)
        gates = np.array([chip.index.get(name) or chip.gate(name) for name in names], np.int64)
        row[ends[gates]] = gates[:, None]
    return gate_at


class Results(NamedTuple):
    """All R mid-circuit results of some circuits, in the order of their records. Each has the shape (R,)."""

    circuit: np.ndarray
    moment: np.ndarray  # among the layers of all circuits in a row
    qubit: np.ndarray
    place: np.ndarray  # in its circuit's record

    def places_on(self, qubits: Sequence[int], n_circuits: int) -> np.ndarray:
        """(N, most): the places of each circuit's results on these qubits, by time and then by qubit, or −1."""
        own = np.flatnonzero(np.isin(self.qubit, qubits))
        own = own[np.lexsort([self.qubit[own], self.moment[own]])]
        counts = np.bincount(self.circuit[own], minlength=n_circuits)
        places = np.full((n_circuits, counts.max()), -1)
        places[np.arange(counts.max()) < counts[:, None]] = self.place[own]
        return places


def results_in_order(chip: Chip, gate_at: np.ndarray, layer: np.ndarray, lengths: np.ndarray) -> Results:
    """For circuits of `lengths` (N,), whose layers stand in a row in `layer`. A layer lists its results by name."""
    if not len(chip.instruments):
        return Results(*np.zeros((4, 0), np.int64))
    by_name = np.array([chip.qubits.index(name) for name in in_natural_order(chip.qubits)])
    is_measured = chip.instrument_of[gate_at[:, by_name]] < len(chip.instruments)
    moment, column = np.nonzero(is_measured[layer])
    circuit = np.repeat(np.arange(len(lengths)), lengths)[moment]
    return Results(circuit, moment, by_name[column], np.arange(len(circuit)) - np.searchsorted(circuit, circuit))
