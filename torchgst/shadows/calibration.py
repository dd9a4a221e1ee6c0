"""Tomography of the basis changes {1, H, HS}, on pairs of qubits (0, 1), (2, 3), ... (paper, Protocol 1)."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgst.analysis.options import GaugeWeights
from torchgst.data.circuits import Circuits, random_circuits
from torchgst.data.dataset import Dataset, with_outcomes
from torchgst.errors import InputError, InputWarning, located, whole_number
from torchgst.fitting.model import Padding
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry import seeded
from torchgst.models.register.gateset import GateSet, check_ranks
from torchgst.models.register.gauge.choice import Gauge
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.starts import FixedParts
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.factors import Movable, Ranks
from torchgst.quantum.gates import UNITARIES

Y_GATES = {"HS": "Ghs", "HSdg": "Ghsdg"}
# Ten times the largest chips, and circuits for all blocks together that would take months to run.
_MAX_QUBITS = 10_000
_MAX_CIRCUITS = 10_000_000
# The paper's lengths for this gate set.
_LENGTHS = range(6, 10)
# The unknown state is read in the measurement's own basis, so SPAM, not the gates, must set the gauge.
_WEIGHTS = GaugeWeights(gates=1e-3, state=1.0, measurement=1.0)
# Deviance. The frame needs each gate only to within its statistical error, which costs 1 per parameter.
_TOLERANCE = 0.5
# Deviance per independent frequency. Shot noise gives under 1, and a rank that is a little too low does no harm.
_POOR_FIT = 2.0


def calibration_target(n_qubits: int = 2, y_gate: str = "HS") -> GateSet:
    """The 3ⁿ ideal layers on one or two qubits, for the settings X, Y, Z with qubit 0 varying slowest.

    `"HS"` is S and then H, after which bit 0 means Y = −1. `"HSdg"` uses S†, after which it means Y = +1.
    """
    if y_gate not in Y_GATES or n_qubits not in (1, 2):
        raise InputError(f"expected 1 or 2 qubits and a y_gate of HS or HSdg, got {n_qubits} and {y_gate!r}")
    hadamard = UNITARIES["Gh"]
    phase = UNITARIES["Gp" if y_gate == "HS" else "Gpdag"]
    settings = {"Gh": hadamard, Y_GATES[y_gate]: hadamard @ phase, "Gi": np.eye(2)}
    layers = {}
    for names in itertools.product(settings, repeat=n_qubits):
        gates = "".join(f"{name}:{qubit}" for qubit, name in enumerate(names))
        label = gates if n_qubits == 1 else f"[{gates}]"
        layers[label] = reduce(np.kron, [settings[name] for name in names])
    return GateSet.from_unitaries(layers)


def calibration_circuits(n_qubits: int, n_circuits: int = 400, *, y_gate: str = "HS", seed: int = 0) -> list[Circuits]:
    """Circuits of length 6 to 9 for each pair, and for the last qubit if the number is odd.

    All pairs get the same circuits, so that they can run at once and be fitted as one batch.
    """
    n_pairs, n_single = divmod(whole_number("n_qubits", n_qubits, 1, _MAX_QUBITS), 2)
    sizes = [2] * n_pairs + [1] * n_single
    whole_number("n_circuits", n_circuits, 1, _MAX_CIRCUITS // len(sizes))
    by_size = {
        size: random_circuits(calibration_target(size, y_gate).labels, n_circuits, _LENGTHS, seed=seed)
        for size in set(sizes)
    }
    return [by_size[size] for size in sizes]


def y_gate_of(labels: Sequence[str]) -> str:
    return "HSdg" if any(Y_GATES["HSdg"] in label for label in labels) else "HS"


@dataclass(frozen=True)
class Calibration:
    """One gauge-fixed gate set per block of qubits, in order, with the labels of `calibration_target`."""

    blocks: Sequence[GateSet]
    deviances: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not self.blocks:
            raise InputError("a calibration needs at least one block")
        ordered = []
        for index, block in enumerate(self.blocks):
            with located(f"block {index}"):
                target = calibration_target(qubit_count(block.dim), self.y_gate)
                ordered.append(block.select(target.labels, target.outcomes))
        object.__setattr__(self, "blocks", tuple(ordered))

    @property
    def y_gate(self) -> str:
        return y_gate_of(self.blocks[0].labels)

    @property
    def n_qubits(self) -> int:
        return sum(qubit_count(block.dim) for block in self.blocks)


class _Experiment(NamedTuple):
    """What blocks must share to be fitted as one batch."""

    n_qubits: int
    codes: tuple[str, ...]  # sorted


@torch.no_grad()
def calibrate(data: Sequence[Dataset], *, rank: int = 2, seed: int = 0, device: Any = "auto") -> Calibration:
    """Fit one data set per block, in the order of the qubits. Blocks with the same circuits are one batch."""
    options = FitOptions(rank=rank, seed=seed, device=device, tolerance=_TOLERANCE)
    y_gate = y_gate_of([label for block in data for label in block.labels])
    batches: dict[_Experiment, dict[int, np.ndarray]] = {}
    for index, block in enumerate(data):
        with located(f"block {index}"):
            experiment, counts = _in_standard_order(block, y_gate)
        batches.setdefault(experiment, {})[index] = counts

    fitted: dict[int, tuple[GateSet, float]] = {}
    for experiment, counts_by_block in batches.items():
        fitted |= _fit_batch(options, calibration_target(experiment.n_qubits, y_gate), experiment, counts_by_block)
    in_order = [fitted[index] for index in range(len(data))]
    return Calibration([model for model, _ in in_order], tuple(deviance for _, deviance in in_order))


def _in_standard_order(block: Dataset, y_gate: str) -> tuple[_Experiment, np.ndarray]:
    target = calibration_target(qubit_count(len(block.outcomes)), y_gate)
    target.select(block.labels, block.outcomes)  # refuses other gates or outcomes
    codes = block.circuits.relabel(target.labels).codes
    used = set("".join(codes))
    if unused := [label for index, label in enumerate(target.labels) if chr(index) not in used]:
        raise InputError(f"no circuit uses the gate {unused[0]}")
    order = sorted(range(len(codes)), key=codes.__getitem__)
    counts = with_outcomes(block, target.outcomes).counts.numpy()
    return _Experiment(qubit_count(target.dim), tuple(sorted(codes))), counts[order]


def _fit_batch(
    options: FitOptions, target: GateSet, experiment: _Experiment, counts_by_block: dict[int, np.ndarray]
) -> dict[int, tuple[GateSet, float]]:
    session = Session(options)
    ranks = Ranks(int(options.rank), target.dim, target.dim)
    check_ranks(ranks, target.dim, target.dim)
    ideal = target.double_factors().to(session.device)
    movable = Movable.everything(ideal.n_gates)
    counts = torch.from_numpy(np.stack(list(counts_by_block.values()))).to(session.device)
    likelihood = TreeLikelihood(Circuits.from_codes(list(experiment.codes), target.labels), counts)
    model = KrausModel(target, FixedParts(movable), ranks)
    starts = ideal.take(None).repeated(len(counts))
    starts = model.padded(starts, ranks.kraus, Padding.COLD, likelihood, seeded(options.seed, "padding"))
    solution = model.refine(session, likelihood, starts)
    estimates = Gauge(ideal, ideal, movable, _WEIGHTS).fix(solution.point)

    limit = _POOR_FIT * len(experiment.codes) * (target.dim - 1)
    fitted = {}
    for position, index in enumerate(counts_by_block):
        deviance = float(solution.deviance[position])
        fitted[index] = target.with_factors(estimates.take(position)), deviance
        if not (bool(solution.converged[position]) and deviance <= limit):
            message = f"block {index} is fitted poorly (deviance {deviance:.0f}); try a higher rank"
            warnings.warn(message, InputWarning, stacklevel=4)
    return fitted
