"""State preparation and measurement."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from torchgst.analysis.sections.blocks import Chapter, Items, Paragraph, Picture
from torchgst.analysis.sections.figure import Figure, figures_from_json, figures_to_json, walk
from torchgst.analysis.sections.section import Section, reasons_by_path

# Readout is called asymmetric if its two errors differ by this factor, and by three standard errors.
_ASYMMETRY = 1.3


@dataclass(frozen=True)
class Readout:
    qubit: str
    zero_as_one: Figure
    one_as_zero: Figure

    @property
    def figures(self) -> dict[str, Figure]:
        return {"zero_as_one": self.zero_as_one, "one_as_zero": self.one_as_zero}

    def description(self) -> str:
        first, second = self.zero_as_one, self.one_as_zero
        if first.best is None or second.best is None:
            return f"qubit {self.qubit} reads 0 as 1: {first.percent()}; and 1 as 0: {second.percent()}"
        text = f"qubit {self.qubit} reads 0 as 1 in {first.percent()} of shots and 1 as 0 in {second.percent()}"
        low, high = sorted((first.best, second.best))
        noise = math.hypot(first.error, second.error)
        if high > _ASYMMETRY * low and high - low > max(1e-4, 3 * noise):
            return text + " (asymmetric)"
        return text


@dataclass(frozen=True, kw_only=True)
class Spam(Section):
    state_fidelity: Figure
    measurement_fidelity: Figure
    assignment: tuple[tuple[Figure, ...], ...]  # outcome by basis state
    readout: tuple[Readout, ...]
    gauge_dependent: tuple[str, ...]  # the names of figures

    def _own_figures(self) -> dict[str, Any]:
        return {
            "state_fidelity": self.state_fidelity,
            "measurement_fidelity": self.measurement_fidelity,
            "assignment": self.assignment,
        }

    def to_json(self) -> dict[str, Any]:
        readout = [{"qubit": qubit.qubit, **figures_to_json(qubit.figures)} for qubit in self.readout]
        others = {"readout": readout, "gauge_dependent": list(self.gauge_dependent)}
        return {"spam": figures_to_json(self._own_figures()) | others}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        spam, reasons = summary["spam"], reasons_by_path(summary)
        readout = [
            Readout(
                entry["qubit"],
                figures_from_json(entry, "zero_as_one", f"spam.readout.{index}", reasons),
                figures_from_json(entry, "one_as_zero", f"spam.readout.{index}", reasons),
            )
            for index, entry in enumerate(spam["readout"])
        ]
        return cls(
            state_fidelity=figures_from_json(spam, "state_fidelity", "spam", reasons),
            measurement_fidelity=figures_from_json(spam, "measurement_fidelity", "spam", reasons),
            assignment=figures_from_json(spam, "assignment", "spam", reasons),
            readout=tuple(readout),
            gauge_dependent=tuple(spam["gauge_dependent"]),
        )

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield from walk(self._own_figures(), "spam")
        yield from walk(tuple(qubit.figures for qubit in self.readout), "spam.readout")

    def chapters(self) -> list[Chapter]:
        picture = Picture(
            "readout",
            "The assignment matrix. "
            "Noise that the data cannot assign to either the state or the readout is charged to the readout.",
        )
        # Without their corrections, which can move far along the gauge between the two.
        state, measurement = (
            replace(figure, bias_corrected=None).formatted(".5f")
            for figure in (self.state_fidelity, self.measurement_fidelity)
        )
        fidelities = Paragraph(
            f"In the estimate's own gauge, the state fidelity is {state} and the measurement fidelity {measurement}."
        )
        return [Chapter("State and measurement", [Items([q.description() for q in self.readout]), picture, fidelities])]
