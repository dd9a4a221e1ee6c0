"""How precise infidelities are, how often intervals cover, and the null of the fit test, on fresh devices."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch

import torchgst
from torchgst import GateSet, noise
from torchgst.analysis.figures.merit import Merit
from torchgst.analysis.figures.readout import assignment_matrix, readout_errors
from torchgst.analysis.sections.figure import Figure
from torchgst.quantum.channels import operator_to_vector

from .cases import GATE_SETS, RECIPES, lab, simulate
from .tables import Row


def depolarising(strength: float, rotation: float, n_qubits: int, seed: int) -> GateSet:
    device = noise.noisy_device(GATE_SETS[n_qubits], depolarizing=strength, gamma=rotation / 2, spam=0, seed=seed)
    return noise.misread(device, 0.01, 0.03)


DEVICES: dict[str, Callable[[int, int], GateSet]] = {
    "lab": lab,
    "lab, 30 mrad": partial(lab, rotation=0.03),
    "unitary": partial(depolarising, 0, 0.01),
    "depolarising": partial(depolarising, 0.002, 0),
}


class Case(NamedTuple):
    device: str
    n_qubits: int
    infidelity: float | None  # as given to `design`
    shots: int
    rank: int
    share_of_trials: float


CASES = [
    Case("lab", 1, 4e-4, 1000, 4, 0.4),
    Case("lab", 2, 2e-3, 1000, 4, 0.08),
    Case("lab", 2, 2e-3, 1000, 16, 0.08),
    Case("lab, 30 mrad", 1, 4e-4, 1000, 4, 0.15),
    Case("lab", 1, 8e-5, 1000, 4, 0.08),
    Case("lab", 1, 2e-3, 1000, 4, 0.15),
    Case("lab", 1, 4e-4, 50, 4, 0.2),
    *(Case(name, 1, None, shots, 4, 1) for name in ("lab", "unitary", "depolarising") for shots in (1000, 50)),
    Case("lab", 2, None, 1000, 16, 0.12),
    Case("lab", 2, None, 50, 16, 0.12),
    Case("unitary", 2, None, 1000, 4, 0.12),
    Case("depolarising", 2, None, 1000, 16, 0.12),
    Case("lab", 3, None, 1000, 4, 0.08),
]


def _trial(case: Case, seed: int, device: str, records: dict[str, list[float]]) -> None:
    truth = DEVICES[case.device](case.n_qubits, seed)
    circuits = torchgst.design(GATE_SETS[case.n_qubits], infidelity=case.infidelity, seed=seed).circuits
    data = torchgst.simulate(truth, circuits, case.shots, seed=seed + 10**6)
    compared_with_truth(torchgst.analyze(torchgst.fit(data, rank=case.rank, device=device)), truth, data, records)


def compared_with_truth(
    analysis: torchgst.Analysis, truth: GateSet, data: torchgst.Dataset, records: dict[str, list[float]]
) -> None:
    """Add each figure's error, and whether its interval covers, to the `records`."""
    sections = analysis.sections
    true_model = torchgst.fix_gauge(truth.select(data.labels), analysis.reference.cpu()).double_factors()
    reference = analysis.reference.cpu().double_factors()
    true = Merit(reference.kraus[:, 0], true_model.kraus)(true_model.pauli().gates)
    true_readout = readout_errors(assignment_matrix(true_model.pauli(), reference.pauli().state), data.outcomes, None)
    true_distances = torchgst.diamond_distance(true_model.kraus, reference.kraus)
    pairs: list[tuple[str, Figure, Any]] = []
    for index, gate in enumerate(sections.gates.gates):
        figure, infidelity = gate.figures.process_infidelity, float(true.process_infidelity[index])
        low, high = figure.interval or (math.nan, math.nan)
        records["error"].append((figure.value or 0) / infidelity - 1)
        records["corrected"].append((figure.bias_corrected or 0) / infidelity - 1)
        records["half-width"].append((high - low) / 2 / infidelity)
        pairs += [("infidelity", figure, infidelity), ("diamond", gate.figures.diamond_distance, true_distances[index])]
        angles = zip((gate.figures.hamiltonian or {}).values(), true.hamiltonian[index], strict=True)
        pairs += [("angle", *pair) for pair in angles]
    for qubit, true_errors in zip(sections.spam.readout, true_readout, strict=True):
        pairs += [("readout", *pair) for pair in zip(qubit.figures.values(), true_errors, strict=True)]
    for kind, figure, value in pairs:
        low, high = figure.interval or (math.nan, math.nan)
        records[kind].append(low <= float(value) <= high)
        records[f"{kind} error"].append(math.nan if figure.best is None else figure.best - float(value))
    records["N-sigma"].append(sections.test.n_sigma or 0)
    records["poor"].append(sections.test.verdict == "poor")
    records["claims"].append(any(finding.kind != "stochastic" for finding in sections.findings.findings))


