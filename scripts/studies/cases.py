"""The paper's simulated experiments, by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchgst
from torchgst import Dataset, GateSet, noise
from torchgst.model.channels import reshuffle


class Recipe(NamedTuple):
    device: Callable[..., GateSet]  # called with a seed
    circuits: int
    lengths: int | Iterable[int] = 7
    shots: int = 1000


def damped(amplitude: float, seed: int = 0) -> GateSet:
    return noise.depolarize(noise.amplitude_damp(torchgst.builtin("1q-xyi"), amplitude), state=0.01)


def channels(seed: int) -> GateSet:
    return noise.depolarize(noise.random_channels(["G0", "G1", "G2"], 2, seed=seed), state=0.01)


def haar(seed: int) -> GateSet:
    return noise.depolarize(noise.haar_two_qubit(seed=seed), 0.001, measurement=0.01)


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
    "4q-mixed": Recipe(partial(noise.noisy_device, "4q-xyi-cnot", depolarizing=0, gamma=0.01), 1500, range(1, 11)),
}


def simulate(recipe: Recipe, seed: int) -> tuple[Dataset, GateSet]:
    truth = recipe.device(seed=seed)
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
