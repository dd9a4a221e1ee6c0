"""One small noisy device of each kind, with its counts and the options that fit it."""

from functools import cache
from typing import NamedTuple

import numpy as np

import torchgst
from torchgst import builtin, extend, noise
from torchgst.planning.extended import draw_circuits
from torchgst.quantum.gates import rotation

OVER_ROTATION = 0.06  # of Gxpi2:0, on every device


class Kind(NamedTuple):
    device: object
    data: torchgst.Dataset
    options: dict

    def flags(self):
        found = []
        for name, value in self.options.items():
            found += [f"--{name}", *(value if isinstance(value, list) else [value])]
        return found

    def fit(self, **more):
        return torchgst.fit(self.data, **self.options | more)


def _register(ideal, options, seed, leakage=0.0, misreport=0.0, angle=OVER_ROTATION):
    turn = np.eye(ideal.dim, dtype=complex)
    turn[:2, :2] = rotation("X", angle)
    device = noise.apply_channel(ideal, turn[None], ["Gxpi2:0"])
    free = [label for label in ideal.operations if label != "Gzr:0"]
    dephasing = np.stack([0.996**0.5 * np.eye(ideal.dim), 0.004**0.5 * np.diag([1, -1, 1][: ideal.dim])])
    device = noise.apply_channel(device, dephasing, [label for label in free if label != "[]"])
    if leakage:
        device = noise.leak(device, leakage, 0.02, ["Gypi2:0"])
    if misreport:
        device = noise.misreport(device, misreport)
    device = noise.depolarize(device, measurement=0.03)
    if ideal.labels == ideal.operations and ideal.dim == 2:
        circuits = torchgst.random_circuits(ideal.labels, 150, range(20), seed=seed)
    else:
        circuits = draw_circuits(ideal, 200, range(20), seed)
    return Kind(device, torchgst.simulate(device, circuits, 1000, seed=seed), options)


def with_virtual_z(circuits, n_qubits, seed):
    """Random Z rotations before the first layer, and after about every second one."""
    random = np.random.default_rng(seed)

    def turns():
        qubits = np.flatnonzero(random.random(n_qubits) < 0.6).tolist() or [0]
        return "[" + "".join(f"Gzr;{random.uniform(-3, 3):.3f}:{qubit}" for qubit in qubits) + "]"

    layered = []
    for code in circuits.codes:
        layers = [turns()]
        for symbol in code:
            layers += [circuits.labels[ord(symbol)], turns()][: random.integers(1, 3)]
        layered.append(layers)
    return torchgst.Circuits(layered)


def _chip(n_qubits, options, seed, angle=OVER_ROTATION):
    design = torchgst.design(f"{n_qubits}q-xyi-cz", 120, lengths=[1, 2, 4, 8], model="local", seed=seed)
    device = noise.apply_channel(design.target, rotation("X", angle)[None], ["Gxpi2:0"])
    device = noise.misread(
        noise.apply_channel(device, [0.98**0.5 * np.eye(4), 0.02**0.5 * rotation("ZI", np.pi)]), 0.01, 0.02
    )
    circuits = design.circuits
    if "family" in options:
        device, circuits = extend(device, family="Gzr"), with_virtual_z(circuits, n_qubits, seed)
    return Kind(device, torchgst.simulate(device, circuits, 2000, seed=seed), {"model": "local", **options})


@cache
def kind(name, seed=0, angle=OVER_ROTATION):
    qubit = builtin("1q-xyi")
    virtual = {"family": ["Gzr"], "fix": ["Gzr"]}
    makers = {
        "plain": lambda: _register(qubit, {}, seed, angle=angle),
        "instrument": lambda: _register(extend(qubit, instruments="Iz:0"), {}, seed, misreport=0.03, angle=angle),
        "three levels": lambda: _register(extend(qubit, levels=3), {"levels": 3}, seed, leakage=0.005, angle=angle),
        "family": lambda: _register(extend(qubit, family="Gyr"), {"family": ["Gyr"]}, seed, angle=angle),
        "leaky family": lambda: _register(
            extend(qubit, family=["Gyr", "Gzr"], levels=3),
            {"family": ["Gyr", "Gzr"], "fix": ["Gzr"], "levels": 3},
            seed,
            leakage=0.005,
            angle=angle,
        ),
        "chip": lambda: _chip(3, {}, seed, angle),
        "chip with virtual Z": lambda: _chip(3, virtual, seed, angle),
    }
    return makers[name]()


KINDS = ("plain", "instrument", "three levels", "family", "leaky family", "chip", "chip with virtual Z")
