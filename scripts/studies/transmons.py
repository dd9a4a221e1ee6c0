"""The physical model on a connected grid, against a master equation that shares no code with the contraction.

Qubits that get no gates stay diagonal, so they are classical bits that decay. For each set of neighbours that do get
gates, the density matrix is followed for every configuration of the bits around it, in steps of a few nanoseconds.
That is exact for the set and those bits. Given the bits' final values, different sets are drawn independently.
"""

from __future__ import annotations

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

import torchgst
from torchgst.data.grammar import Gate, layer_gates
from torchgst.quantum.gates import UNITARIES, embed

from .tables import Row

TRANSMON = {"Gxpi2": 30e-9, "Gxpi": 30e-9, "Gcphase": 70e-9, "Gi": 30e-9, "Gzr": 0.0}
EAGLE = {"Gxpi2": 56.889e-9, "Gxpi": 56.889e-9, "Gecr": 533.333e-9, "Gi": 56.889e-9, "Gzr": 0.0}

_PULSES = {"Gxpi2": np.pi / 2, "Gypi2": 0.5j * np.pi, "Gxpi": np.pi}
_LOWER = np.array([[0, 1], [0, 0]], complex)
_ONE = np.diag([0, 1]).astype(complex)
_STEP = 1e-7  # between two chances of the resting neighbours to decay


