"""A user's model against torch's LBFGS, its coverage, and a list of data sets against a loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchgst
from torchgst import noise
from torchgst.quantum.channels import pauli

from .tables import Row

_GATE_TIME = 50e-9
# The start of each parameter, and its spread among devices.
_USUAL: dict[str, tuple[Any, float]] = {
    "amplitude": ([0.0, 0.0], 0.02),
    "detuning": ([0.0, 0.0], 1e5),
    "t1": ([1e-5, 1e-5], 2e-6),
    "t_phi": ([1e-5, 1e-5], 2e-6),
    "zz": (0.0, 1e5),
    "phase": (0.0, 0.05),
}


class Pair(nn.Module):
    """Ten parameters, in hertz and seconds."""

    amplitude: Tensor
    detuning: Tensor
    t1: Tensor
    t_phi: Tensor
    zz: Tensor
    phase: Tensor

    def __init__(self, seed: int | None = None, *, knows_readout: bool = False) -> None:
        super().__init__()
        random = np.random.default_rng(seed)
        for name, (start, spread) in _USUAL.items():
            value = np.array(start) + (0 if seed is None else spread * random.uniform(-1.7, 1.7, np.shape(start)))
            setattr(self, name, nn.Parameter(torch.tensor(value)))
        self.x, self.y, z = (torch.from_numpy(np.stack([pauli(a + "I"), pauli("I" + a)])) for a in "XYZ")
        self.one = (torch.eye(4, dtype=z.dtype) - z) / 2
        misread = torch.tensor([[0.99, 0.03], [0.01, 0.97]], dtype=torch.float64)
        self.known = {"state": torch.eye(4, dtype=z.dtype)[0], "readout": torch.kron(misread, misread)}
        self.knows_readout = knows_readout

    def forward(self) -> dict[str, Tensor]:
        both = self.one[0] @ self.one[1]
        static = 2 * math.pi * (self.zz * both + (self.detuning[:, None, None] * self.one).sum(0))
        jumps = [*(self.x + 1j * self.y) / 2 / self.t1.sqrt()[:, None, None]]
        jumps += [*self.one * (2 / self.t_phi).sqrt()[:, None, None]]
        drives = {"[]": 0 * both, "Gcphase:0:1": (math.pi + self.phase) * both}
        for qubit in 0, 1:
            for name, axis in ("x", self.x), ("y", self.y):
                drives[f"G{name}pi2:{qubit}"] = (1 + self.amplitude[qubit]) * math.pi / 4 * axis[qubit]
        gates = {label: torchgst.evolve(static + own / _GATE_TIME, jumps, _GATE_TIME) for label, own in drives.items()}
        return gates | self.known if self.knows_readout else gates


def _counts(seed: int) -> torchgst.Dataset:
    device = torchgst.Parametric(Pair(seed, knows_readout=True)).gate_set()
    return torchgst.simulate(
        device, torchgst.random_circuits(device.labels, 400, range(15), seed=seed), 1000, seed=seed
    )


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return action(), time.perf_counter() - started


def _lbfgs(data: torchgst.Dataset, knows_readout: bool, goal: float, *, is_scaled: bool) -> float:
    """The seconds until it is within 0.1 of `goal`; infinite if it never is. Scaled, it is told each one's spread."""
    model = torchgst.Parametric(Pair(knows_readout=knows_readout))
    spam = torchgst.builtin("2q-xyi").with_rank(1, povm_rank=4, state_rank=4, padding=0.01)
    model = model.fitted(model.module, *spam.factors()[1:], data.outcomes)
    scales = {f"module.{name}": spread if is_scaled else 1.0 for name, (_, spread) in _USUAL.items()}
    scales |= {} if knows_readout else dict.fromkeys(("povm_isometry", "state_isometry"), 0.01 if is_scaled else 1.0)
    free = {name: (model.get_parameter(name).detach() / scale).requires_grad_() for name, scale in scales.items()}
    circuits, manifold = data.circuits.relabel(list(model.module())), torchgst.ComplexStiefel()
    optimizer = torch.optim.LBFGS(free.values(), max_iter=1000, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        values = {name: value * scales[name] for name, value in free.items()}
        values |= {name: manifold.retr(value, 0 * value) for name, value in values.items() if "isometry" in name}
        loss = torchgst.deviance(torch.func.functional_call(model, values, (circuits,)), data.counts)
        if loss < goal + 0.1 or not loss.isfinite():
            raise StopIteration(bool(loss.isfinite()))
        loss.backward()
        return loss

    started = time.perf_counter()
    try:
        optimizer.step(closure)
    except StopIteration as stop:
        if stop.value:
            return time.perf_counter() - started
    return math.inf


def against_lbfgs(device: str, seeds: int) -> Iterator[Row]:
    torchgst.fit(_counts(0), model=Pair(), device=device, max_steps=1)  # imports
    for knows_readout in False, True:
        times = []
        for data in map(_counts, range(seeds)):
            started = time.perf_counter()
            goal = torchgst.fit(data, model=Pair(knows_readout=knows_readout), device=device).deviance
            ours = time.perf_counter() - started
            times.append([ours, *(_lbfgs(data, knows_readout, goal, is_scaled=each) for each in (False, True))])
        ours, plain, scaled = np.median(times, 0)
        yield {
            "readout": "known" if knows_readout else "free",
            "fit s": ours,
            "LBFGS s": plain,
            "LBFGS, scaled by hand s": scaled,
        }


def coverage(device: str, seeds: int) -> Iterator[Row]:
    analyses = torchgst.analyze(torchgst.fit(list(map(_counts, range(seeds))), model=Pair(), device=device))
    covered = []
    for seed, analysis in enumerate(analyses):
        for name, true in Pair(seed).named_parameters():
            low, high = np.array(analysis.summary["named_parameters"][name]["interval"], float).T
            covered += np.ravel((low <= true.detach().numpy()) & (true.detach().numpy() <= high)).tolist()
    n_sigma = np.mean([analysis.summary["n_sigma"] for analysis in analyses])
    yield {"intervals": len(covered), "covered": f"{np.mean(covered):.1%}", "mean N-sigma": n_sigma}


def list_against_loop(device: str) -> Iterator[Row]:
    circuits = torchgst.design("1q-xyi").circuits
    sets = [
        torchgst.simulate(noise.noisy_device("1q-xyi", seed=seed), circuits, 1000, seed=seed) for seed in range(100)
    ]
    torchgst.analyze(torchgst.fit(sets[:2], device=device))  # imports
    _, loop = _timed(lambda: [torchgst.analyze(torchgst.fit(data, device=device)) for data in sets])
    _, batch = _timed(lambda: torchgst.analyze(torchgst.fit(sets, device=device)))
    yield {"data sets": len(sets), "loop s": loop, "list s": batch, "ratio": loop / batch}
