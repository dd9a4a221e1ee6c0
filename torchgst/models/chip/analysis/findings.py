"""What to recalibrate on a chip.

Every gate has noise, and every readout errs, so those are listed only where they stand out from the rest of their
kind. Errors are ranked by how far they can move a probability in one use: θ/2 for a rotation, since rotations add up
over repeats, and for noise its excess over the median.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Finding, Findings, rotation_findings
from torchgst.analysis.sections.gates import significance
from torchgst.models.chip.analysis.sections import ChipFacts, ChipSections, CrosstalkTerm
from torchgst.models.chip.layout import only_gate

# Noise is listed from this multiple of the median of its kind. A healthy chip scatters by less.
_UNUSUAL = 1.6
# With fewer of a kind there is no usual value, and all their noise is listed.
_FEWEST_OF_A_KIND = 3


class Candidate(NamedTuple):
    size: float
    finding: Finding
    qubits: Sequence[str]


class Member(NamedTuple):
    """One of a kind of gates, readouts or states."""

    subject: str
    qubits: Sequence[str]
    figure: Figure


def errors_to_stand_out(sections: ChipSections) -> float:
    return significance(sections.gates.gates, len(sections.chip.all_crosstalk))


def of_free_gates(sections: ChipSections) -> list[Candidate]:
    """The chip's `crosstalk`, and the rotations and the noise of its gates."""
    found = [_of_crosstalk(term, sections.chip) for term in sections.chip.crosstalk]
    kinds, n_errors = defaultdict(list), errors_to_stand_out(sections)
    for gate in sections.gates.gates:
        name, _, qubits = only_gate(gate.label)
        for finding, figure in rotation_findings(gate):
            if figure.stands_out(n_errors):
                found.append(Candidate(math.sqrt(finding.infidelity), finding, qubits))
        kinds[name].append(Member(gate.label, qubits, gate.figures.stochastic_rate))
    for members in kinds.values():
        found += unusual(members, "stochastic", "{} has stochastic errors at a rate of {}", n_errors)
    return found


def chip_findings(sections: ChipSections, of_gates: Sequence[Candidate]) -> Findings:
    """Together with the readouts and states that stand out, ranked."""
    found, readout, chip, n_errors = list(of_gates), sections.spam.readout, sections.chip, errors_to_stand_out(sections)
    for kind, verb in ("zero_as_one", "0 as 1"), ("one_as_zero", "1 as 0"):
        members = [Member(f"qubit {each.qubit}", [each.qubit], each.figures[kind]) for each in readout]
        found += unusual(members, "readout", f"{{}} reads {verb} in {{}} of shots", n_errors)
    members = [Member(f"qubit {qubit}", [qubit], figure) for qubit, figure in chip.state_errors.items()]
    found += unusual(members, "preparation", "{} starts in 1 in {} of shots", n_errors)
    of_measurements = defaultdict(list)
    for error in sections.instruments.errors():
        qubits = [error.qubit] if error.qubit else only_gate(error.label).targets
        of_measurements[error.kind, error.title].append(Member(error.subject, qubits, error.chance))
    for (_, title), members in of_measurements.items():
        found += unusual(members, "measurement", f"{{}}: {title} in {{}} of its uses", n_errors)
    ranked = sorted(found, key=lambda candidate: -candidate.size)
    return Findings(findings=tuple(_qualified(candidate, chip) for candidate in ranked))


def _qualified(candidate: Candidate, chip: ChipFacts) -> Finding:
    """Where the model fails, the fit bends it to mimic what it lacks."""
    finding = replace(candidate.finding, qubits=tuple(candidate.qubits))
    if set(chip.misfit_qubits).isdisjoint(candidate.qubits):
        return finding
    return replace(finding, text=f"{finding.text} (doubtful: the model fails there)")


def _of_crosstalk(term: CrosstalkTerm, chip: ChipFacts) -> Candidate:
    angle, size, qubits = term.figure(), abs(math.sin((term.angle or 0.0) / 2)), term.qubit_names
    if term.gate is None:
        text = f"qubits {qubits[0]} and {qubits[1]} have a ZZ coupling of {chip.coupling_text(angle)}"
    else:
        text = f"{term.gate} turns qubit {qubits[0]} by {angle.angle()} about {term.term}"
        qubits += only_gate(term.gate).targets
    finding = Finding(
        term.subject(), "crosstalk", term.term, term.angle or 0.0, term.standard_error, size**2, False, text
    )
    return Candidate(size, finding, qubits)


def unusual(members: Sequence[Member], kind: str, sentence: str, n_errors: float) -> Iterator[Candidate]:
    known = [(member, member.figure.best) for member in members if member.figure.best is not None]
    usual = max(0.0, median(value for _, value in known)) if len(known) >= _FEWEST_OF_A_KIND else 0.0
    for (subject, qubits, figure), value in known:
        if value > _UNUSUAL * usual and value - usual > max(1e-10, n_errors * figure.error):
            text = sentence.format(subject, figure.percent())
            if usual:
                text += f", where {100 * usual:.2g}% is usual"
            error = figure.standard_error and figure.error
            yield Candidate(value - usual, Finding(subject, kind, None, value, error, value, False, text), qubits)
