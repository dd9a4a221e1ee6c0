"""Simulate a two-qubit device with known faults, fit it, and set the result beside the truth."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from torchgst.analysis.sections.findings import plus_minus
from torchgst.analysis.sections.text import aligned, headline
from torchgst.io.counts.datasets import write_dataset
from torchgst.io.stored.storage import require_empty
from torchgst.model import noise
from torchgst.model.circuits import random_circuits
from torchgst.model.gateset import GateSet
from torchgst.model.standard import builtin, pauli, rotation
from torchgst.training.cluster import train

OVER_ROTATION, UNDER_ROTATION, CROSSTALK, DEPHASING, READOUT = 0.02, -0.012, 0.03, 0.004, (0.02, 0.05)


def faulty_device(readout: tuple[float, float] = READOUT) -> GateSet:
    device = builtin("2q-xyi-cnot")
    for gate, word, angle in (
        ("Gxpi2:0", "XI", OVER_ROTATION),
        ("Gypi2:1", "IY", UNDER_ROTATION),
        ("[]", "ZZ", CROSSTALK),
    ):
        device = noise.apply_channel(device, rotation(word, angle)[None], [gate])
    dephasing = np.stack([(1 - DEPHASING) ** 0.5 * pauli("II"), DEPHASING**0.5 * pauli("IZ")])
    return noise.misread(noise.apply_channel(device, dephasing, ["[]"]), *readout)


def faults_found(summary: dict, readout: tuple[float, float] = READOUT) -> list[tuple[str, float, float, float]]:
    """Each fault's name, true value, estimate and standard error."""
    rows = []
    for label, angle in ("Gxpi2:0", OVER_ROTATION), ("Gypi2:1", UNDER_ROTATION):
        gate = summary["gates"][label]
        rows.append(
            (f"{label} over-rotation (rad)", angle, gate["over_rotation"], gate["standard_errors"]["over_rotation"])
        )
    idle = summary["gates"]["[]"]
    for name, true, kind, term in (
        ("ZZ crosstalk (rad)", CROSSTALK, "hamiltonian", "ZZ"),
        ("dephasing of qubit 1", DEPHASING, "stochastic", "IZ"),
    ):
        rows.append((f"idle: {name}", true, idle[kind][term], idle["standard_errors"][kind][term]))
    for qubit in summary["spam"]["readout"]:
        for key, true in zip(("zero_as_one", "one_as_zero"), readout, strict=True):
            rows.append(
                (
                    f"qubit {qubit['qubit']} reads {key.replace('_', ' ')}",
                    true,
                    qubit[key],
                    qubit["standard_errors"][key],
                )
            )
    return rows


def demo(out: Path | None, seed: int) -> str:
    """Without `out`, the first free one of runs/demo, runs/demo-2, ... is used."""
    names = (Path("runs") / (f"demo-{n}" if n > 1 else "demo") for n in itertools.count(1))
    out = out or next(name for name in names if not name.exists())
    require_empty(out)
    device = faulty_device()
    circuits = random_circuits(device.labels, 800, range(15), seed=seed)
    write_dataset(noise.simulate(device, circuits, 2000, seed=seed), out / "simulated.txt")
    summary = train(out / "simulated.txt", out, seed=seed)[str(out)]
    rows = [[name, f"{true:g}", plus_minus(value, error)] for name, true, value, error in faults_found(summary)]
    table = aligned([["fault", "true", "recovered"], *rows])
    return f"{headline(summary)}\n{summary['verdict_text']}\n\n{table}\n\nThe full report is {out / 'report.html'}"
