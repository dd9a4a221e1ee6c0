"""Faults of wiring and of units, noticed in the short circuits before a fit starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import layer_gates
from torchgst.quantum.gates import GENERATORS

# A mix-up must leave at most this share of the squared error. A bad gate alone leaves about all of it.
FAR_BETTER = 0.35
DEGREES = "The data match the target far better if the gates' angles are in degrees; give them in radians."
# The frequencies of a working qubit scatter by about 0.3 over random circuits. Beyond shot noise, a dead one's do not.
DEAD_BELOW, _ALIVE_ABOVE = 0.05, 0.15


class Wiring(NamedTuple):
    """Qubits are places in the register."""

    unresponsive: dict[int, float]  # with the share of shots that read 1
    follows: dict[int, int]  # the qubit that its bit really shows

    @classmethod
    def of(cls, observed: np.ndarray, predicted: np.ndarray, shots: np.ndarray) -> Wiring:
        """From each qubit's frequency of 1 and the target's probability of it, both (N, n), and the shots (N,)."""
        shot_noise = (observed * (1 - observed) / (shots[:, None] - 1).clip(1)).mean(0)
        is_flat = (observed.var(0) - shot_noise < DEAD_BELOW**2) & (predicted.std(0) > _ALIVE_ABOVE)
        squares = np.square(observed).mean(0)[:, None] + np.square(predicted).mean(0)
        errors = squares - 2 * observed.T @ predicted / len(observed) - shot_noise[:, None]  # (bit, qubit)
        own, best = errors.diagonal(), errors.argmin(1)
        is_crossed = ~is_flat & (own > _ALIVE_ABOVE**2) & (errors.min(1) < FAR_BETTER**2 * own)
        is_crossed &= predicted.std(0)[best] > _ALIVE_ABOVE
        return cls(
            {qubit: float(observed[:, qubit].mean()) for qubit in np.flatnonzero(is_flat).tolist()},
            {qubit: int(best[qubit]) for qubit in np.flatnonzero(is_crossed).tolist()},
        )

    def warnings(self, names: Sequence[str]) -> list[str]:
        dead = [
            f"Qubit {names[qubit]} does not respond: it reads 1 in {share:.0%} of shots, whatever its gates. "
            "Check its drive and its readout."
            for qubit, share in self.unresponsive.items()
        ]
        crossed = [
            f"The bit of qubit {names[qubit]} follows qubit {names[other]}: it is wired to that qubit's readout."
            for qubit, other in self.follows.items()
        ]
        return dead + crossed


def read_as_degrees(circuits: Circuits) -> Circuits | None:
    """With every angle converted from degrees to radians; None if all lie within a turn, as degrees rarely do."""
    layers = [layer_gates(label) if ";" in label else None for label in circuits.labels]
    try:
        angles = {gate: float(*gate.arguments) for gates in layers for gate in gates or () if gate.name in GENERATORS}
    except (ValueError, TypeError):
        return None
    if not any(2 * math.pi < abs(angle) < math.inf for angle in angles.values()):
        return None
    converted = {gate: gate._replace(arguments=(repr(math.radians(angle)),)) for gate, angle in angles.items()}
    labels = list(circuits.labels)
    for index, gates in enumerate(layers):
        if gates:
            texts = [str(converted.get(gate, gate)) for gate in gates]
            labels[index] = texts[0] if len(texts) == 1 else f"[{''.join(texts)}]"
    return Circuits.from_codes(circuits.codes, labels, circuits.lines)
