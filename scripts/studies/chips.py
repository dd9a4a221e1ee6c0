"""Whole chips with planted faults: what the command finds, in what time, and how good its contraction is."""

from __future__ import annotations

import importlib
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchgst
from torchgst import LocalGateSet, noise
from torchgst.data.grammar import layer_gates
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import rotation

from .race import time_solver
from .tables import Row

Edges = list[tuple[int, int]]
Json = dict[str, Any]


def line(n_qubits: int) -> Edges:
    return [(q, q + 1) for q in range(n_qubits - 1)]


def grid(rows: int, columns: int) -> Edges:
    across = [(q, q + 1) for q in range(rows * columns) if (q + 1) % columns]
    return across + [(q, q + columns) for q in range((rows - 1) * columns)]


def heavy_hex() -> Edges:
    """127 qubits: seven rows of 14 or 15, joined by four bridges between each two."""
    places: dict[tuple[int, int], int] = {}
    for level in range(13):
        columns = range(level == 12, 15 - (level == 0)) if level % 2 == 0 else range(level % 4 - 1, 15, 4)
        places |= {(level, column): len(places) + index for index, column in enumerate(columns)}
    steps = [((level, column), (level + 1, column)) for level, column in places]
    steps += [((level, column), (level, column + 1)) for level, column in places]
    return [(places[here], places[there]) for here, there in steps if there in places]


class Case(NamedTuple):
    name: str
    edges: Edges
    share_of_seeds: float


CASES = [
    Case("chip-5", line(5), 0.5),
    Case("chip-20", line(20), 1),
    Case("chip-100", line(100), 0.3),
    Case("grid-25", grid(5, 5), 0),
    Case("heavy-hex-127", heavy_hex(), 0),
]


