"""What an optimised design gains over the plain one and over pyGSTi's, on devices that it was not chosen for."""

from __future__ import annotations

import importlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import torchgst
from torchgst import Circuits, GateSet, noise
from torchgst.quantum.channels import operator_basis

from .cases import GATE_SETS, lab
from .precision import compared_with_truth
from .tables import Row

_INFIDELITY = {1: 4e-4, 2: 2e-3}
_SHOTS = 1000
_PACKS = {1: "smq1Q_XYI", 2: "smq2Q_XYICNOT"}
# pyGSTi's lengths are powers of two.
_LONGEST_IN_RACE = {1: 1024, 2: 256}


def _with_bad_gate(n_qubits: int, seed: int) -> GateSet:
    """Its Gxpi2:0 is depolarised by ten times the infidelity that the design expects."""
    device = lab(n_qubits, seed)
    paulis = operator_basis(device.dim, device.kraus()) * math.sqrt(device.dim)
    chance = 10 * _INFIDELITY[n_qubits]
    weights = np.sqrt([1 - chance, *[chance / (len(paulis) - 1)] * (len(paulis) - 1)])
    return noise.apply_channel(device, weights[:, None, None] * paulis.numpy(), ["Gxpi2:0"])


class Scenario(NamedTuple):
    device: Callable[[int, int], GateSet]
    guess: float = 1.0  # X, relative to the usual one
    share_of_trials: float = 0.4


SCENARIOS = {
    "lab": Scenario(lab, share_of_trials=1.0),
    "30 mrad": Scenario(partial(lab, rotation=0.03)),
    "one gate 10 X": Scenario(_with_bad_gate),
    "X/3": Scenario(lab, 1 / 3),
    "3 X": Scenario(lab, 3.0),
}


@cache
def _design(n_qubits: int, guess: float, optimize: bool, longest: int | None = None) -> torchgst.Design:
    return torchgst.design(
        GATE_SETS[n_qubits], infidelity=guess * _INFIDELITY[n_qubits], optimize=optimize, longest=longest
    )


def _errors(devices: list[GateSet], circuits: Circuits, shots: int, device: str) -> Row:
    records: dict[str, list[float]] = defaultdict(list)
    for seed, truth in enumerate(devices):
        data = torchgst.simulate(truth, circuits, shots, seed=seed)
        result = torchgst.fit(data, device=device)
        compared_with_truth(torchgst.analyze(result), truth, data, records)
        # A fit in the right basin beats the truth, by about its number of parameters.
        records["lost"].append(result.deviance > float(torchgst.deviance(truth(data.circuits).detach(), data.counts)))

    def rms(name: str) -> float:
        return math.sqrt(np.mean(np.square(records[name])))

    return {
        "trials": len(devices),
        "infidelities": f"{rms('corrected'):.1%}",
        "covered": f"{np.mean(records['infidelity']):.0%}",
        "angles, mrad": f"{1e3 * rms('angle error'):.2f}",
        "readout": f"{rms('readout error'):.1e}",
        "wrong basins": int(sum(records["lost"])),
    }


def _devices(scenario: Scenario, n_qubits: int, trials: int) -> list[GateSet]:
    """A trial on two qubits takes ten times as long, and gives twice the figures."""
    count = max(2, round(trials * scenario.share_of_trials / (1 if n_qubits == 1 else 6)))
    return [scenario.device(n_qubits, seed) for seed in range(2000, 2000 + count)]


def optimised(device: str, trials: int, sizes: tuple[int, ...] = (1, 2)) -> Iterator[Row]:
    for n_qubits in sizes:
        for name, scenario in SCENARIOS.items():
            devices = _devices(scenario, n_qubits, trials)
            for optimize in False, True:
                design = _design(n_qubits, scenario.guess, optimize)
                title = {"qubits": n_qubits, "device": name, "design": "optimised" if optimize else "plain"}
                yield title | _errors(devices, design.circuits, _SHOTS, device)


def race(device: str, trials: int, sizes: tuple[int, ...] = (1, 2)) -> Iterator[Row]:
    """At equal shots in all and equal longest length. On two qubits, pyGSTi's has its reduced fiducial pairs."""
    for n_qubits in sizes:
        longest, pack = _LONGEST_IN_RACE[n_qubits], importlib.import_module(f"pygsti.modelpacks.{_PACKS[n_qubits]}")
        standard = pack.create_gst_experiment_design(longest, fpr=n_qubits > 1).all_circuits_needing_data
        ours = _design(n_qubits, 1.0, True, longest).circuits
        for name, circuits in ("pyGSTi's", Circuits([circuit.str for circuit in standard])), ("optimised", ours):
            shots = round(_SHOTS * len(ours) / len(circuits))
            title = {"qubits": n_qubits, "design": name, "circuits": len(circuits), "shots": shots}
            yield title | _errors(_devices(SCENARIOS["lab"], n_qubits, trials), circuits, shots, device)
