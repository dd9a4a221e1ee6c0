"""Simulate a device with known faults, fit it, and set the result beside the truth."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from torchgst.analysis.sections.blocks import Paragraph, Table, as_text
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.results import Sections
from torchgst.io.counts.writing import write_dataset
from torchgst.io.stored.storage import require_empty
from torchgst.models import noise
from torchgst.models.chip.module import Crosstalk, LocalGateSet
from torchgst.models.chip.sections import ChipSections
from torchgst.models.kinds import sections_of
from torchgst.models.register.builtins import builtin
from torchgst.models.register.gateset import GateSet
from torchgst.planning.design import design
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import rotation
from torchgst.training.cluster import train
from torchgst.training.directory import REPORT

# Typical of a transmon pair some days after its last calibration.
OVER_ROTATIONS = {"Gxpi2:0": ("XI", 0.02), "Gypi2:1": ("IY", -0.012)}
CROSSTALK = 0.03
DEPHASING = 0.004
READOUT = (0.02, 0.05)

# A grid of 4 × 4 qubits, and one fault of each kind.
GRID = [(q, q + 1) for q in range(16) if q % 4 < 3] + [(q, q + 4) for q in range(12)]
CHIP_CROSSTALK = {Crosstalk(None, (5, 6), "ZZ"): 0.03, Crosstalk("Gxpi2:8", (12,), "X"): 0.035}
CHIP_OVER_ROTATION = "Gypi2:3", 0.03
CHIP_NOISE = "Gcphase:10:14", 0.03
CHIP_READOUT = 13, 0.09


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
    sections = sections_of(train(out / "simulated.txt", out, seed=seed)[str(out)])
    return _beside_the_truth(sections, faults_found(sections), out)


def faulty_chip(ideal: LocalGateSet, seed: int) -> LocalGateSet:
    chip = noise.noisy_chip(ideal, zz=0.001, spam=0, seed=seed).with_crosstalk(CHIP_CROSSTALK)  # type: ignore[arg-type]
    chip = noise.apply_channel(chip, rotation("Y", CHIP_OVER_ROTATION[1])[None], CHIP_OVER_ROTATION[:1])
    dephasing = np.stack([(1 - CHIP_NOISE[1]) ** 0.5 * pauli("II"), CHIP_NOISE[1] ** 0.5 * pauli("ZI")])
    chip = noise.apply_channel(chip, dephasing, CHIP_NOISE[:1])
    one_as_zero = np.where(np.arange(len(chip.qubits)) == CHIP_READOUT[0], CHIP_READOUT[1], 0.03)
    return noise.misread(chip, 0.01, one_as_zero)  # type: ignore[arg-type]


def chip_faults_found(sections: ChipSections) -> list[Fault]:
    gates = {gate.label: gate.figures for gate in sections.gates.gates}
    terms = {Crosstalk(term.gate, term.qubits, term.term): term.figure() for term in sections.chip.all_crosstalk}
    (zz, zz_angle), (drive, drive_angle) = CHIP_CROSSTALK.items()
    (turned, angle), (noisy, rate), (qubit, chance) = CHIP_OVER_ROTATION, CHIP_NOISE, CHIP_READOUT
    return [
        Fault(f"ZZ between qubits {zz.qubits[0]} and {zz.qubits[1]} (rad)", zz_angle, terms[zz]),
        Fault(f"{drive.gate} drives qubit {drive.qubits[0]} (rad)", drive_angle, terms[drive]),
        Fault(f"{turned} over-rotation (rad)", angle, gates[turned].over_rotation),
        Fault(f"{noisy} dephasing", rate, (gates[noisy].stochastic or {})["ZI"]),
        Fault(f"qubit {qubit} reads one as zero", chance, sections.spam.readout[qubit].one_as_zero),
    ]


def chip_demo(out: Path | None, seed: int) -> str:
    """The same for a grid of qubits."""
    out = out or _first_free_directory()
    require_empty(out)
    plan = design(model="local", coupling=GRID, seed=seed)
    chip = faulty_chip(cast(LocalGateSet, plan.target), seed)
    write_dataset(noise.simulate(chip, plan.circuits, 500, seed=seed), out / "simulated.txt")
    sections = sections_of(train(out / "simulated.txt", out, model="local", seed=seed)[str(out)])
    return _beside_the_truth(sections, chip_faults_found(cast(ChipSections, sections)), out)


def _beside_the_truth(sections: Sections, faults: list[Fault], out: Path) -> str:
    return as_text(
        [
            Paragraph(f"{sections.run.headline()}\n{sections.test.verdict_text}"),
            Table(["fault", "true", "recovered"], [[name, f"{true:g}", found.plain()] for name, true, found in faults]),
            Paragraph(f"The full report is {out / REPORT}"),
        ]
    )