def precision(device: str, trials: int) -> Iterator[Row]:
    for case in CASES:
        records: dict[str, list[float]] = defaultdict(list)
        count = max(2, round(case.share_of_trials * trials))
        for seed in range(1000, 1000 + count):
            _trial(case, seed, device, records)
        mean = {name: float(np.mean(values)) for name, values in records.items()}
        yield {
            "device": case.device,
            "qubits": case.n_qubits,
            "X": case.infidelity,
            "shots": case.shots,
            "rank": case.rank,
            "trials": count,
            "bias": f"{mean['error']:+.0%}",
            "corrected": f"{mean['corrected']:+.0%}",
            "rms": f"{math.sqrt(np.mean(np.square(records['error']))):.1%}",
            "half-width": f"{mean['half-width']:.0%}",
            **{f"{kind} covered": f"{mean[kind]:.1%}" for kind in ("infidelity", "angle", "readout", "diamond")},
            "N-sigma": f"{mean['N-sigma']:+.2f} ± {np.std(records['N-sigma'], ddof=1):.2f}",
            "poor": f"{mean['poor']:.0%}",
            "claims a rotation": f"{mean['claims']:.0%}",
        }


def shrinkage(device: str, trials: int) -> Iterator[Row]:
    """The mean variation error with `shrink`, against plain maximum likelihood."""
    cases = [("2q-mixed", 16), ("2q-mixed", 4), ("2q-len7-400", 4), ("1q-len7", 4), ("1q-damped", 4)]
    for name, rank in cases:
        errors = []
        for seed in range(101, 101 + (trials if name.startswith("2q") else 5 * trials)):
            data, truth = simulate(RECIPES[name], seed)
            fits = (torchgst.fit(data, rank=rank, shrink=shrink, device=device) for shrink in (False, True))
            errors.append([torchgst.mean_variation_error(result.model, truth) for result in fits])
        plain, shrunk = np.array(errors).T
        yield {
            "case": name,
            "rank": rank,
            "trials": len(errors),
            "plain MVE": plain.mean(),
            "shrunk MVE": shrunk.mean(),
            "worst ratio": (shrunk / plain).max(),
        }


def benchmarking_rate(truth: GateSet, target: GateSet, longest: int, seed: int) -> float:
    """The error per gate from a simulated experiment: random gates, a perfect inverse, and a fit of A λˡ + 1/d."""
    lengths = np.linspace(longest / 10, longest, 8).astype(int)
    unitaries = dict(zip(target.labels, target.unitaries().detach(), strict=True))
    gates = dict(zip(truth.labels, truth.ptm().detach(), strict=True))
    state = operator_to_vector(truth.rho().detach())
    survivals = []
    for length in lengths:
        chances = []
        for circuit in torchgst.random_circuits(target.labels, 40, int(length), seed=seed):
            ideal = reduce(lambda vector, label: unitaries[label] @ vector, circuit, target.rho().detach()[:, 0])
            final = reduce(lambda vector, label: gates[label] @ vector, circuit, state)
            chances.append(float(final @ operator_to_vector(torch.outer(ideal, ideal.conj()))))
        survivals.append(np.random.default_rng([seed, length]).binomial(1000, np.clip(chances, 0, 1)).mean() / 1000)
    slope, _ = np.polyfit(lengths, np.log(np.array(survivals) - 1 / target.dim), 1)
    return (1 - math.exp(slope)) * (target.dim - 1) / target.dim


def cross_check(device: str, trials: int) -> Iterator[Row]:
    """Against a simulated experiment of randomized benchmarking."""
    target = torchgst.builtin("1q-xyi")
    errors: dict[str, list[float]] = defaultdict(list)
    for seed in range(1000, 1000 + trials):
        truth = lab(1, seed)
        data = torchgst.simulate(truth, torchgst.design(target, infidelity=5e-4, seed=seed).circuits, 1000, seed=seed)
        summary = torchgst.analyze(torchgst.fit(data, device=device)).summary
        predicted = summary["randomized_benchmarking"]["error_per_gate"]
        measured = benchmarking_rate(truth, target, 1000, seed)
        errors["predicted benchmarking rate, against a simulated experiment"].append(predicted / measured - 1)
    for name, values in errors.items():
        yield {"figure": name, "bias": f"{np.mean(values):+.1%}", "rms": f"{math.sqrt(np.mean(np.square(values))):.1%}"}
