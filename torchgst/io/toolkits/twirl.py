"""The Pauli twirl of a layer's errors: the diagonal of their transfer matrix. It acts after the layer.

A rotation by θ becomes a flip with the chance sin²(θ/2), which no longer adds up coherently from layer to layer.
Relaxation loses its direction, and so excites as often as it decays.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchgst.io.toolkits.device_noise import DeviceNoise, NativeGate
from torchgst.quantum.channels import kraus_to_ptm
from torchgst.quantum.gates import embed, rotation


class PauliTerm(NamedTuple):
    qubits: tuple[int, ...]  # places in the model's register
    eigenvalues: np.ndarray  # (D,)


def _transfer(kraus: np.ndarray, qubits: Sequence[int], block: Sequence[int]) -> np.ndarray:
    embedded = np.stack([embed(each, list(map(block.index, qubits)), len(block)) for each in kraus])
    return kraus_to_ptm(torch.from_numpy(embedded.astype(complex))).numpy()


def twirled(
    noise: DeviceNoise, gates: Sequence[NativeGate], present: Collection[int], further: Sequence[str] = ()
) -> list[PauliTerm]:
    """One term for each gate and each other qubit that is `present`, and one for each ZZ between them.

    `further` are the labels of the layer's measurements and delays.
    """
    block_of = {qubit: (qubit,) for qubit in present} | {qubit: gate.qubits for gate in gates for qubit in gate.qubits}
    if noise.acts_on_all:
        block_of = dict.fromkeys(range(len(noise.names)), tuple(range(len(noise.names))))
    # Errors about one axis must add up before they are twirled, such as a CZ's own phase and the static ZZ.
    errors = {block: np.eye(4 ** len(block)) for block in block_of.values()}
    errors |= {gate.qubits: _transfer(gate.unitary[None], gate.qubits, gate.qubits).T for gate in gates}
    angles: dict[tuple[int, ...], float] = defaultdict(float)
    # The contraction counts the first ZZ of a layer with the layer before, so the first of two has a whole layer's.
    labels = [*(gate.label for gate in gates), *further]
    for step in filter(None, (each.beside_resting(set(block_of)) for each in noise.steps([labels, labels])[0])):
        block = block_of[step.qubits[0]]
        if set(step.qubits) <= set(block):
            errors[block] = _transfer(step.kraus, step.qubits, block) @ errors[block]
        else:
            angles[step.qubits] += step.zz or 0.0
    terms = [PauliTerm(block, error.diagonal()) for block, error in errors.items()]
    return terms + [
        PauliTerm(pair, _transfer(rotation("ZZ", angle)[None], pair, pair).diagonal()) for pair, angle in angles.items()
    ]