@dataclass(frozen=True, eq=False)
class Device:
    """Seconds, hertz and radians, by qubit or by edge."""

    edges: Sequence[tuple[int, int]]
    durations: Mapping[str, float]
    t1: np.ndarray
    t2: np.ndarray
    detuning: np.ndarray
    amplitude_error: np.ndarray
    zz: np.ndarray
    conditional_phase: np.ndarray
    phases: np.ndarray  # (e, 2)
    stark: np.ndarray  # of each edge's second qubit, by its first
    misread: tuple[float, float] = (0.01, 0.03)
    excited: float = 0.008

    @classmethod
    def drawn(
        cls, n: int, edges: Sequence[tuple[int, int]], durations: Mapping[str, float], seed: int, detuning: float = 8e4
    ) -> Device:
        random, e = np.random.default_rng(seed), len(edges)
        t1 = random.uniform(0.9, 3.5, n) * 1e3 * durations["Gxpi2"]
        return cls(
            edges=edges,
            durations=durations,
            t1=t1,
            t2=t1 * random.uniform(0.5, 1.4, n),
            detuning=detuning * random.normal(size=n),
            amplitude_error=0.01 * random.normal(size=n),
            zz=random.uniform(2e4, 1.2e5, e),
            conditional_phase=0.04 * random.normal(size=e) * ("Gcphase" in durations),
            phases=0.03 * random.normal(size=(e, 2)),
            stark=random.uniform(5e4, 1e5, e) * (random.random(e) < 0.3),
        )

    def corrected(self, knobs: Mapping[str, Any]) -> Device:
        qubits, pairs = list(map(str, range(len(self.t1)))), [f"{a}:{b}" for a, b in self.edges]
        return replace(
            self,
            detuning=self.detuning - [knobs["frequency_shift"][name] for name in qubits],
            amplitude_error=(1 + self.amplitude_error) * [knobs["amplitude_scale"][name] for name in qubits] - 1,
            conditional_phase=self.conditional_phase
            + [knobs.get("conditional_phase", {}).get(pair, 0) for pair in pairs],
            phases=self.phases + np.array([knobs["virtual_z"][pair] for pair in pairs]),
        )

    def layer_time(self, gates: Sequence[Gate]) -> float:
        times = [
            1e-9 * float(gate.arguments[0]) if gate.name == "Gdelay" else self.durations[gate.name] for gate in gates
        ]
        return max(times, default=self.durations["Gi"])

    def populations(self, circuit: Sequence[str]) -> tuple[np.ndarray, list[tuple[_Patch, np.ndarray]]]:
        """The chance (n,) that each qubit would end in 1 at rest. And each set of neighbours that get gates, with its
        populations (configurations, d) jointly with the bits around it."""
        layers = [tuple(layer_gates(label) or ()) for label in circuit]
        is_active = np.zeros(len(self.t1), bool)
        is_active[
            [int(q) for layer in layers for gate in layer if gate.name not in ("Gdelay", "Gzr") for q in gate.targets]
        ] = True
        linked = np.zeros((len(is_active),) * 2)
        for a, b in self.edges:
            linked[a, b] = is_active[a] and is_active[b]
        group = connected_components(linked, directed=False)[1]
        times = list(map(self.layer_time, layers))
        patches = [_patch(self, tuple(np.flatnonzero(group == own).tolist())) for own in np.unique(group[is_active])]
        return self.excited * np.exp(-sum(times) / self.t1), [
            (patch, patch.populations(layers, times)) for patch in patches
        ]

    def marginals(self, circuit: Sequence[str]) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Of the outcomes of each set of neighbours that get gates."""
        up, down = self.misread
        for patch, joint in self.populations(circuit)[1]:
            yield (
                patch.qubits,
                _product([np.array([[1 - up, down], [up, 1 - down]])] * len(patch.qubits)) @ joint.sum(0),
            )

    def measured(self, circuits: torchgst.Circuits, shots: int, seed: int) -> torchgst.Dataset:
        random, rows = np.random.default_rng(seed), []
        for circuit in circuits:
            at_rest, patches = self.populations(circuit)
            bits = (random.random((shots, len(at_rest))) < at_rest).astype(np.uint8)
            for patch, joint in patches:
                cumulative = joint.cumsum(1)[bits[:, patch.resting] @ 2 ** np.arange(len(patch.resting))[::-1]]
                drawn = (cumulative < random.random((shots, 1)) * cumulative[:, -1:]).sum(1)
                bits[:, patch.qubits] = drawn[:, None] >> np.arange(len(patch.qubits))[::-1] & 1
            bits ^= random.random(bits.shape) < np.array(self.misread)[bits]
            seen, counts = np.unique((bits + ord("0")).view(f"S{len(self.t1)}"), return_counts=True)
            rows.append(dict(zip(seen.astype(str).tolist(), counts.tolist(), strict=True)))
        return torchgst.Dataset.from_dict(dict(zip(map(circuits.text, range(len(circuits))), rows, strict=True)))


def _product(factors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, factors)


class _Patch:
    """Some active qubits with their resting neighbours. A state is (configurations, d²), row by row."""

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        self.device, self.qubits, self.dim = device, qubits, 2 ** len(qubits)
        self.resting = sorted(
            {q for edge in device.edges if not set(edge).isdisjoint(qubits) for q in edge} - set(qubits)
        )
        self.evolution = cache(self._evolution)

        bits = np.array(list(itertools.product((0, 1), repeat=len(self.resting)))).reshape(2 ** len(self.resting), -1)
        self.number = {q: self.on(_ONE, q)[None] for q in qubits}
        self.number |= {q: bit[:, None, None] * np.eye(self.dim) for q, bit in zip(self.resting, bits.T, strict=True)}
        hertz = sum(device.detuning[q] * self.number[q] for q in qubits) + np.zeros((len(bits), 1, 1))
        for (a, b), zz in zip(device.edges, device.zz, strict=True):
            if a in qubits or b in qubits:
                hertz = hertz + zz * self.number[a] @ self.number[b]
        self.static = 2 * np.pi * hertz

        identity, self.dissipator = np.eye(self.dim), np.zeros((self.dim**2,) * 2, complex)
        for q in qubits:
            for rate, jump in (
                (1 / device.t1[q], self.on(_LOWER, q)),
                (2 / device.t2[q] - 1 / device.t1[q], self.on(_ONE, q)),
            ):
                loss = jump.conj().T @ jump / 2
                self.dissipator += rate * (
                    np.kron(jump, jump.conj()) - np.kron(loss, identity) - np.kron(identity, loss.T)
                )

    def on(self, operator: np.ndarray, *qubits: int) -> np.ndarray:
        return embed(operator, list(map(self.qubits.index, qubits)), len(self.qubits))

    def _hamiltonian(self, gates: tuple[Gate, ...]) -> np.ndarray:
        device, total = self.device, self.static
        for gate in gates:
            q, duration = int(gate.targets[0]), device.durations[gate.name]
            if gate.name in _PULSES:
                drive = _PULSES[gate.name] * (1 + device.amplitude_error[q]) / duration / 2 * self.on(_LOWER.T, q)
                total = total + drive + drive.conj().T
                for (a, b), shift in zip(device.edges, device.stark, strict=True):
                    if a == q and b in self.qubits:
                        total = total + 2 * np.pi * shift * abs(_PULSES[gate.name] / (np.pi / 2)) ** 2 * self.number[b]
            else:
                a, b = sorted(map(int, gate.targets))
                edge, first, second = device.edges.index((a, b)), self.number[a], self.number[b]
                phases = (
                    device.conditional_phase[edge] * first @ second
                    + device.phases[edge, 0] * first
                    + device.phases[edge, 1] * second
                )
                total = total - phases / duration
        return total

    def _evolution(self, gates: tuple[Gate, ...], seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Over this time, of the active qubits; and over half of it, of the resting ones."""
        hamiltonians, identity = self._hamiltonian(gates), np.eye(self.dim)
        generators = [-1j * (np.kron(h, identity) - np.kron(identity, h.T)) + self.dissipator for h in hamiltonians]
        kept = np.exp(-seconds / 2 / self.device.t1[self.resting])
        decay = _product([np.eye(1), *(np.array([[1, 1 - own], [0, own]]) for own in kept)])
        return expm(np.array(generators) * seconds), decay

    def _evolved(self, state: np.ndarray, gates: tuple[Gate, ...], seconds: float) -> np.ndarray:
        n_steps, remainder = divmod(seconds, _STEP)
        for step in [_STEP] * int(n_steps) + [round(remainder, 13)]:
            active, resting = self.evolution(gates, step)
            state = resting @ (active @ (resting @ state)[..., None])[..., 0]
        return state

    def populations(self, layers: Sequence[tuple[Gate, ...]], times: Sequence[float]) -> np.ndarray:
        thermal, durations = np.array([1 - self.device.excited, self.device.excited]), self.device.durations
        rho = np.diag(reduce(np.kron, [thermal] * len(self.qubits)))
        state = np.outer(_product([np.ones(1), *[thermal] * len(self.resting)]), rho.ravel()).astype(complex)
        for layer, duration in zip(layers, times, strict=True):
            own = [gate for gate in layer if int(gate.targets[0]) in self.qubits and gate.name not in ("Gdelay", "Gi")]
            # An entangling gate acts at once, and its errors build up after it.
            for gate in (gate for gate in own if gate.name not in _PULSES):
                is_frame = gate.name == "Gzr"
                unitary = np.diag([1, np.exp(1j * float(gate.arguments[0]))]) if is_frame else UNITARIES[gate.name]
                whole = self.on(unitary, *map(int, gate.targets))
                state = state @ np.kron(whole, whole.conj()).T
            for start, end in itertools.pairwise(sorted({0, duration, *(durations[gate.name] for gate in own)})):
                state = self._evolved(state, tuple(gate for gate in own if durations[gate.name] > start), end - start)
        return state[:, :: self.dim + 1].real.clip(0)


