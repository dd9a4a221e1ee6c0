"""The results of a chip's analysis. They share the sections of a dense one, but tell the user less at once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Items, Paragraph, Picture, Table, as_text, note
from torchgst.analysis.sections.figure import NOT_DETERMINED, Figure, figures_from_json, figures_to_json, walk
from torchgst.analysis.sections.gates import GateResult
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.sections.section import Section, plain, reasons_by_path, typed
from torchgst.data.durations import spelled_time
from torchgst.models.chip.physical.sections import PhysicalFacts

REASON = (
    "They do not show in these circuits, or belong to a qubit that does not respond. "
    "The circuits of `torchgst design --model local` show all of a working chip."
)
_ON_TERMINAL, _IN_REPORT, _ROWS_IN_REPORT = 10, 40, 12


@dataclass(frozen=True)
class CrosstalkTerm:
    gate: str | None  # None for a term in every layer
    qubits: tuple[int, ...]  # their names if those are numbers, and else their places in the register
    term: str
    angle: float | None  # None if it is not determined
    standard_error: float | None
    interval: Any  # 95%
    qubit_names: tuple[str, ...]

    def figure(self) -> Figure:
        return Figure(self.angle, self.standard_error)

    def subject(self) -> str:
        return self.gate or f"qubits {', '.join(self.qubit_names)}"


@dataclass(frozen=True, kw_only=True)
class Approximation:
    exact: bool
    largest_cluster: int
    merged: tuple[tuple[int, int], ...]  # the edges with strong ZZ
    largest_error: float  # in a pair's probabilities, as a variation distance
    parities: int = 0  # that were followed as Pauli strings, in place of clusters

    def description(self) -> str:
        if self.parities:
            return f"The likelihood is that of {self.parities:,} definite parities, each followed exactly."
        if self.exact:
            return "The contraction is exact, and the likelihood is that of the whole register."
        merged = f", merged across {len(self.merged)} strong coupler(s)" if self.merged else ""
        return (
            f"The likelihood is that of clusters of up to {self.largest_cluster} qubits{merged}. "
            f"Larger clusters would move a probability by up to {self.largest_error:.1e}."
        )


@dataclass(frozen=True, kw_only=True)
class ChipFacts(Section):
    model: str = "local"
    idle_duration: float | None = None  # seconds, over which each ZZ angle builds up; None if all layers last alike
    qubits: tuple[str, ...]
    coupling: tuple[tuple[str, ...], ...]
    approximation: Approximation
    misfit_qubits: tuple[str, ...]
    crosstalk: tuple[CrosstalkTerm, ...]  # those that stand out from shot noise, largest first
    all_crosstalk: tuple[CrosstalkTerm, ...]
    state_errors: dict[str, Figure]  # the chance that each qubit starts in 1

    def coupling_text(self, angle: Figure) -> str:
        """Of a ZZ angle. In physical time, as the shift of level 11."""
        if self.idle_duration is None:
            return f"{angle.angle()} per layer"
        to_hertz = 1 / (math.pi * self.idle_duration)
        return Figure(to_hertz * (angle.value or 0), to_hertz * angle.error).hertz()

    def to_json(self) -> dict[str, Any]:
        facts = plain({name: value for name, value in vars(self).items() if name != "state_errors"})
        return facts | {"state_errors": figures_to_json({"by_qubit": self.state_errors})}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        state_errors = figures_from_json(summary["state_errors"], "by_qubit", "state_errors", reasons_by_path(summary))
        facts = vars(typed(cls, {**summary, "state_errors": {}}))
        return cls(**facts | {"state_errors": state_errors})

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield from walk(self.state_errors, "state_errors.by_qubit")
        for index, term in enumerate(self.all_crosstalk):
            if term.angle is None:
                yield f"all_crosstalk.{index}.angle", Figure(undetermined=REASON)


@dataclass(frozen=True, kw_only=True)
class ChipSections(Sections):
    chip: ChipFacts
    physical: PhysicalFacts = field(default_factory=PhysicalFacts)

    def text(self) -> str:
        lines = self.findings.lines(_ON_TERMINAL) or ["nothing that is determined stands out"]
        return as_text(
            [
                Paragraph(f"{len(self.chip.qubits)} qubits, {self.run.headline()}\n{self.test.verdict_text}"),
                *self.diagnosis.headline(),
                *self.tables(),
                *self.run.terminal(),
                Items(lines, "What to recalibrate (± one standard error):"),
                Items([self.chip.approximation.description(), *self.open_questions()]),
                *self.caveats.terminal(),
            ]
        )

    def advice(self) -> list[str]:
        return []

    @property
    def has_many_figures(self) -> bool:
        return True

    def further_figures(self) -> dict[tuple[str, str], Figure]:
        return self.physical.listed()

    def further_angles(self) -> dict[tuple[str, str], Figure]:
        if self.physical.qubits:
            return {}  # it has them in hertz
        angles = {}
        for each in self.chip.all_crosstalk:
            name = f"{each.term} rotation of qubit {each.qubit_names[0]}" if each.gate else "ZZ coupling"
            angles[each.subject(), name] = each.figure()
        return angles

    def tables(self) -> list[Block]:
        return [*self.physical.terminal(), self.overview()]

    def _kinds(self) -> dict[str, list[GateResult]]:
        kinds: dict[str, list[GateResult]] = {}
        for gate in self.gates.gates:
            kinds.setdefault(gate.label.partition(":")[0], []).append(gate)
        return kinds

    def overview(self) -> Table:
        """The median and the worst of each kind of error."""
        groups = {
            f"{name}: process infidelity": {gate.label: gate.figures.process_infidelity for gate in gates}
            for name, gates in self._kinds().items()
            if not all(gate.facts.fixed for gate in gates)
        }
        for name, gates in self._kinds().items():
            if gates[0].label.count(":") == 2 and not all(gate.facts.fixed for gate in gates):
                groups[f"{name}: average infidelity"] = {gate.label: gate.figures.average_infidelity for gate in gates}
        for place, rate in self.gates.clifford_error_rates.items():
            kind, subject = ("two-qubit", "qubits") if ":" in place else ("one-qubit", "qubit")
            if rate.value is None or rate.standard_error != 0:  # or else all its gates are fixed
                groups.setdefault(f"error per {kind} Clifford", {})[f"{subject} {place.replace(':', ', ')}"] = rate
        for error in self.instruments.errors():
            groups.setdefault(error.kind, {})[error.subject] = error.chance
        groups["reads 0 as 1"] = {f"qubit {each.qubit}": each.zero_as_one for each in self.spam.readout}
        groups["reads 1 as 0"] = {f"qubit {each.qubit}": each.one_as_zero for each in self.spam.readout}
        if not self.physical.qubits:
            span = "layer" if self.chip.idle_duration is None else spelled_time(self.chip.idle_duration)
            zz = {term.subject(): term.figure() for term in self.chip.all_crosstalk if not term.gate}
            groups[f"|ZZ| per {span} (rad)"] = zz
        rows = []
        for name, figures in groups.items():
            if sizes := {place: abs(figure.best) for place, figure in figures.items() if figure.best is not None}:
                worst = max(sizes, key=sizes.__getitem__)
                place = (
                    "all" if len(sizes) > 1 and math.isclose(min(sizes.values()), sizes[worst], rel_tol=1e-6) else worst
                )
                rows.append(
                    [name, str(len(sizes)), f"{median(sizes.values()):.1e}", figures[worst].scientific(), place]
                )
            elif figures:
                rows.append([name, "0", "-", NOT_DETERMINED, ""])
        return Table(["", "number", "median", "largest", "at"], rows)

    def chapters(self) -> list[Chapter]:
        the_map = Picture(
            "chip_map",
            "Circles are qubits and bars are couplers. A qubit's gate error is that of its worst one-qubit gate, "
            "and its crosstalk the largest rotation that a neighbour's gate gives it. Only crosstalk that stands out "
            "from shot noise is coloured, and what is not determined is white.",
        )
        ranking = note(
            "Rotations are ranked by half their angle, and noise by its excess over the median of its kind: "
            "that is how far each can move a probability in one use."
        )
        findings = Items(self.findings.lines(_IN_REPORT), is_ranked=True) if self.findings.findings else None
        method = [note(self.chip.approximation.description()), note(self.gates.error_bars.description())]
        # A gate's own best virtual Z leaves out the static ZZ and the other corrections, and would contradict them.
        corrections = Items([]) if self.corrections else self.gates.corrections(only_needed=True)
        return [
            Chapter("The chip", [the_map]),
            Chapter(
                "What to recalibrate",
                [findings, ranking] if findings else [note("Nothing that is determined stands out.")],
            ),
            *self.physical.chapters(),
            *self.corrections.chapters(),
            *self.instruments.chapters(),
            Chapter("Typical and worst", [self.overview(), *method]),
            Chapter(
                "The worst gates of each kind",
                [*map(_worst_gates, self._kinds().values()), corrections, note("summary.json has them all.")],
            ),
            *self.test.chapters(),
            *self.run.chapters(),
        ]


def _worst_gates(gates: Sequence[GateResult]) -> Table:
    rows = []
    for gate in sorted(gates, key=lambda gate: -(gate.figures.process_infidelity.best or 0))[:_ROWS_IN_REPORT]:
        figures = gate.figures
        angles = (figures.hamiltonian or {}).items()
        term, angle = max(angles, key=lambda item: abs(item[1].value or 0), default=("", Figure()))
        cells = (
            figures.process_infidelity.scientific(),
            figures.diamond_distance.scientific(),
            figures.stochastic_rate.scientific(),
            figures.over_rotation.angle(),
        )
        rows.append([gate.label, *cells, f"{term} {angle.angle()}"])
    return Table(
        ["gate", "process infidelity", "diamond distance", "stochastic rate", "over-rotation", "largest rotation"], rows
    )
