"""Does any printed figure claim more than the data show? Random devices of every kind, on circuits as labs run them.

A trial draws a device, sound or with one fault, a kind of circuits and a number of shots. Its *pulls* are the
distances of the printed figures from the truth, in their own standard errors. Only figures that no gauge changes
take part, since the true device is in a gauge of its own.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import torchgst
from torchgst import Circuits, builtin, extend, noise
from torchgst.analysis.sections.figure import Figure
from torchgst.planning.extended import draw_circuits
from torchgst.quantum.gates import rotation

from .tables import Row

X, Y, IDLE = "Gxpi2:0", "Gypi2:0", "[]"
Random = np.random.Generator


class Experiment(NamedTuple):
    device: Any
    circuits: Circuits
    options: dict[str, Any]
    truth: dict[tuple[str, str], float]  # by gate or instrument, and figure


class Trial(NamedTuple):
    kind: str
    circuits: str
    shots: int
    verdict: str
    n_sigma: float | None
    pulls: dict[tuple[str, str], float]
    covered: list[bool]
    n_withheld: int


def _noise_kraus(random: Random, strength: float) -> np.ndarray:
    """Decay, dephasing and depolarising in random shares, with a process infidelity near `strength`."""
    decay, dephasing, depolarising = strength * random.dirichlet([1, 1, 1])
    damping = np.array([[[1, 0], [0, math.sqrt(1 - 2 * decay)]], [[0, math.sqrt(2 * decay)], [0, 0]]])
    chances = np.array([1 - dephasing - depolarising, depolarising / 3, depolarising / 3, depolarising / 3 + dephasing])
    paulis = np.stack([np.eye(2), *(rotation(axis, math.pi) for axis in "XYZ")]) * np.sqrt(chances)[:, None, None]
    return (paulis[:, None] @ damping).reshape(-1, 2, 2)


def _infidelity(kraus: np.ndarray) -> float:
    return float(1 - np.sum(np.abs(np.trace(kraus, axis1=1, axis2=2)) ** 2) / kraus.shape[-1] ** 2)


def _with_gate_errors(
    ideal: Any, axes: dict[str, str], random: Random, is_faulty: bool
) -> tuple[Any, dict[tuple[str, str], float]]:
    """Each one-qubit gate gets noise and a rotation about its axis, and one of a faulty device's a large one."""
    device, truth = ideal, {}
    faulty_gate = random.choice(list(axes)) if is_faulty else None
    for label, axis in axes.items():
        angle = random.normal(0, 0.003)
        if label == faulty_gate:
            angle = random.choice([-1, 1]) * random.uniform(0.02, 0.08)
        kraus = _noise_kraus(random, 10 ** random.uniform(-3.3, -2.3)) @ rotation(axis, angle)
        truth[label, "process_infidelity"] = _infidelity(kraus)
        truth[label, axis] = angle
        if getattr(ideal, "levels", 2) == 3:
            kraus = np.pad(kraus, ((0, 0), (0, 1), (0, 1)))
            kraus[0, 2, 2] = 1
        device = noise.apply_channel(device, kraus, [label])
    return device, truth


def _random(random: Random) -> Circuits:
    return torchgst.random_circuits([X, Y, IDLE], 150, range(30), seed=int(random.integers(1 << 30)))


def _designed(random: Random) -> Circuits:
    return torchgst.design("1q-xyi", infidelity=2e-3, seed=int(random.integers(1 << 30))).circuits


def _too_few(random: Random) -> Circuits:
    return _random(random).select(random.permutation(150)[: random.integers(8, 30)])


def _one_length(random: Random) -> Circuits:
    return torchgst.random_circuits([X, Y, IDLE], 100, 10, seed=int(random.integers(1 << 30)))


def _benchmarking(random: Random) -> Circuits:
    """Random gates, followed by the fewest that lead back to a pole."""
    unitaries = {X: rotation("X", math.pi / 2), Y: rotation("Y", math.pi / 2), IDLE: np.eye(2)}
    circuits = []
    for length in np.repeat([2, 8, 32, 96], 15):
        layers = random.choice(list(unitaries), length).tolist()
        state = np.array([1, 0])
        for label in layers:
            state = unitaries[label] @ state
        ending = next(end for end in (IDLE, X, Y) if abs(abs(unitaries[end] @ state)[0] ** 2 - 0.5) > 0.4)
        circuits.append([*layers, ending])
    return Circuits(circuits)


