"""Simulated experiments by name: the paper's, and those that labs run."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchgst
from torchgst import Circuits, Dataset, GateSet, noise
from torchgst.quantum.channels import reshuffle
from torchgst.quantum.gates import embed


class Recipe(NamedTuple):
    device: Callable[..., GateSet]  # called with a seed
    circuits: int
    lengths: int | Iterable[int] = 7
    shots: int = 1000
    design: Callable[[], Circuits] | None = None  # in place of random circuits


def damped(amplitude: float, seed: int = 0) -> GateSet:
    return noise.depolarize(noise.amplitude_damp(torchgst.builtin("1q-xyi"), amplitude), state=0.01)


def channels(seed: int) -> GateSet:
    return noise.depolarize(noise.random_channels(["G0", "G1", "G2"], 2, seed=seed), state=0.01)


GATE_SETS = {1: "1q-xyi", 2: "2q-xyi-cnot", 3: "3q-xyi-cnot"}


def lab(n_qubits: int, seed: int, *, rotation: float = 0.002) -> GateSet:
    """Decay, dephasing and depolarising noise, four times as strong in a CNOT; small rotations; asymmetric readout."""
    random = np.random.default_rng([seed, 7])
    device = noise.rotate_randomly(torchgst.builtin(GATE_SETS[n_qubits]), rotation / 2, seed=seed)
    entanglers = [label for label in device.labels if label.startswith("Gcnot")]
    for qubit in range(n_qubits):
        decay, dephasing = random.uniform([2e-4, 1e-4], [8e-4, 4e-4])
        no_jump = np.diag(np.sqrt([1 - dephasing, 1 - dephasing - decay]))
        jumps = [math.sqrt(decay) * np.array([[0, 1], [0, 0]]), math.sqrt(dephasing) * np.diag([1, -1])]
        channel = np.stack([embed(operator, [qubit], n_qubits) for operator in (no_jump, *jumps)])
        device = noise.apply_channel(device, channel)
        for _ in range(3 * len(entanglers)):
            device = noise.apply_channel(device, channel, entanglers)
    return noise.misread(noise.depolarize(device, 2e-4), *random.uniform([0.005, 0.02], [0.015, 0.04]))


def haar(seed: int) -> GateSet:
    return noise.depolarize(noise.haar_two_qubit(seed=seed), 0.001, measurement=0.01)


def germs(*, reduced: bool) -> Circuits:
    """pyGSTi's standard two-qubit design to length 64, with or without its reduction of fiducial pairs."""
    pack = importlib.import_module("pygsti.modelpacks.smq2Q_XYICNOT")
    return Circuits(
        [circuit.str for circuit in pack.create_gst_experiment_design(64, fpr=reduced).all_circuits_needing_data]
    )


one, two, three = (partial(noise.noisy_device, name) for name in ("1q-xyi", "2q-xyi-cnot", "3q-xyi-cnot"))
RECIPES = {
    "1q-len7": Recipe(one, 100),
    "1q-len7-30": Recipe(one, 30),
    "1q-damped": Recipe(partial(damped, -0.6), 100, shots=10_000),
    "1q-channels": Recipe(channels, 100, shots=10_000),
    "2q-len7-200": Recipe(two, 200),
    "2q-len7-400": Recipe(two, 400),
    "2q-len7-1000": Recipe(two, 1000),
    "2q-haar": Recipe(haar, 500),
    "2q-mixed": Recipe(partial(two, depolarizing=0.01, gamma=0.02), 1000, range(1, 15)),
    "3q-len7-256": Recipe(partial(three, depolarizing=0.01, gamma=0.05, spam=0), 256, shots=100_000),
    "3q-len7-2000": Recipe(three, 2000),
    "3q-mixed": Recipe(partial(three, gamma=0.02), 2000, range(1, 15)),
    "2q-germs": Recipe(partial(lab, 2), 2900, design=partial(germs, reduced=True)),
    "2q-germs-full": Recipe(partial(lab, 2), 13_958, design=partial(germs, reduced=False)),
    "2q-long": Recipe(partial(lab, 2), 430, design=lambda: torchgst.design("2q-xyi-cnot", infidelity=2e-3).circuits),
    "1q-benchmarking": Recipe(partial(lab, 1), 1000, (1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1000, 2000)),
    "4q-mixed": Recipe(partial(noise.noisy_device, "4q-xyi-cnot", depolarizing=0, gamma=0.01), 1500, range(1, 11)),
}


def simulate(recipe: Recipe, seed: int) -> tuple[Dataset, GateSet]:
    truth = recipe.device(seed=seed)
    if recipe.design:
        circuits = recipe.design()
    else:
        circuits = torchgst.random_circuits(truth.labels, recipe.circuits, recipe.lengths, seed=seed)
    return torchgst.simulate(truth, circuits, recipe.shots, seed=seed), truth


def truth_beside(path: Path) -> GateSet | None:
    """NAME.truth.npz beside NAME.txt: an estimate file, or one with `superops` in place of `kraus`."""
    if not (file := path.with_suffix(".truth.npz")).is_file():
        return None
    with np.load(file, allow_pickle=False) as truth:
        if "superops" not in truth:
            return torchgst.load_estimate(file)
        gates = dict(zip(truth["labels"].tolist(), reshuffle(torch.from_numpy(truth["superops"])), strict=True))
        return GateSet.from_choi(gates, rho=truth["rho"], effects=truth["effects"], outcomes=truth["outcomes"].tolist())
