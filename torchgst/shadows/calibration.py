"""Tomography of the basis changes {1, H, HS}, on pairs of qubits (0, 1), (2, 3), ..."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch

from torchgst.analysis.gauge.choice import gauge_fixed
from torchgst.analysis.gauge.group import GaugeWeights
from torchgst.errors import InputError, InputWarning, located
from torchgst.fitting.loss.kraus import Movable
from torchgst.fitting.options import FitOptions, whole_number
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.stages import Problem, refine
from torchgst.fitting.starts import COLD_PADDING, prepared
from torchgst.geometry import seeded
from torchgst.model.circuits import Circuits, random_circuits
from torchgst.model.dataset import Dataset
from torchgst.model.factors import Factors, Ranks
from torchgst.model.gateset import GateSet, check_ranks
from torchgst.model.standard import UNITARIES

Y_GATES = {"HS": "Ghs", "HSdg": "Ghsdg"}
# The unknown state is read in the measurement's own basis, so SPAM, not the gates, must set the gauge.
_WEIGHTS = GaugeWeights(1e-3, 1.0, 1.0)


def calibration_target(n_qubits: int = 2, y_gate: str = "HS") -> GateSet:
    """The 3ⁿ ideal layers on one or two qubits, for the settings X, Y, Z with qubit 0 varying slowest.

    `"HS"` is S and then H, after which bit 0 means Y = −1. `"HSdg"` uses S†, after which it means Y = +1.
    """
    if y_gate not in Y_GATES or n_qubits not in (1, 2):
        raise InputError(f"expected 1 or 2 qubits and a y_gate of HS or HSdg, got {n_qubits} and {y_gate!r}")
    h = UNITARIES["Gh"]
    single = {"Gh": h, Y_GATES[y_gate]: h @ UNITARIES["Gp" if y_gate == "HS" else "Gpdag"], "Gi": np.eye(2)}
    layers = {}
    for names in itertools.product(single, repeat=n_qubits):
        label = "".join(f"{name}:{qubit}" for qubit, name in enumerate(names))
        layers[label if n_qubits == 1 else f"[{label}]"] = reduce(np.kron, [single[name] for name in names])
    return GateSet.from_unitaries(layers)


def calibration_circuits(n_qubits: int, n_circuits: int = 400, *, y_gate: str = "HS", seed: int = 0) -> list[Circuits]:
    """Circuits of length 6 to 9 for each pair, and for the last qubit if the number is odd.

    All pairs get the same circuits, so that they can run at once and be fitted as one batch.
    """
    sizes = [2] * (whole_number("n_qubits", n_qubits, 1) // 2) + [1] * (n_qubits % 2)
    circuits = {
        n: random_circuits(calibration_target(n, y_gate).labels, n_circuits, range(6, 10), seed=seed)
        for n in set(sizes)
    }
    return [circuits[size] for size in sizes]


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
                target = calibration_target(block.dim.bit_length() - 1, self.y_gate)
                ordered.append(block.select(target.labels, target.outcomes))
        object.__setattr__(self, "blocks", tuple(ordered))

    @property
    def y_gate(self) -> str:
        return y_gate_of(self.blocks[0].labels)

    @property
    def n_qubits(self) -> int:
        return sum(block.dim.bit_length() - 1 for block in self.blocks)


@torch.no_grad()
def calibrate(data: Sequence[Dataset], *, rank: int = 2, seed: int = 0, device: Any = "auto") -> Calibration:
    """Fit one data set per block, in the order of the qubits. Blocks with the same circuits are one batch."""
    session = Session(FitOptions(rank=rank, seed=seed, device=device, tolerance=0.5))
    y_gate = y_gate_of([label for block in data for label in block.labels])
    batches: dict[tuple[int, tuple[str, ...]], dict[int, torch.Tensor]] = {}
    for index, block in enumerate(data):
        with located(f"block {index}"):
            target = calibration_target(len(block.outcomes).bit_length() - 1, y_gate)
            target.select(block.labels, block.outcomes)
            codes = block.circuits.relabel(target.labels).codes
            if unused := [label for i, label in enumerate(target.labels) if chr(i) not in "".join(codes)]:
                raise InputError(f"no circuit uses the gate {unused[0]}")
        order = sorted(range(len(codes)), key=codes.__getitem__)
        counts = block.counts.numpy()[order][:, [block.outcomes.index(outcome) for outcome in target.outcomes]]
        batches.setdefault((target.dim, tuple(codes[i] for i in order)), {})[index] = torch.from_numpy(counts)

    fitted: dict[int, tuple[GateSet, float]] = {}
    for (dim, shared), members in batches.items():
        target, ranks = calibration_target(dim.bit_length() - 1, y_gate), Ranks(rank, dim, dim)
        check_ranks(ranks, dim, dim)
        ideal, movable = target.double_factors().map(lambda x: x.to(session.device)), Movable.of(target)
        counts_of_all = torch.stack(list(members.values())).to(session.device)
        problem = Problem(Circuits.from_codes(list(shared), target.labels), counts_of_all, movable)
        start = prepared(
            Factors.stack([ideal] * len(members)), ranks, COLD_PADDING, seeded(seed, "padding"), None, movable
        )
        outcome = refine(Session(session.options), problem, start)
        factors = gauge_fixed(outcome.factors, ideal, movable, _WEIGHTS, nearby=True)
        for position, index in enumerate(members):
            fitted[index] = target.with_factors(factors.take(position)), float(outcome.deviance[position])
            if not bool(outcome.converged[position]) or fitted[index][1] > 2 * len(shared) * (dim - 1):
                message = f"block {index} is fitted poorly (deviance {fitted[index][1]:.0f}); try a higher rank"
                warnings.warn(message, InputWarning, stacklevel=3)
    return Calibration([fitted[i][0] for i in range(len(data))], tuple(fitted[i][1] for i in range(len(data))))