def _scans(random: Random) -> Circuits:
    """Ramsey and T1."""
    waits = range(0, 400, 16)
    return Circuits(
        [[*first, *[IDLE] * wait, *last] for first, last in (([X], [X]), ([X], [Y]), ([X, X], [])) for wait in waits]
    )


def _process_tomography(random: Random) -> Circuits:
    fiducials = [[], [X], [Y], [X, X], [X, X, X], [Y, Y, Y]]
    return Circuits([[*a, gate, *b] for a, b in itertools.product(fiducials, repeat=2) for gate in (X, Y, IDLE)])


LAB_CIRCUITS: dict[str, Callable[[Random], Circuits]] = {
    "random": _random,
    "designed": _designed,
    "too few": _too_few,
    "one length": _one_length,
    "benchmarking": _benchmarking,
    "Ramsey and T1": _scans,
    "process tomography": _process_tomography,
}
_AXES = {X: "X", Y: "Y", IDLE: "Z"}


def _plain(random: Random, circuits: str, is_faulty: bool) -> Experiment:
    device, truth = _with_gate_errors(builtin("1q-xyi"), _AXES, random, is_faulty)
    device = noise.misread(device, *random.uniform(0.003, 0.04, 2))
    return Experiment(device, LAB_CIRCUITS[circuits](random), {}, truth)


def _extended_circuits(ideal: Any, random: Random, circuits: str, infidelity: float | None = None) -> Circuits:
    count, lengths = {"random": (200, range(16)), "too few": (25, range(16)), "one length": (150, [8])}[circuits]
    infidelity = infidelity if circuits == "random" else None
    return draw_circuits(ideal, count, lengths, int(random.integers(1 << 30)), infidelity)


def _instrument(random: Random, circuits: str, is_faulty: bool) -> Experiment:
    ideal, wrong = builtin("1q-xyi-measure"), random.uniform(0.005, 0.05)
    device, truth = _with_gate_errors(ideal, _AXES, random, is_faulty)
    flip = random.uniform(0.002, 0.02)
    device = noise.apply_channel(
        device, [math.sqrt(1 - flip) * np.eye(2), math.sqrt(flip) * rotation("X", math.pi)], ["Iz:0"]
    )
    device = noise.misread(noise.misreport(device, wrong), *random.uniform(0.003, 0.04, 2))
    truth |= {("Iz:0", "readout_fidelity"): 1 - wrong, ("Iz:0", "qnd_fidelity"): (1 - wrong) * (1 - flip)}
    return Experiment(device, _extended_circuits(ideal, random, circuits), {}, truth)


def _three_levels(random: Random, circuits: str, is_faulty: bool) -> Experiment:
    ideal, leakage = extend(builtin("1q-xyi"), levels=3), random.uniform(1e-3, 5e-3)
    device, truth = _with_gate_errors(ideal, _AXES, random, is_faulty)
    device = noise.depolarize(noise.leak(noise.leak(device, 0, 0.005), leakage, gates=[X]), measurement=0.02)
    del truth[X, "process_infidelity"]
    truth |= {(X, "leakage"): leakage, (Y, "leakage"): 0.0}
    return Experiment(device, _extended_circuits(ideal, random, circuits, 4e-3), {"levels": 3}, truth)


def _family(random: Random, circuits: str, is_faulty: bool) -> Experiment:
    ideal, scale = extend(builtin("1q-xyi"), family="Gyr"), random.normal(1, 0.02)
    device, truth = _with_gate_errors(ideal, _AXES, random, is_faulty)
    device = noise.scale_angles(noise.apply_channel(device, _noise_kraus(random, 2e-3), ["Gyr:0"]), scale)
    device = noise.misread(device, *random.uniform(0.003, 0.04, 2))
    truth["Gyr:0", "angle_scale"] = scale
    return Experiment(device, _extended_circuits(ideal, random, circuits), {"family": ["Gyr"]}, truth)


