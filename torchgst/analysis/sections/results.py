"""All sections of one analysis. `summary.json` is their JSON form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, get_type_hints

from torchgst.analysis.sections.blocks import Block, Chapter, Items, Paragraph, as_text
from torchgst.analysis.sections.corrections import Corrections
from torchgst.analysis.sections.diagnosis import Diagnosed
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.sections.gates import Gates
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.instruments import Instruments
from torchgst.analysis.sections.parameters import NamedParameters
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.sections.section import Section
from torchgst.analysis.sections.solutions import OtherSolutions
from torchgst.analysis.sections.spam import Spam
from torchgst.analysis.stability import Stability

_FINDINGS_ON_TERMINAL = 5


@dataclass(frozen=True, kw_only=True)
class Caveats(Section):
    warnings: tuple[str, ...] = ()

    def terminal(self) -> list[Block]:
        return [Items([f"Note: {warning}" for warning in self.warnings])]


@dataclass(frozen=True, kw_only=True)
class Sections:
    """A new section is a new field here, and a place in `text` and `chapters`."""

    run: RunFacts
    test: FitTest
    stability: Stability = field(default_factory=Stability)
    diagnosis: Diagnosed = field(default_factory=Diagnosed)
    gauge: GaugeFacts
    solutions: OtherSolutions = field(default_factory=OtherSolutions)
    parameters: NamedParameters = field(default_factory=NamedParameters)
    gates: Gates
    spam: Spam
    instruments: Instruments = field(default_factory=Instruments)
    findings: Findings
    corrections: Corrections = field(default_factory=Corrections)
    caveats: Caveats = field(default_factory=Caveats)

    def to_json(self) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        for section in vars(self).values():
            summary |= section.to_json()
        summary["undetermined"] = [{"figure": path, "reason": reason} for path, reason in self.undetermined().items()]
        return summary

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Sections:
        """From the summary of this or of any earlier release."""
        return cls(**{name: kind.from_json(summary) for name, kind in get_type_hints(cls).items()})

    def undetermined(self) -> dict[str, str]:
        """The reason for each undetermined figure, by its path."""
        figures = (pair for section in vars(self).values() for pair in section.figures())
        return {path: figure.undetermined for path, figure in figures if figure.undetermined}

    def open_questions(self) -> list[str]:
        """One line for each reason why figures are undetermined."""
        by_reason = defaultdict(list)
        for path, reason in self.undetermined().items():
            by_reason[reason].append(path)
        return [f"{len(paths)} figure(s) are not determined. {reason}" for reason, paths in by_reason.items()]

    def text(self) -> str:
        """What `torchgst fit` prints."""
        largest = [*self.findings.lines(_FINDINGS_ON_TERMINAL), *(qubit.description() for qubit in self.spam.readout)]
        bars = " (± one standard error)" if self.gates.error_bars.method else ""
        return as_text(
            [
                Paragraph(f"{self.run.headline()}\n{self.test.verdict_text}"),
                *self.diagnosis.headline(),
                *self.diagnosis.terminal(),
                Items(self.advice()),
                *self.parameters.terminal(),
                *self.gates.terminal(),
                *self.instruments.terminal(),
                *self.run.terminal(),
                Items(largest, f"Largest errors{bars}:"),
                self.gates.corrections(only_needed=True),
                *self.gauge.terminal(),
                Items(self.open_questions()),
                *self.caveats.terminal(),
            ]
        )

    def tables(self) -> list[Block]:
        """The main ones, for TensorBoard."""
        return [
            *self.diagnosis.terminal(),
            *self.parameters.terminal(),
            *self.gates.terminal(),
            *self.instruments.terminal(),
        ]

    def verdict(self) -> list[Block]:
        """What a reader must know before trusting any figure."""
        style = self.test.verdict if self.run.status == "converged" else "poor"
        caveats = Items([*self.advice(), *self.open_questions(), *self.caveats.warnings])
        return [*self.diagnosis.headline(), Paragraph(self.test.verdict_text, style), caveats]

    def advice(self) -> list[str]:
        has_no_diagnosis = self.run.status == "converged" and self.diagnosis.diagnosis is None
        if has_no_diagnosis and self.test.verdict == "poor" and not self.parameters.parameters:
            return ["To find the cause, add --diagnose --resume."]
        return []

    @property
    def has_many_figures(self) -> bool:
        """Too many for a comparison to list those that did not change."""
        return False

    def further_figures(self) -> dict[tuple[str, str], Figure]:
        """Those in units of their own, by their subject and name."""
        return {("model", name): figure for name, figure in self.parameters.listed().items()}

    def further_angles(self) -> dict[tuple[str, str], Figure]:
        """Those that belong to no one gate, by their subject and name."""
        return {}

    def chapters(self) -> list[Chapter]:
        """The report, below the verdict."""
        in_order = (
            self.instruments,
            self.findings,
            self.corrections,
            self.gauge,
            self.gates,
            self.spam,
            self.test,
            self.run,
        )
        details = [chapter for section in in_order for chapter in section.chapters()]
        return [*self.diagnosis.chapters(), *self.parameters.chapters(), self.gates.overview(), *details]
