"""The diagnosis, as `summary.json`, the terminal and the report show it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Items, Paragraph, Picture, Table, note
from torchgst.analysis.sections.figure import NOT_DETERMINED, Figure, spoken
from torchgst.analysis.sections.section import Section, plain, typed

SPAM = "spam"
_TITLES = {"estimate": "the estimate", "rank": "a higher rank"}
_TERMS_ON_TERMINAL = 4


@dataclass(frozen=True)
class Candidate:
    deviance: float  # resolved in time, if the data have times
    parameters: int
    p_value: float | None  # corrected for all that was tried
    refitted: bool  # if not, the deviance is what the score test predicts
    explained: float | None  # its share of the misfit
    rank: int


@dataclass(frozen=True)
class ContextTerm:
    gate: str
    after: str
    term: str
    angle: float
    standard_error: float

    def sentence(self) -> str:
        angle = Figure(self.angle, self.standard_error).angle()
        return f"{spoken(self.gate)} turns {angle} about {self.term} when it follows {spoken(self.after)}"


@dataclass(frozen=True)
class Trajectory:
    gate: str
    term: str  # a Pauli string, or "noise" for the error probability of the gate's own noise
    frequencies: tuple[float, ...]
    values: tuple[float, ...]
    standard_errors: tuple[float, ...]


@dataclass(frozen=True)
class DriftFacts:
    times: tuple[float, ...]
    frequencies: dict[str, tuple[float, ...]]
    extra_rotation: dict[str, tuple[float, ...]]  # each gate's most significant one
    trajectories: tuple[Trajectory, ...]
    circuits_left_out: int


@dataclass(frozen=True)
class GateChange:
    """The figures are those of the estimate. The revised ones are the larger model's, without what it adds."""

    process_infidelity: float | None
    diamond_distance: float | None
    revised_process_infidelity: float | None = None
    revised_diamond_distance: float | None = None
    leakage: float | None = None
    leakage_standard_error: float | None = None


@dataclass(frozen=True)
class MissingTerm:
    """One that a chip's model lacks. `gate`, `qubits` and `term` are spelled as in its crosstalk."""

    gate: str | None
    qubits: tuple[int, ...]
    term: str
    kind: str  # "hamiltonian", "stochastic", "readout" or "drift"
    value: float  # an angle, or a probability
    standard_error: float
    text: str
    flag: str | None  # what would add it to the model


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """A register gets refits of larger models and a wildcard, and a chip gets `terms`."""

    cause: str | None
    text: str
    explained: float | None = None
    candidates: dict[str, Candidate] = field(default_factory=dict)
    not_tried: dict[str, str] = field(default_factory=dict)  # with the reason
    wildcard: dict[str, float] = field(default_factory=dict)
    trustworthy: bool | None = None  # whether the wildcard is small against every gate's own error
    trust_text: str = ""
    gates: dict[str, GateChange] = field(default_factory=dict)
    context: tuple[ContextTerm, ...] = ()
    drift: DriftFacts | None = None
    terms: tuple[MissingTerm, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Diagnosed(Section):
    diagnosis: Diagnosis | None = None

    def to_json(self) -> dict[str, Any]:
        return plain(self) if self.diagnosis else {}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        if not (entry := summary.get("diagnosis")):
            return cls()
        drift = entry["drift"] and typed(DriftFacts, entry["drift"])
        return cls(diagnosis=typed(Diagnosis, {**entry, "drift": drift}))

    def headline(self) -> list[Block]:
        if self.diagnosis is None:
            return []
        return [Paragraph(f"Diagnosis: {self.diagnosis.text}", "poor" if self.diagnosis.cause else "good")]

    def terminal(self) -> list[Block]:
        return self._blocks(_TERMS_ON_TERMINAL)

    def chapters(self) -> list[Chapter]:
        if self.diagnosis is None:
            return []
        picture = Picture("drift", "Each drifting term, around its mean, with a band of two standard errors.")
        meaning = note(
            "A p-value allows for all that was tried. The wildcard is the least error per use, beyond the model, that "
            "would reconcile it with the counts. Revised figures are those of the larger model, without what it adds."
        )
        return [Chapter("Diagnosis", [picture, *self._blocks(None), meaning])]

    def _blocks(self, n_terms: int | None) -> list[Block]:
        if (found := self.diagnosis) is None:
            return []
        terms = [term.sentence() for term in found.context[:n_terms]] if len(found.context) > 1 else []
        if 0 < len(terms) < len(found.context):
            terms.append(f"and {len(found.context) - len(terms)} more, in summary.json")
        skipped = [f"Not tried: {_TITLES.get(name, name)}, {why}." for name, why in found.not_tried.items()]
        return [
            _models(found),
            Items(skipped),
            Items(terms, "Errors that depend on the layer before:"),
            _gates(found),
            Paragraph(found.trust_text),
        ]


def _models(found: Diagnosis) -> Table:
    rows = []
    for name, model in found.candidates.items():
        chance = "-" if model.p_value is None else f"{model.p_value:.1g}" if model.p_value > 1e-15 else "< 1e-15"
        share = "-" if model.explained is None else f"{model.explained:.0%}"
        deviance = f"{model.deviance:.1f}" if model.refitted else f"{model.deviance:.1f} (predicted)"
        rows.append([_TITLES.get(name, name), str(model.rank), deviance, str(model.parameters), chance, share])
    return Table(["model", "rank", "deviance", "parameters", "p-value", "misfit explained"], rows)


def _gates(found: Diagnosis) -> Table:
    def cell(value: float | None, revised: float | None) -> str:
        if value is None:
            return NOT_DETERMINED
        return f"{value:.2e}" + ("" if revised is None else f" -> {revised:.2e}")

    has_leakage = any(gate.leakage is not None for gate in found.gates.values())
    rows = []
    for label, budget in found.wildcard.items():
        gate = found.gates.get(label)
        row = [label, f"{budget:.2e}" if budget else "0", "-", "-"]
        if gate is not None:
            row[2] = cell(gate.diamond_distance, gate.revised_diamond_distance)
            row[3] = cell(gate.process_infidelity, gate.revised_process_infidelity)
        if has_leakage:
            row.append(Figure(gate.leakage, gate.leakage_standard_error).scientific() if gate else "-")
        rows.append(row)
    revised = " -> revised" if any(gate.revised_diamond_distance is not None for gate in found.gates.values()) else ""
    header = ["gate", "wildcard", f"diamond distance{revised}", f"process infidelity{revised}"]
    return Table([*header, "leakage"] if has_leakage else header, rows)
