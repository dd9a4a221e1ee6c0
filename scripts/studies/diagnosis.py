"""How often `--diagnose` names the right cause, on devices with one known fault each."""

from __future__ import annotations

import json
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchgst
from torchgst import Circuits, Dataset, GateSet, noise
from torchgst.data.outcomes import with_outcomes_edited
from torchgst.quantum.gates import rotation

from .cases import lab
from .tables import Row

LENGTHS = (*range(15), 24, 32, 48, 64)
CAUSES = (None, "rank", "drift", "context", "leakage", "unknown")
Experiment = tuple[Dataset, dict[str, Any]]  # with the truth


def _circuits(device: GateSet, seed: int) -> Circuits:
    return torchgst.random_circuits(device.labels, 200 if device.dim == 2 else 1000, LENGTHS, seed=seed)


def steady(n_qubits: int, seed: int) -> Experiment:
    device = lab(n_qubits, seed)
    return torchgst.simulate(device, _circuits(device, seed), 1000, seed=seed), {}


def drifting(n_qubits: int, seed: int, swing: float = 0.04, n_passes: int = 40) -> Experiment:
    """Passes a minute apart, while the angle of Gxpi2:0 swings with a period of 15 to 40 minutes."""
    device, times = lab(n_qubits, seed), 60.0 * np.arange(n_passes)
    circuits, axis = _circuits(device, seed), "X".ljust(n_qubits, "I")
    angles = swing * np.sin(2 * np.pi * times / np.random.default_rng(seed).uniform(900, 2400))
    moments = (noise.apply_channel(device, rotation(axis, angle)[None], ["Gxpi2:0"]) for angle in angles)
    passes = [torchgst.simulate(now, circuits, 1000 // n_passes, seed=1000 * seed + k) for k, now in enumerate(moments)]
    return Dataset.from_passes(passes, times.tolist()), {"extra_rotation": {"Gxpi2:0": angles}}


def remembering(n_qubits: int, seed: int, angle: float = 0.05) -> Experiment:
    """Gypi2:0 turns about Z when it follows Gxpi2:0."""
    device = lab(n_qubits, seed)
    circuits, gates = _circuits(device, seed), dict(zip(device.labels, device.kraus().detach().numpy(), strict=True))
    gates["Gtail"] = rotation("Z".ljust(n_qubits, "I"), angle) @ gates["Gypi2:0"]
    really = [" ".join(circuit).replace("Gxpi2:0 Gypi2:0", "Gxpi2:0 Gtail") for circuit in circuits]
    hidden = GateSet.from_kraus(gates, rho=device.rho(), effects=device.effects())
    counts = torchgst.simulate(hidden, really, 1000, seed=seed).counts
    return Dataset(circuits, counts), {"context": {"angle": angle}}


def leaky(n_qubits: int, seed: int) -> Experiment:
    """The readout takes level 2 for 1."""
    qubits = lab(n_qubits, seed)
    device = noise.leak(torchgst.extend(qubits, levels=3), 3e-3 / n_qubits, 4e-3, qubits.labels[1:])
    circuits = torchgst.random_circuits(qubits.labels, 300 * n_qubits**2, (*LENGTHS, 96, 128), seed=seed)
    return with_outcomes_edited(torchgst.simulate(device, circuits, 1000, seed=seed), {"2": "1"}, ()), {}


class Case(NamedTuple):
    name: str
    rank: int
    experiment: Callable[[int], Experiment]
    share_of_seeds: float = 1.0


CASES = [
    Case("lab-1q", 4, partial(steady, 1)),
    Case("stable-1q", 4, partial(drifting, 1, swing=0.0)),
    Case("lab-1q", 1, partial(steady, 1)),
    Case("drifting-1q", 4, partial(drifting, 1)),
    Case("remembering-1q", 4, partial(remembering, 1)),
    Case("leaky-1q-binary", 4, partial(leaky, 1)),
    Case("lab-2q", 4, partial(steady, 2)),
    Case("lab-2q", 1, partial(steady, 2), 0.15),
    Case("drifting-2q", 4, partial(drifting, 2), 0.15),
    Case("remembering-2q", 4, partial(remembering, 2, angle=0.08), 0.15),
    Case("leaky-2q-binary", 4, partial(leaky, 2), 0.15),
]


def _experiment(case: Case, seed: int, reference: Path | None) -> Experiment:
    """NAME-SEED.txt in the reference folder, with NAME-SEED.truth.json beside it, replaces our own simulation."""
    if reference is None or not (path := reference / f"{case.name}-{seed}.txt").exists():
        return case.experiment(seed)
    return torchgst.read_dataset(path), json.loads(path.with_suffix(".truth.json").read_text())


def _error(diagnosis: dict[str, Any], truth: dict[str, Any]) -> float | None:
    """In mrad: the rms error of the trajectory around its mean, or that of the context's angle."""
    if diagnosis["cause"] == "drift" and "extra_rotation" in truth:
        found = diagnosis["drift"]["extra_rotation"].get("Gxpi2:0", 0.0)
        return 1e3 * float(np.std(np.subtract(found, truth["extra_rotation"]["Gxpi2:0"])))
    if diagnosis["cause"] == "context" and "context" in truth:
        largest = diagnosis["context"][0]
        is_right = (largest["gate"], largest["after"], largest["term"][0]) == ("Gypi2:0", "Gxpi2:0", "Z")
        return 1e3 * abs(largest["angle"] * is_right - truth["context"]["angle"])
    return None


def confusion(reference: Path | None, device: str, seeds: int) -> Iterator[Row]:
    for case in CASES:
        causes: Counter[str | None] = Counter()
        errors: list[float] = []
        costs = []
        for seed in range(max(1, round(seeds * case.share_of_seeds))):
            data, truth = _experiment(case, seed, reference)
            result = torchgst.fit(data, rank=case.rank, device=device)
            started = time.perf_counter()
            diagnosis = torchgst.analyze(result, diagnose=True).summary["diagnosis"]
            costs.append((time.perf_counter() - started) / result.seconds)
            causes[diagnosis["cause"]] += 1
            errors += filter(None, [_error(diagnosis, truth)])
        yield {
            "device": case.name,
            "fitted rank": case.rank,
            **{cause or "none": causes[cause] for cause in CAUSES},
            "median error, mrad": statistics.median(errors) if errors else None,
            "largest": max(errors, default=None),
            "cost in fits": statistics.median(costs),
        }