def planted(edges: Edges, seed: int) -> tuple[torchgst.Dataset, Json]:
    """ZZ of 1 to 3 mrad on every edge, and for every five qubits one fault of 25 to 40 mrad or thousandths."""
    design, random = torchgst.design(model="local", coupling=edges, seed=seed), np.random.default_rng(seed)
    chip: Any = noise.noisy_chip(design.target, gamma=0.0005, spam=0.04, seed=seed)  # type: ignore[arg-type]
    faults: list[Json] = []
    for index, edge in enumerate(random.permutation(len(edges))[: max(4, len(chip.qubits) // 5)]):
        (a, b), value = edges[edge], random.uniform(0.025, 0.04)
        kinds: list[Json] = [
            {"kind": "zz", "qubits": [a, b], "term": "ZZ"},
            {"kind": "drive", "gate": f"Gxpi2:{a}", "qubits": [b], "term": "X"},
            {"kind": "over_rotation", "gate": f"Gypi2:{a}"},
            {"kind": "stochastic", "gate": f"Gcphase:{a}:{b}"},
        ]
        fault = kinds[index % len(kinds)]
        faults.append(fault | {"value": value})
        if "term" in fault:
            chip = chip.with_crosstalk({_name(fault): value})
        elif fault["kind"] == "over_rotation":
            chip = noise.apply_channel(chip, rotation("Y", value)[None], [fault["gate"]])
        else:
            flips = np.stack([(1 - value) ** 0.5 * pauli("II"), value**0.5 * pauli("ZX")])
            chip = noise.apply_channel(chip, flips, [fault["gate"]])
    gates = {}
    for label, target in zip(chip.labels, design.target.unitaries(), strict=True):
        traces = (chip.channel(label).detach() * target.conj()).sum((1, 2))
        gates[label] = {"process_infidelity": 1 - float(traces.abs().square().sum()) / target.numel()}
    angles = [[*name, angle] for name, angle in chip.crosstalk().items()]
    data = torchgst.simulate(chip, design.circuits, 1000, seed=seed)
    return data, {"faults": faults, "gates": gates, "crosstalk": angles}


def _name(term: Json) -> Any:
    return term.get("gate"), tuple(term["qubits"]), term["term"]


def found(summary: Json, truth: Json, fault: Json) -> bool:
    """An angle within 8 mrad, an over-rotation within 10, or an infidelity within 25%."""
    if "term" in fault:
        listed = {_name(term): term["angle"] for term in summary["crosstalk"]}
        return abs(listed.get(_name(fault), 0) - fault["value"]) < 0.008
    gate = summary["gates"][fault["gate"]]
    if fault["kind"] == "over_rotation":
        return abs(gate["over_rotation"] - fault["value"]) < 0.01
    return abs(gate["process_infidelity"] / truth["gates"][fault["gate"]]["process_infidelity"] - 1) < 0.25


def _scored(summary: Json, truth: Json) -> Row:
    faults = {_name(fault): fault["value"] for fault in truth["faults"] if "term" in fault}
    angles = faults | {(gate, tuple(qubits), term): angle for gate, qubits, term, angle in truth.get("crosstalk", ())}
    # Without a list of all angles, the weak ZZ of a small chip is not known.
    known = [
        term for term in summary["all_crosstalk"] if term["gate"] or _name(term) in angles or len(summary["qubits"]) > 6
    ]
    covered = [term["interval"][0] <= angles.get(_name(term), 0) <= term["interval"][1] for term in known]
    return {
        "found": f"{sum(found(summary, truth, fault) for fault in truth['faults'])} of {len(truth['faults'])}",
        "largest other listed, mrad": max(
            (1e3 * abs(t["angle"]) for t in summary["crosstalk"] if _name(t) not in faults), default=0.0
        ),
        "angles covered": float(np.mean(covered)),
        "verdict": summary["verdict"],
        "N-sigma": summary["n_sigma"],
        "approximation": summary["approximation"]["largest_error"],
    }


def whole_commands(reference: Path | None, out: Path, device: str, seeds: int) -> Iterator[Row]:
    """NAME-SEED.txt in the reference folder, with NAME-SEED.truth.json beside it, replaces our own simulation."""
    for case in CASES:
        (coupling := out / "coupling.json").write_text(json.dumps(case.edges))
        for seed in range(max(1, round(case.share_of_seeds * seeds))):
            if reference and (path := reference / f"{case.name}-{seed}.txt").exists():
                truth = json.loads(path.with_suffix(".truth.json").read_text())
            else:
                data, truth = planted(case.edges, seed)
                torchgst.write_dataset(data, path := out / "chip.txt", overwrite=True)
            shutil.rmtree(run := out / "chip-run", ignore_errors=True)
            flags = ["--model", "local", "--coupling", str(coupling), "--device", device, "--out", str(run), "--quiet"]
            started = time.perf_counter()
            child = subprocess.Popen(
                [sys.executable, "-m", "torchgst", "fit", str(path), *flags], stdout=subprocess.DEVNULL
            )
            peak = _peak_gb_until_it_ends(child)
            seconds, summary = time.perf_counter() - started, json.loads((run / "summary.json").read_text())
            yield {
                "chip": case.name,
                "seed": seed,
                "seconds": seconds,
                "fit": summary["fit_seconds"],
                "peak_gb": peak,
                **_scored(summary, truth),
            }


def _peak_gb_until_it_ends(child: subprocess.Popen[bytes]) -> float:
    """From /proc, because getrusage would count the parent's memory too."""
    peak, status = 0.0, Path(f"/proc/{child.pid}/status")
    while child.poll() is None:
        lines = status.read_text().splitlines() if status.exists() else []
        peak = max([peak, *(int(each.split()[1]) / 2**20 for each in lines if each.startswith("VmHWM"))])
        time.sleep(0.1)
    return peak


def against_state_vectors() -> Iterator[Row]:
    """The simulator's marginals against Aer's state vector of a whole grid, whose only errors are ZZ and drives."""
    qiskit, aer = importlib.import_module("qiskit"), importlib.import_module("qiskit_aer")
    edges, random = grid(4, 5), np.random.default_rng(0)
    design = torchgst.design(None, 4, lengths=[24], model="local", coupling=edges)
    ideal: Any = design.target
    for zz in 0.002, 0.01:
        angles = {
            name: 0.01 * random.normal() if name.gate else zz * random.uniform(0.5, 1.5) for name in ideal.crosstalk()
        }
        chip: LocalGateSet = ideal.with_crosstalk(
            {name: angle for name, angle in angles.items() if name.term in ("X", "ZZ")}
        )
        programs = [_program(qiskit, chip, circuit, edges) for circuit in design.circuits]
        result = aer.AerSimulator(method="statevector").run(programs).result()
        row: Row = {"ZZ, mrad": 1e3 * zz}
        for name, merge_above in ("as simulated", 0.0), ("as fitted", 1.0):
            with torch.no_grad():
                network, probabilities = chip.contracted(design.circuits, merge_above)
            errors = []
            for a, b in edges:
                exact = np.stack([result.data(index)[f"{a},{b}"] for index in range(len(programs))])
                ours = network.marginals(probabilities, np.tile([a, b], (len(programs), 1))).numpy()
                errors += list(abs(ours - exact).sum(1)[network.partition[:, a] == network.partition[:, b]] / 2)
            row |= {f"{name}: mean": float(np.mean(errors)), f"{name}: largest": float(max(errors))}
        yield row


def _program(qiskit: Any, chip: LocalGateSet, circuit: tuple[str, ...], edges: Edges) -> Any:
    program, crosstalk = qiskit.QuantumCircuit(len(chip.qubits)), chip.crosstalk()
    for layer in circuit:
        gates = {str(gate): gate for gate in layer_gates(layer) or ()}
        for gate in gates.values():
            qubits = list(map(int, gate.targets))
            program.cz(*qubits) if gate.name == "Gcphase" else getattr(program, f"r{gate.name[1]}")(np.pi / 2, *qubits)
        for name, angle in crosstalk.items():
            if angle and name.gate in gates:
                program.rx(angle, *name.qubits)
        for a, b in edges:
            program.rzz(crosstalk[None, (a, b), "ZZ"], a, b)  # type: ignore[index]
    for a, b in edges:
        program.save_probabilities([b, a], label=f"{a},{b}")
    return program


def race(reference: Path | None, out: Path, device: str, patience: float) -> Iterator[Row]:
    """pyGSTi's local model on three qubits. It has no terms for crosstalk, so it has the smaller task."""
    if not reference or not (path := reference / "chip-3-0.txt").exists():
        torchgst.write_dataset(planted(line(3), 0)[0], path := out / "chip.txt", overwrite=True)
    ours = None
    for solver in "torchgst-local", "pygsti-local":
        result = time_solver(
            {"path": str(path.resolve()), "solver": solver, "device": device, "init": "once"}, ours and patience, out
        )
        ours = ours or result["seconds"]
        ratio = f"{'> ' * bool(result.get('stopped'))}{result['seconds'] / ours:.0f}"
        yield {"solver": solver, "seconds": result["seconds"], "deviance": result.get("deviance"), "ratio": ratio}
