"""Models as users write them."""

import math

import torch

import torchgst
from torchgst.quantum.channels import pauli

X, Y, Z = (torch.from_numpy(pauli(name)) for name in "XYZ")
LOWER, ONE = (X + 1j * Y) / 2, (torch.eye(2) - Z) / 2
TRUTH = {"amplitude_error": 0.01, "detuning": 1.5e5, "t1": 8e-6, "t2": 6e-6}


def parameter(value, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(value, dtype=dtype))


class Qubit(torch.nn.Module):
    """Times are given in seconds, and held in `unit`s."""

    def __init__(self, amplitude_error=0.0, detuning=0.0, t1=20e-6, t2=10e-6, unit=1.0, dtype=torch.float64):
        super().__init__()
        self.amplitude_error = parameter(amplitude_error, dtype)
        self.detuning = parameter(detuning * unit, dtype)
        self.t1, self.t2 = parameter(t1 / unit, dtype), parameter(t2 / unit, dtype)
        self.time = 30e-9 / unit
        self.operators = [each.to(dtype.to_complex()) for each in (X, Y, LOWER, ONE)]

    def forward(self):
        x, y, lower, one = self.operators
        jumps = [lower / self.t1.sqrt(), one * (2 / self.t2 - 1 / self.t1).sqrt()]
        static, rabi = 2 * math.pi * self.detuning * one, (1 + self.amplitude_error) * math.pi / 4 / self.time
        drives = {"Gypi2:0": y, "[]": 0 * x, "Gxpi2:0": x}
        return {label: torchgst.evolve(static + rabi * drive, jumps, self.time) for label, drive in drives.items()}


class Pair(torch.nn.Module):
    """Ten parameters: amplitudes, detunings and rates of two qubits, their ZZ, and the CZ's phase."""

    def __init__(self, seed=None):
        super().__init__()
        draws = torch.zeros(10) if seed is None else torch.randn(10, generator=torch.Generator().manual_seed(seed))
        draws = draws.double()
        self.amplitude = torch.nn.Parameter(0.02 * draws[:2])
        self.detuning = torch.nn.Parameter(1e5 * draws[2:4])
        self.t1 = torch.nn.Parameter(1e-5 * (0.3 * draws[4:6]).exp())
        self.t_phi = torch.nn.Parameter(1e-5 * (0.3 * draws[6:8]).exp())
        self.zz, self.phase = torch.nn.Parameter(1e5 * draws[8]), torch.nn.Parameter(0.05 * draws[9])

    def forward(self):
        def on(operator, qubit):
            return torch.kron(*[operator, torch.eye(2, dtype=X.dtype)][:: 1 - 2 * qubit])

        time, both = 50e-9, torch.kron(ONE, ONE)
        static = 2 * math.pi * (self.zz * both + sum(self.detuning[q] * on(ONE, q) for q in (0, 1)))
        jumps = [on(LOWER, q) / self.t1[q].sqrt() for q in (0, 1)]
        jumps += [on(ONE, q) * (2 / self.t_phi[q]).sqrt() for q in (0, 1)]
        drives = {"[]": 0 * both, "Gcphase:0:1": (math.pi + self.phase) * both}
        for q in 0, 1:
            for name, axis in ("x", X), ("y", Y):
                drives[f"G{name}pi2:{q}"] = (1 + self.amplitude[q]) * math.pi / 4 * on(axis, q)
        return {label: torchgst.evolve(static + drive / time, jumps, time) for label, drive in drives.items()}


def counts_of(module, n_circuits=120, lengths=(1, 2, 4, 8, 16, 32, 64), shots=1000, seed=0):
    device = torchgst.noise.misread(torchgst.Parametric(module).gate_set(), 0.01, 0.03)
    circuits = torchgst.random_circuits(device.labels, n_circuits, lengths, seed=seed)
    return torchgst.simulate(device, circuits, shots, seed=seed)
