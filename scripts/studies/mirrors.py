"""Wide Clifford circuits, simulated by Stim: do the rates come out, with honest bars, and how fast?"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import torchgst

# Our name for each of Stim's gates, and its inverse.
ONE_QUBIT = {
    "I": ("Gi", "I"),
    "H": ("Gh", "H"),
    "X": ("Gxpi", "X"),
    "SQRT_X": ("Gxpi2", "SQRT_X_DAG"),
    "SQRT_X_DAG": ("Gxmpi2", "SQRT_X"),
}
Layer = list[tuple[str, tuple[int, ...]]]


class Device(NamedTuple):
    """With the chances (D − 1,) of each gate's Pauli errors, and each qubit's two readout errors (n, 2)."""

    errors: dict[str, np.ndarray]
    misreads: np.ndarray


def label_of(name: str, qubits: tuple[int, ...]) -> str:
    return ":".join(["Gcphase" if name == "CZ" else ONE_QUBIT[name][0], *map(str, qubits)])


def device(n_qubits: int, edges: list[tuple[int, int]], seed: int, *, noise: str, share: bool = False) -> Device:
    random = np.random.default_rng([seed, 1])
    places: Layer = [(name, (qubit,)) for name in ONE_QUBIT for qubit in range(n_qubits)]
    errors: dict[str, np.ndarray] = {}
    by_name: dict[str, np.ndarray] = {}
    for name, qubits in [*places, *(("CZ", edge) for edge in edges)]:
        size, usual = (15, 5e-3) if name == "CZ" else (3, 5e-4)
        shape = random.dirichlet(np.ones(size)) if noise == "pauli" else np.full(size, 1 / size)
        own = usual * random.uniform(0.5, 1.5) * shape
        errors[label_of(name, qubits)] = by_name.setdefault(name, own) if share else own
    misreads = random.uniform([0.005, 0.015], [0.015, 0.03], (n_qubits, 2))
    return Device(errors, np.tile(misreads[0], (n_qubits, 1)) if share else misreads)


def random_layer(n_qubits: int, edges: list[tuple[int, int]], random: np.random.Generator) -> Layer:
    """Between none and nearly all qubits are in a CZ, so that its error separates from those of the others."""
    free, density = set(range(n_qubits)), random.uniform(0, 0.8)
    layer: Layer = []
    for index in random.permutation(len(edges))[: round(density * n_qubits)]:
        if free.issuperset(edges[index]):
            free -= set(edges[index])
            layer.append(("CZ", edges[index]))
    names = random.choice(list(ONE_QUBIT), len(free)).tolist()
    return layer + [(name, (qubit,)) for name, qubit in zip(names, sorted(free), strict=True)]


def mirror(n_qubits: int, edges: list[tuple[int, int]], depth: int, random: np.random.Generator) -> list[Layer]:
    """Random flips, so many random layers, and their inverse."""
    flips: Layer = [(str(name), (qubit,)) for qubit, name in enumerate(random.choice(["I", "X"], n_qubits))]
    half = [random_layer(n_qubits, edges, random) for _ in range(depth)]
    back = [[(name if name == "CZ" else ONE_QUBIT[name][1], qubits) for name, qubits in layer] for layer in half]
    return [flips, *half, *back[::-1]]


def run(chip: Device, circuits: list[list[Layer]], shots: int, seed: int) -> torchgst.Dataset:
    import stim

    n_qubits, random, counts = len(chip.misreads), np.random.default_rng([seed, 2]), {}
    texts = {}
    for label, chances in chip.errors.items():
        qubits = label.split(":")[1:]
        texts[label] = (
            f"{' '.join(qubits)}\nPAULI_CHANNEL_{len(qubits)}({','.join(map(str, chances))}) {' '.join(qubits)}"
        )
    for circuit in circuits:
        program = [f"{name} {texts[label_of(name, qubits)]}" for layer in circuit for name, qubits in layer]
        program.append("M " + " ".join(map(str, range(n_qubits))))
        bits = stim.Circuit("\n".join(program)).compile_sampler(seed=int(random.integers(2**62))).sample(shots)
        bits ^= random.random(bits.shape) < np.where(bits, chip.misreads[:, 1], chip.misreads[:, 0])
        layers = ("".join(label_of(*gate) for gate in layer if gate[0] != "I") for layer in circuit)
        text = "".join(f"[{layer}]" for layer in layers) + f"@({','.join(map(str, range(n_qubits)))})"
        counts[text] = Counter(row.tobytes().decode() for row in bits.view(np.uint8) + ord("0"))
    return torchgst.Dataset.from_dict(counts)


def grid(n_rows: int, n_columns: int) -> list[tuple[int, int]]:
    qubits = np.arange(n_rows * n_columns).reshape(n_rows, n_columns)
    pairs = (qubits[:, :-1], qubits[:, 1:]), (qubits[:-1], qubits[1:])
    return [
        (a, b) for first, second in pairs for a, b in zip(first.ravel().tolist(), second.ravel().tolist(), strict=True)
    ]


def trial(edges: list[tuple[int, int]], count: int, seed: int, where: str = "cpu", **model: Any) -> dict[str, Any]:
    n_qubits, random = 1 + max(map(max, edges)), np.random.default_rng(seed)
    chip = device(n_qubits, edges, seed, **model)
    circuits = [mirror(n_qubits, edges, (0, 1, 2, 4, 8, 12)[index % 6], random) for index in range(count)]
    data = run(chip, circuits, 1000, seed)
    start = time.perf_counter()
    summary = torchgst.analyze(torchgst.fit(data, device=where, **model)).summary
    seconds, covered, errors = time.perf_counter() - start, [], []
    for label, gate in summary["gates"].items():
        if gate["process_infidelity"] is not None:
            truth, (low, high) = chip.errors[label].sum(), gate["intervals"]["process_infidelity"]
            covered.append(low <= truth <= high)
            errors += [gate["bias_corrected"]["process_infidelity"] / truth - 1] if label.count(":") == 2 else []
    return {
        "seconds": seconds,
        "n_sigma": summary["n_sigma"],
        "determined": len(covered) / len(summary["gates"]),
        "cover": float(np.mean(covered)),
        "rms of the CZs": float(np.sqrt(np.mean(np.square(errors)))),
    }


def rows(seeds: range, where: str) -> Iterator[dict[str, Any]]:
    all_pairs = [(a, b) for b in range(32) for a in range(b)]
    cases: dict[str, tuple[list[tuple[int, int]], int, dict[str, Any]]] = {
        "line of 100, depolarising": (grid(1, 100), 300, {"noise": "depolarizing"}),
        "grid of 100, depolarising": (grid(10, 10), 300, {"noise": "depolarizing"}),
        "line of 100, Pauli": (grid(1, 100), 300, {"noise": "pauli"}),
        "all pairs of 32, shared": (all_pairs, 60, {"noise": "depolarizing", "share": True}),
    }
    for name, (edges, count, model) in cases.items():
        for seed in seeds:
            yield {"case": name, "seed": seed, **trial(edges, count, seed, where, **model)}