_patch = cache(_Patch)


def grid(rows: int, columns: int) -> list[tuple[int, int]]:
    across = [(q, q + 1) for q in range(rows * columns) if q % columns < columns - 1]
    return sorted(across + [(q, q + columns) for q in range((rows - 1) * columns)])


def misses(summary: Mapping[str, Any], device: Device) -> Iterator[tuple[str, float, bool]]:
    """For each figure: its name, its error (relative for a time), and whether its interval holds the truth."""
    found = summary["physical"]
    pairs = [
        (name, found["qubits"][str(qubit)][name], true)
        for name in ("t1", "t2", "detuning", "amplitude_error")
        for qubit, true in enumerate(getattr(device, name))
    ]
    for edge, (a, b) in enumerate(device.edges):
        coupler = found["couplers"][f"{a}:{b}"]
        pairs.append(("zz", coupler["zz"], device.zz[edge]))
        pairs.append(("phases", coupler["conditional_phase"], device.conditional_phase[edge]))
        pairs += [("phases", figure, true) for figure, true in zip(coupler["phases"], device.phases[edge], strict=True)]
    for name, figure, true in pairs:
        low, high = figure["interval"]
        yield name, (figure["value"] - true) / (true if name in ("t1", "t2") else 1), low <= true <= high


def angles_left(device: Device) -> np.ndarray:
    """Of each whole gate: a quarter turn's angle and axis, and an entangling gate's phases with its static ZZ."""
    pulse = device.durations["Gxpi2"]
    angles = [np.pi / 2 * device.amplitude_error, 2 * np.pi * pulse * device.detuning]
    if "Gcphase" in device.durations:
        conditional = device.conditional_phase - 2 * np.pi * device.durations["Gcphase"] * device.zz
        return np.concatenate([*angles, conditional, device.phases.ravel()])
    # No knob removes an ECR's ZZ, but the virtual Z removes the half of it that acts on each qubit alone.
    return np.concatenate([*angles, (device.phases - np.pi * device.durations["Gecr"] * device.zz[:, None]).ravel()])


def accuracy(n_seeds: int, where: str) -> Iterator[Row]:
    """One round of measuring and correcting, with 600 circuits of 1,000 shots."""
    heavy_hexagon = sorted([*((q, q + 1) for q in range(11)), (0, 11), (0, 12), (4, 13), (8, 14)])
    cases = {
        "a pair": (2, [(0, 1)], TRANSMON, 8e4),
        "a line of 5, detuned by 400 kHz": (5, grid(1, 5), TRANSMON, 4e5),
        "a grid of 3 × 4": (12, grid(3, 4), TRANSMON, 8e4),
        "a heavy hexagon of 15, with ECR and Eagle's times": (15, heavy_hexagon, EAGLE, 3e4),
    }
    for title, (n_qubits, edges, durations, detuning) in cases.items():
        errors, covered, left, seconds, n_good = defaultdict(list), [], [], [], 0
        for seed in range(n_seeds):
            device = Device.drawn(n_qubits, edges, durations, seed, detuning)
            plan = torchgst.design(model="physical", coupling=edges, durations=durations, seed=seed)
            data, started = device.measured(plan.circuits, 1000, seed), time.perf_counter()
            analysis = torchgst.analyze(torchgst.fit(data, plan.target, model="physical", device=where))
            seconds.append(time.perf_counter() - started)
            n_good += analysis.summary["verdict"] == "good"
            for name, error, is_covered in misses(analysis.summary, device):
                errors[name].append(error)
                covered.append(is_covered)
            left += angles_left(device.corrected(analysis.sections.corrections.settings())).tolist()
            _patch.cache_clear()
        rms = {name: float(np.sqrt(np.mean(np.square(own)))) for name, own in (errors | {"left": left}).items()}
        yield {
            "chip": title,
            "good fits": f"{n_good} of {n_seeds}",
            **rms,
            "coverage": float(np.mean(covered)),
            "seconds": float(np.median(seconds)),
        }
