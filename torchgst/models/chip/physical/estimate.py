"""The estimate of a physical chip, and its findings in its own units."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Finding
from torchgst.fitting.likelihood import Residuals
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.analysis.estimate import ClusterEstimate
from torchgst.models.chip.analysis.findings import Candidate, Member, chip_findings, errors_to_stand_out, unusual
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.models.chip.layout import only_gate
from torchgst.models.chip.physical.figures import PhysicalFigures
from torchgst.models.chip.physical.model import PhysicalModel
from torchgst.models.chip.physical.sections import PhysicalFacts
from torchgst.models.chip.tied.linear import TiedLinearisation
from torchgst.models.chip.tied.stage import TiedPoint


class PhysicalEstimate(ClusterEstimate[TiedPoint]):
    model: PhysicalModel
    has_free_rotations = False

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        super().__init__(session, result, options, PhysicalModel(result.model, result.target, held=result.model))

    def _linearised(self) -> TiedLinearisation:
        self.transmons = self.model.tying(self.session.device)
        return TiedLinearisation(self.loss, self.transmons, self.model.values(self.point)[0])

    def residuals(self) -> Residuals:
        causes = "The chip drifts or leaks, the durations are wrong, or it has errors that only --model local can fit."
        return replace(super().residuals(), usual_causes=causes)

    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        facts = PhysicalFigures(posterior, self.transmons).section(self.unresponsive())
        sections = replace(sections, physical=facts, chip=replace(sections.chip, model="physical"))
        n_errors = errors_to_stand_out(sections)
        found = [each for each, figure in _rotations(facts, self.transmons.timing.unit) if figure.stands_out(n_errors)]

        kinds = defaultdict(list)
        for label, figures in facts.gates.items():
            name, _, qubits = only_gate(label)
            kinds[name].append(Member(label, qubits, figures["depolarizing"]))
        for members in kinds.values():
            found += unusual(members, "stochastic", "{} has errors beyond T1 and T2, at a rate of {}", n_errors)
        return replace(sections, findings=chip_findings(sections, found))


def _rotations(facts: PhysicalFacts, unit: float) -> Iterator[tuple[Candidate, Figure]]:
    """Each is ranked by the angle that it causes in one gate, for which the idle's duration `unit` stands."""
    per_hertz = 2 * math.pi * unit

    def candidate(
        subject: str, kind: str, qubits: Sequence[str], figure: Figure, to_angle: float, text: str
    ) -> tuple[Candidate, Figure]:
        size = abs(to_angle * (figure.value or 0)) / 2
        finding = Finding(subject, kind, None, figure.value or 0.0, figure.standard_error, size**2, False, text)
        return Candidate(size, finding, qubits), figure

    for name, own in facts.qubits.items():
        subject, detuning, amplitude, drag = f"qubit {name}", own["detuning"], own["amplitude_error"], own["drag_error"]
        yield candidate(subject, "detuning", [name], detuning, per_hertz, f"{subject} is detuned by {detuning.hertz()}")
        text = f"the amplitude of {subject}'s pulses is off by {amplitude.plain(100, '%')}"
        yield candidate(subject, "amplitude_error", [name], amplitude, math.pi / 2, text)
        text = f"a quarter turn of {subject} also turns it by {drag.angle()} about Z, as with a wrong DRAG coefficient"
        yield candidate(subject, "drag_error", [name], drag, 1, text)

    for label, own in facts.gates.items():
        if phase := own.get("phase_error"):
            text = f"the phase of {label} is off by {phase.angle()}"
            yield candidate(label, "phase_error", only_gate(label).targets, phase, 1, text)

    for pair, coupler in facts.couplers.items():
        qubits = pair.split(":")
        subject, both = f"qubits {', '.join(qubits)}", f"qubits {' and '.join(qubits)}"
        text = f"{both} have a ZZ coupling of {coupler['zz'].hertz()}"
        yield candidate(subject, "zz", qubits, coupler["zz"], per_hertz / 2, text)
        if phase := coupler.get("conditional_phase"):
            text = f"the gate on {both} has a conditional phase that is off by {phase.angle()}"
            yield candidate(subject, "conditional_phase", qubits, phase, 1 / 2, text)
        for name, phase in zip(qubits, coupler.get("phases", ()), strict=False):
            text = f"the gate on {both} turns qubit {name} by {phase.angle()} about Z"
            yield candidate(subject, "phase", qubits, phase, 1, text)

    for pair, shift in facts.stark.items():
        a, b = pair.split(":")
        text = f"a quarter turn of qubit {a} shifts qubit {b} by {shift.hertz()}"
        yield candidate(f"qubits {a}, {b}", "stark", [a, b], shift, per_hertz, text)
