"""Virtual Z rotations as changes of each qubit's frame. This runs on the host.

They are perfect and take no time, so a layer that holds nothing else is no moment: no qubit idles, and no ZZ acts.
Z rotations commute with ZZ, so each can be moved to the end of the last real layer before it, or to the preparation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.grammar import angle_of, gate_texts
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.layout import Chip, is_z_rotation, only_gate


class Frames(NamedTuple):
    """The angles θ of exp(−iθZ/2)."""

    after_preparation: np.ndarray  # (N, n)
    after_moment: np.ndarray  # (moments, n)


def without_virtual_layers(chip: Chip, circuits: Circuits, layer: np.ndarray) -> tuple[np.ndarray, np.ndarray, Frames]:
    """From the layers of all circuits in a row: those that take time, their number in each circuit, and the frames."""
    angles = np.stack([frame_angles(chip, label) for label in circuits.labels])[layer]
    takes_time = np.array([not is_virtual(label) for label in circuits.labels])[layer]
    circuit = np.repeat(np.arange(len(circuits)), circuits.lengths)
    lengths = np.bincount(circuit[takes_time], minlength=len(circuits))

    latest_moment = takes_time.cumsum() - 1
    follows_moment = latest_moment >= (lengths.cumsum() - lengths)[circuit]
    frames = Frames(np.zeros((len(circuits), len(chip.qubits))), np.zeros((lengths.sum(), len(chip.qubits))))
    np.add.at(frames.after_preparation, circuit[~follows_moment], angles[~follows_moment])
    np.add.at(frames.after_moment, latest_moment[follows_moment], angles[follows_moment])
    return layer[takes_time], lengths, frames


def is_virtual(layer: str) -> bool:
    texts = gate_texts(layer) or ()
    return bool(texts) and all(map(is_z_rotation, texts))


def frame_angles(chip: Chip, layer: str) -> np.ndarray:
    angles = np.zeros(len(chip.qubits))
    for text in filter(is_z_rotation, gate_texts(layer) or ()):
        gate = only_gate(text)
        if len(gate.targets) != 1:
            raise InputError(f"the gate {excerpt(text)} must name one qubit, as Gzr;0.5:0 does")
        angles[chip.position(gate.targets[0])] += angle_of(gate)
    return angles
