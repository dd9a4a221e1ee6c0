"""The paper's shadow experiment: the energy of a ten-qubit Heisenberg ring, with noisy basis changes."""

from __future__ import annotations

import itertools
import math
from functools import cache, reduce
from typing import Any

import numpy as np

import torchgst
from torchgst import GateSet, noise, shadows

from .ledger import Ledger, medians
from .tables import Row

N_QUBITS = 10
GAMMA = math.sqrt(0.01 / 3)  # a two-qubit GUE rotation has an average infidelity of about 3γ²
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_PAIR_PAULIS = np.array([np.kron(a, b) for a, b in itertools.product(_PAULIS, repeat=2)])


def _word(letters: dict[int, str]) -> str:
    return "".join(letters.get(qubit, "I") for qubit in range(N_QUBITS))


TERMS = {_word({q: axis, (q + 1) % N_QUBITS: axis}): 0.5 for q in range(N_QUBITS) for axis in "XYZ"}
TERMS |= {_word({q: "Z"}): -0.5 for q in range(N_QUBITS)}


def _operator(maps: list[np.ndarray]) -> np.ndarray:
    """The Hamiltonian, with each pair's Pauli strings replaced by the combinations in the rows of its map."""
    total = np.zeros((2**N_QUBITS,) * 2, complex)
    for word, coefficient in TERMS.items():
        rows = [4 * "IXYZ".index(a) + "IXYZ".index(b) for a, b in zip(word[::2], word[1::2], strict=True)]
        total += coefficient * reduce(
            np.kron, [np.tensordot(m[row], _PAIR_PAULIS, 1) for m, row in zip(maps, rows, strict=True)]
        )
    return total


@cache
def _spectrum() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    hamiltonian = _operator([np.eye(16)] * (N_QUBITS // 2))
    return hamiltonian, *np.linalg.eigh(hamiltonian.real)


def _sample(state: np.ndarray, devices: list[GateSet], shots: int, random: np.random.Generator) -> shadows.Records:
    """Measure pair by pair, collapsing the state."""
    settings, outcomes = random.integers(9, size=(shots, len(devices))), np.zeros((shots, len(devices)), int)
    for chunk in np.array_split(np.arange(shots), -(-shots // 2000)):
        rest = np.broadcast_to(state, (len(chunk), len(state)))
        for pair, device in enumerate(devices):
            rotated = device.kraus().detach().numpy()[settings[chunk, pair], 0] @ rest.reshape(len(chunk), 4, -1)
            cumulative = (abs(rotated) ** 2).sum(-1).cumsum(1)
            outcomes[chunk, pair] = (cumulative < random.random((len(chunk), 1)) * cumulative[:, -1:]).sum(1)
            rest = rotated[np.arange(len(chunk)), outcomes[chunk, pair]]
    return shadows.Records(
        *(np.stack(divmod(x, base), -1).reshape(shots, -1) for x, base in ((settings, 3), (outcomes, 2)))
    )


def _experiment(shots: int, seed: int) -> Row:
    ideal, random = shadows.calibration_target(), np.random.default_rng(seed)
    devices = [
        noise.rotate_randomly(ideal, GAMMA, seed=seed + pair, gates=ideal.labels[:-1]) for pair in range(N_QUBITS // 2)
    ]
    circuits = shadows.calibration_circuits(N_QUBITS, seed=seed)
    data = [
        torchgst.simulate(device, c, 10_000, seed=seed + i)
        for i, (device, c) in enumerate(zip(devices, circuits, strict=True))
    ]
    calibration = shadows.calibrate(data, rank=2, seed=seed)

    hamiltonian, energies, eigenstates = _spectrum()
    haar = random.normal(size=(2**N_QUBITS, 1000)) + 1j * random.normal(size=(2**N_QUBITS, 1000))
    families = {
        "eigenstates": eigenstates[:, abs(energies) > 1e-9],
        "random states": haar / np.linalg.norm(haar, axis=0),
    }
    overlaps = [
        (d.kraus()[:-1] * ideal.kraus()[:-1].conj()).sum((1, 2, 3)).abs().square().mean().item() for d in devices
    ]
    result: Row = {"gate fidelity": float((np.mean(overlaps) + 4) / 20), "histograms": {}, "samples": {}}
    for name, blocks in ("plain", [ideal] * len(devices)), ("mitigated", calibration.blocks):
        frames = [
            (shadows.frame_operator(b).cpu(), shadows.frame_operator(d)) for b, d in zip(blocks, devices, strict=True)
        ]
        bias = _operator([np.linalg.solve(assumed, true) for assumed, true in frames]) - hamiltonian
        for family, states in families.items():
            errors = abs((states.conj() * (bias @ states)).sum(0) / (states.conj() * (hamiltonian @ states)).sum(0))
            result[f"{name}, {family}"] = float(np.median(errors))
            result["histograms"][f"{name}, {family}"] = np.histogram(np.log10(errors), 35, (-5, 2))[0].tolist()
    result |= {f"gain, {family}": result[f"plain, {family}"] / result[f"mitigated, {family}"] for family in families}

    records = _sample(eigenstates[:, 0], devices, shots, random)
    for size in (10**power for power in range(2, 6) if 10**power <= shots):
        parts = [slice(first, first + size) for first in range(0, min(shots, 20 * size), size)]
        found = [
            shadows.estimate(shadows.Records(records.settings[p], records.bits[p]), TERMS, calibration) for p in parts
        ]
        result["samples"][str(size)] = [
            [abs(x.value / energies[0] - 1) for x in (f.plain, f.mitigated) if x] for f in found
        ]
    return result


def heisenberg(ledger: Ledger, figure: Any) -> list[Row]:
    """The relative error of the energy, from real rank-2 fits. Every repetition has new noise."""
    trials = ledger.sweep(_experiment, 5, shots=ledger.choose([10**5], [10**4]))
    left, right = figure.subplots(1, 2)
    for name in trials[0]["histograms"]:
        right.stairs(np.sum([trial["histograms"][name] for trial in trials], 0), np.logspace(-5, 2, 36), label=name)
    right.set(xscale="log", xlabel="relative bias", ylabel="states")
    sampled = [
        {"ground-state shots": int(size), "plain": plain, "mitigated": mitigated}
        for trial in trials
        for size, pairs in trial["samples"].items()
        for plain, mitigated in pairs
    ]
    curve = medians(sampled, ("ground-state shots",), "plain", "mitigated")
    for name in "plain", "mitigated":
        left.loglog([row["ground-state shots"] for row in curve], [row[name] for row in curve], "o-", label=name)
    left.set(xlabel="shots", ylabel="median relative error of the ground-state energy")
    left.legend()
    right.legend(fontsize="small")
    return [{key: x for key, x in trial.items() if isinstance(x, float)} for trial in trials] + curve
