"""Which gauge the figures are in, and the others that would be about as plausible."""

from __future__ import annotations

from dataclasses import dataclass

from torchgst.analysis.sections.blocks import Block, Chapter, Paragraph, Table, note
from torchgst.analysis.sections.figure import Figure, spoken
from torchgst.analysis.sections.section import Section

_TERMS_SHOWN = 3
AMBIGUITY = "Another gauge is about as plausible, and no data can tell the two apart."


@dataclass(frozen=True)
class GateReading:
    process_infidelity: float
    hamiltonian: dict[str, float]

    def text(self) -> str:
        largest = sorted(self.hamiltonian.items(), key=lambda item: -abs(item[1]))[:_TERMS_SHOWN]
        # Terms a tenth of the largest would only distract.
        terms = [f"{term} {Figure(angle).angle()}" for term, angle in largest if abs(angle) > 0.1 * abs(largest[0][1])]
        return f"infidelity {self.process_infidelity:.3g}; {', '.join(terms)}"


@dataclass(frozen=True)
class Reading:
    """The device as one gauge shows it. `gates` holds only those on which the gauges differ."""

    gates: dict[str, GateReading]
    state_fidelity: float
    measurement_fidelity: float


@dataclass(frozen=True)
class Ambiguity:
    reported: Reading
    alternative: Reading

    def table(self) -> Table:
        both = self.reported, self.alternative
        rows = [[spoken(label), *(reading.gates[label].text() for reading in both)] for label in self.reported.gates]
        rows.append(["state fidelity", *(f"{reading.state_fidelity:z.3f}" for reading in both)])
        rows.append(["measurement fidelity", *(f"{reading.measurement_fidelity:z.3f}" for reading in both)])
        return Table(["", "as reported", "in the other gauge"], rows)


@dataclass(frozen=True, kw_only=True)
class GaugeFacts(Section):
    reference: str  # "target" or "nearest unitary"
    gauge_weights: dict[str, float]
    far_gates: tuple[str, ...] = ()
    gauge_alternatives: tuple[Ambiguity, ...] = ()

    def terminal(self) -> list[Block]:
        if not self.gauge_alternatives:
            return []
        return [Paragraph(AMBIGUITY), *(ambiguity.table() for ambiguity in self.gauge_alternatives)]

    def chapters(self) -> list[Chapter]:
        blocks = self.terminal()
        if self.far_gates:
            names = ", ".join(map(spoken, self.far_gates))
            blocks.append(note(f"Far from their targets, and so left out of the choice of gauge: {names}."))
        return [Chapter("Gauge", blocks)]