def _chip(random: Random, circuits: str, is_faulty: bool) -> Experiment:
    n_qubits, seed = int(random.choice([3, 7])), int(random.integers(1 << 30))
    count, lengths = {"random": (300, [1, 2, 4, 8, 16]), "too few": (30, [1, 2, 4, 8]), "one length": (200, [6])}[
        circuits
    ]
    design = torchgst.design(f"{n_qubits}q-xyi-cz", count, lengths=lengths, model="local", seed=seed)
    axis_of = {"Gxpi2": "X", "Gypi2": "Y", "Gi": "Z"}
    axes = {f"{name}:{qubit}": axis for qubit in range(n_qubits) for name, axis in axis_of.items()}
    device, truth = _with_gate_errors(design.target, axes, random, is_faulty)
    for label in design.target.labels[3 * n_qubits :]:
        kraus = np.kron(_noise_kraus(random, 4e-3), _noise_kraus(random, 4e-3))
        device, truth[label, "process_infidelity"] = noise.apply_channel(device, kraus, [label]), _infidelity(kraus)
    device = noise.misread(device, *random.uniform(0.003, 0.04, (2, n_qubits)))
    return Experiment(device, design.circuits, {"model": "local"}, truth)


class Kind(NamedTuple):
    make: Callable[[Random, str, bool], Experiment]
    circuits: tuple[str, ...] = ("random", "too few", "random", "one length")
    shots: tuple[int, ...] = (10, 100, 1000, 10_000, 100_000)
    share_of_trials: float = 0.4
    bootstrap: int = 0


KINDS = {
    "plain": Kind(_plain, tuple(LAB_CIRCUITS), share_of_trials=1.4),
    "plain, bootstrap": Kind(
        _plain, ("random", "too few", "designed", "benchmarking"), share_of_trials=0.3, bootstrap=20
    ),
    "instrument": Kind(_instrument),
    "three levels": Kind(_three_levels),
    "family": Kind(_family, share_of_trials=1.4),
    "chip": Kind(_chip, shots=(30, 300, 3000), share_of_trials=0.24),
}


def _figure(sections: Any, subject: str, name: str) -> Figure:
    for instrument in sections.instruments.instruments:
        if instrument.label == subject:
            return next(iter(instrument.rows()))[1][name]
    figures = next((gate.figures for gate in sections.gates.gates if gate.label == subject), None)
    if figures is None:
        return Figure()
    return (figures.hamiltonian or {}).get(name, Figure()) if name in ("X", "Y", "Z") else getattr(figures, name)


def trial(name: str, index: int, device: str = "cpu") -> Trial:
    kind, random = KINDS[name], np.random.default_rng([index, list(KINDS).index(name)])
    circuits, shots = kind.circuits[index % len(kind.circuits)], int(random.choice(kind.shots))
    experiment = kind.make(random, circuits, bool(random.integers(2)))
    data = torchgst.simulate(experiment.device, experiment.circuits, shots, seed=index)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", torchgst.InputWarning)
        result = torchgst.fit(data, device=device, **experiment.options)
        sections = torchgst.analyze(result, bootstrap=kind.bootstrap).sections

    pulls, covered, n_withheld = {}, [], 0
    for key, true in experiment.truth.items():
        figure = _figure(sections, *key)
        if figure.best is None or figure.interval is None:
            n_withheld += 1
            continue
        low, high = figure.robust_interval or figure.interval
        covered.append(low <= true <= high)
        error = figure.error if figure.bias_corrected is not None else figure.robust_error or figure.standard_error
        # What is printed as an upper bound claims no more than its interval.
        pulls[key] = 0.0 if figure.upper_bound and true < high else (figure.best - true) / max(error or 0, 1e-12)
    return Trial(name, circuits, shots, sections.test.verdict, sections.test.n_sigma, pulls, covered, n_withheld)


def summarised(trials: list[Trial]) -> Row:
    trusted = [each for each in trials if each.verdict != "poor"]
    pulls = [abs(pull) for each in trusted for pull in each.pulls.values()]
    n_sigmas = [each.n_sigma for each in trials if each.n_sigma is not None]
    covered = [is_covered for each in trials for is_covered in each.covered]
    return {
        "model": trials[0].kind,
        "fits": len(trials),
        "underdetermined": sum(each.verdict == "underdetermined" for each in trials),
        "poor": len(trials) - len(trusted),
        "N-sigma": f"{np.mean(n_sigmas):+.2f} ± {np.std(n_sigmas):.2f}",
        "figures": len(covered),
        "withheld": sum(each.n_withheld for each in trials),
        "covered": f"{np.mean(covered):.1%}",
        "largest pull": f"{max(pulls):.1f}",
        "beyond 5": int(sum(pull > 5 for pull in pulls)),
    }


def honesty(device: str, trials: int) -> Iterator[Row]:
    by_kind = defaultdict(list)
    for name, kind in KINDS.items():
        for index in range(max(4, round(kind.share_of_trials * trials))):
            by_kind[name].append(trial(name, index, device))
        yield summarised(by_kind[name])
