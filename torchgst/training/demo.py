"""Simulate a device with known faults, fit it, and set the result beside the truth."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from torchgst.analysis.sections.blocks import Paragraph, Table, as_text
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.results import Sections
from torchgst.io.counts.writing import write_dataset
from torchgst.io.stored.storage import require_empty
from torchgst.models import noise
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.kinds import sections_of
from torchgst.models.register.builtins import builtin
from torchgst.models.register.gateset import GateSet
from torchgst.planning.design import design
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import rotation
from torchgst.training.cluster import train
from torchgst.training.directory import CORRECTIONS, REPORT

# Typical of a transmon pair some days after its last calibration.
OVER_ROTATIONS = {"Gxpi2:0": ("XI", 0.02), "Gypi2:1": ("IY", -0.012)}
CROSSTALK = 0.03
DEPHASING = 0.004
READOUT = (0.02, 0.05)

# A grid of 4 × 4 transmons.
GRID = [(q, q + 1) for q in range(16) if q % 4 < 3] + [(q, q + 4) for q in range(12)]
DURATIONS = {"Gxpi2": "30ns", "Gxpi": "30ns", "Gcphase": "70ns", "Gzr": 0}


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


def chip_demo(out: Path | None, seed: int) -> str:
    """Measure a grid of transmons, apply the corrections, and measure it again, into the folder `corrected`."""
    out = out or _first_free_directory()
    require_empty(out)
    plan = design(model="physical", coupling=GRID, durations=DURATIONS, seed=seed)

    def measured(run: Path, corrections: Mapping[str, Any], draw: int) -> ChipSections:
        chip = noise.noisy_transmons(cast(LocalGateSet, plan.target), seed=seed, corrections=corrections)
        write_dataset(noise.simulate(chip, plan.circuits, 1000, seed=draw), run / "simulated.txt")
        summaries = train(run / "simulated.txt", run, model="physical", durations=DURATIONS, seed=seed)
        return cast(ChipSections, sections_of(summaries[str(run)]))

    before = measured(out, {}, 2 * seed)
    after = measured(out / "corrected", before.corrections.settings(), 2 * seed + 1)
    rows = [[name, old, new] for (name, old), (_, new) in zip(_rms_errors(before), _rms_errors(after), strict=True)]
    return as_text(
        [
            Paragraph(
                f"Measured {len(before.chip.qubits)} qubits: {before.run.headline()}\n{before.test.verdict_text}"
            ),
            *before.physical.terminal(),
            Paragraph(f"Applied {out / CORRECTIONS}, and measured again.\n{after.test.verdict_text}"),
            Table(["rms over the chip", "before", "after"], rows),
            Paragraph(f"The full reports are {out / REPORT} and {out / 'corrected' / REPORT}"),
        ]
    )


def _rms_errors(sections: ChipSections) -> list[tuple[str, str]]:
    """Those that a run's corrections would remove."""
    knobs = sections.corrections.settings()

    def rms(name: str, ideal: float = 0.0) -> float:
        return float(np.sqrt(np.mean((np.array(list(knobs[name].values())) - ideal) ** 2)))

    return [
        ("detuning", f"{1e-3 * rms('frequency_shift'):.2f} kHz"),
        ("amplitude error", f"{100 * rms('amplitude_scale', 1):.3f}%"),
        ("CZ: conditional phase, with its ZZ", f"{1e3 * rms('conditional_phase'):.1f} mrad"),
        ("CZ: phases of its qubits", f"{1e3 * rms('virtual_z'):.1f} mrad"),
    ]


def _beside_the_truth(sections: Sections, faults: list[Fault], out: Path) -> str:
    return as_text(
        [
            Paragraph(f"{sections.run.headline()}\n{sections.test.verdict_text}"),
            Table(["fault", "true", "recovered"], [[name, f"{true:g}", found.plain()] for name, true, found in faults]),
            Paragraph(f"The full report is {out / REPORT}"),
        ]
    )
