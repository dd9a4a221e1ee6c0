"""Simulate a two-qubit device with known faults, fit it, and set the result beside the truth."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchgst.analysis.sections.blocks import Paragraph, Table, as_text
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.results import Sections
from torchgst.io.counts.writing import write_dataset
from torchgst.io.stored.storage import require_empty
from torchgst.model import noise
from torchgst.model.builtins import builtin
from torchgst.model.channels import pauli
from torchgst.model.gateset import GateSet
from torchgst.model.standard import rotation
from torchgst.planning.design import design
from torchgst.training.cluster import train
from torchgst.training.directory import REPORT

# Typical of a transmon pair some days after its last calibration.
OVER_ROTATIONS = {"Gxpi2:0": ("XI", 0.02), "Gypi2:1": ("IY", -0.012)}
CROSSTALK = 0.03
DEPHASING = 0.004
READOUT = (0.02, 0.05)


class Fault(NamedTuple):
    name: str
    true: float
    found: Figure


def faulty_device(readout: tuple[float, float] = READOUT) -> GateSet:
    device = builtin("2q-xyi-cnot")
    for gate, (axis, angle) in (OVER_ROTATIONS | {"[]": ("ZZ", CROSSTALK)}).items():
        device = noise.apply_channel(device, rotation(axis, angle)[None], [gate])
    dephasing = np.stack([(1 - DEPHASING) ** 0.5 * pauli("II"), DEPHASING**0.5 * pauli("IZ")])
    return noise.misread(noise.apply_channel(device, dephasing, ["[]"]), *readout)


def faults_found(sections: Sections, readout: tuple[float, float] = READOUT) -> list[Fault]:
    gates = {gate.label: gate.figures for gate in sections.gates.gates}
    faults = [
        Fault(f"{label} over-rotation (rad)", angle, gates[label].over_rotation)
        for label, (_, angle) in OVER_ROTATIONS.items()
    ]
    idle = gates["[]"]
    faults.append(Fault("idle: ZZ crosstalk (rad)", CROSSTALK, (idle.hamiltonian or {})["ZZ"]))
    faults.append(Fault("idle: dephasing of qubit 1", DEPHASING, (idle.stochastic or {})["IZ"]))
    for qubit in sections.spam.readout:
        faults.append(Fault(f"qubit {qubit.qubit} reads zero as one", readout[0], qubit.zero_as_one))
        faults.append(Fault(f"qubit {qubit.qubit} reads one as zero", readout[1], qubit.one_as_zero))
    return faults


def _first_free_directory() -> Path:
    names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs") / name).exists())


def demo(out: Path | None, seed: int) -> str:
    """Without `out`, the first free one of runs/demo, runs/demo-2, ... is used."""
    out = out or _first_free_directory()
    require_empty(out)
    device = faulty_device()
    circuits = design(builtin("2q-xyi-cnot"), infidelity=DEPHASING, seed=seed).circuits
    write_dataset(noise.simulate(device, circuits, 2000, seed=seed), out / "simulated.txt")
    sections = Sections.from_json(train(out / "simulated.txt", out, seed=seed)[str(out)])
    rows = [[fault.name, f"{fault.true:g}", fault.found.plain()] for fault in faults_found(sections)]
    return as_text(
        [
            Paragraph(f"{sections.run.headline()}\n{sections.test.verdict_text}"),
            Table(["fault", "true", "recovered"], rows),
            Paragraph(f"The full report is {out / REPORT}"),
        ]
    )
