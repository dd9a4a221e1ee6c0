"""What a chip's model lacks, in words, and what that means for its verdict and its findings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torchgst.analysis.sections.diagnosis import Diagnosed, Diagnosis, MissingTerm
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Finding, Findings
from torchgst.models.chip.analysis.sections import ChipFacts, ChipSections
from torchgst.models.chip.diagnosis.terms import Term
from torchgst.models.chip.layout import number_of, only_gate

_CAUSES = {
    "hamiltonian": "crosstalk",
    "stochastic": "crosstalk",
    "readout": "readout",
    "drift": "drift",
    "durations": "durations",
}


def with_diagnosis(sections: ChipSections, terms: Sequence[Term], *, is_asked: bool) -> ChipSections:
    """Terms that stand out make the fit poor, whatever its total deviance."""
    if not terms and not is_asked:
        return sections
    names, test = sections.chip.qubits, sections.test
    missing = tuple(_named(term, sections.chip, sections.run.options["noise"]) for term in terms)
    cause, text = None, "No term that the model lacks stands out."
    if missing:
        cause, text = _CAUSES[missing[0].kind], f"The model lacks a term: {missing[0].text}."
        if missing[0].flag:
            text += f" To fit it, {missing[0].flag}."
        if test.verdict == "good":
            sentence = f"Poor fit: the model lacks a term, though the total deviance has N-sigma {test.n_sigma:.1f}."
            test = replace(test, verdict="poor", verdict_text=sentence)
    elif test.verdict == "poor":
        cause, text = "unknown", "No single term of crosstalk, readout or drift explains the misfit."

    kept = [
        finding for finding in sections.findings.findings if not any(_mimics(finding, term, names) for term in terms)
    ]
    findings = Findings(findings=(*(_as_finding(term) for term in missing if term.qubits), *kept))
    diagnosis = Diagnosed(diagnosis=Diagnosis(cause=cause, text=text, terms=missing))
    return replace(sections, test=test, findings=findings, diagnosis=diagnosis)


def _named(term: Term, chip: ChipFacts, noise: str) -> MissingTerm:
    names = chip.qubits
    size, own, flag = Figure(term.value, term.standard_error), [names[qubit] for qubit in term.qubits], None
    if term.kind == "stochastic":
        text = f"{term.gate} puts the error {term.term} on qubit {own[0]} in {size.percent()} of its uses"
    elif term.kind == "readout":
        text = f"the bits of qubits {own[0]} and {own[1]} flip together in {size.percent()} of shots"
    elif term.kind == "drift":
        size = Figure(abs(term.value), term.standard_error)
        text = f"{term.gate} turns qubit {own[0]} about {term.term} by an angle that drifts by ±{size.angle()}"
    elif term.kind == "durations":
        text = "layers with two-qubit gates fit differently from the others, as if they lasted longer"
        flag = "give the gates' times, as in --durations Gxpi2=30ns Gcphase=70ns"
    elif term.gate is None:
        text = f"qubits {own[0]} and {own[1]} have a ZZ coupling of {chip.coupling_text(size)}"
        flag = f"add the pair [{own[0]}, {own[1]}] to --coupling"
    else:
        text = f"{term.gate} turns qubit {own[0]} by {size.angle()} about {term.term}"
        targets = only_gate(term.gate).targets
        steps = ["use --model local"] if chip.model == "physical" else []
        steps += ["use --noise free"] if noise != "free" else []
        if not any(own[0] == target or {own[0], target} in map(set, chip.coupling) for target in targets):
            steps.append(f"add the pair [{targets[0]}, {own[0]}] to --coupling")
        flag = " and ".join(steps)
    numbers = tuple(number_of(names, qubit) for qubit in term.qubits)
    return MissingTerm(term.gate, numbers, term.term, term.kind, size.value or 0.0, term.standard_error, text, flag)


def _as_finding(term: MissingTerm) -> Finding:
    subject = term.gate or f"qubits {', '.join(map(str, term.qubits))}"
    size = term.value if term.kind in ("stochastic", "readout") else math.sin(term.value / 2) ** 2
    text = f"{term.text} (not in the model)"
    return Finding(subject, "missing_term", term.term, term.value, term.standard_error, size, False, text)


def _mimics(finding: Finding, term: Term, names: Sequence[str]) -> bool:
    """Whether the finding may be the fit's way to imitate the term, on a qubit that the term acts on."""
    if term.kind == "durations":
        return finding.kind == "crosstalk" and finding.term == "Z"
    if {names[qubit] for qubit in term.qubits}.isdisjoint(finding.qubits):
        return False
    if term.kind == "readout":
        return finding.kind in ("readout", "preparation", "stochastic")
    if finding.kind in ("detuning", "zz", "stark"):
        return False  # in hertz, and measured by delays or against the term's own axis
    if term.kind == "hamiltonian" and finding.kind not in ("readout", "preparation"):
        return finding.kind == "stochastic" or abs(finding.value) < 1.5 * abs(term.value)
    return finding.kind in ("stochastic", "readout", "preparation") and finding.infidelity < 2 * abs(term.value)
