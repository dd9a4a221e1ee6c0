"""Several runs side by side: one table, and a plot of each figure across them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torchgst.analysis.comparison import Entry, main_figures
from torchgst.analysis.sections.blocks import Chapter, Items, Picture, Table
from torchgst.analysis.sections.figure import NOT_DETERMINED, Figure, spoken
from torchgst.analysis.sections.results import Sections
from torchgst.data.grammar import in_natural_order, layer_gates, named_qubits
from torchgst.fitting.result import FAILED
from torchgst.models.kinds import sections_of
from torchgst.reporting import plots
from torchgst.reporting.pictures import rendered
from torchgst.reporting.report import document

HEADER = ("run", "status", "fit", "n_sigma", "mean_average_infidelity", "largest_diamond_distance", "worst_gate")
# Those of a pair of qubits with a CZ are about thirty.
_MOST_FIGURES = 48


class Overview:
    """From the summaries by the names of their runs."""

    def __init__(self, summaries: Mapping[str, Mapping[str, Any]]) -> None:
        self.names = list(summaries)
        self.failures = {name: each["reason"] for name, each in summaries.items() if each["status"] == FAILED}
        self.runs = {name: sections_of(each) for name, each in summaries.items() if name not in self.failures}
        registers = {_qubits(run) for run in self.runs.values()}
        self.figures: dict[Entry, dict[str, Figure]] = {}
        for name, run in self.runs.items():
            # The same experiment on a hundred different qubits should still give one column for each figure.
            places = {qubit: str(place) for place, qubit in enumerate(_qubits(run))} if len(registers) > 1 else {}
            figures = {} if run.has_many_figures else main_figures(run)
            for entry, figure in figures.items():
                is_minor = entry.only_if_changed and len(run.spam.readout) > 1
                if figure != Figure() and not is_minor:
                    own = entry._replace(subject=_renumbered(entry.subject, places))
                    self.figures.setdefault(own, {})[name] = figure

    def table(self) -> Table:
        """As the terminal shows it."""
        return Table(HEADER, [self._row(name) for name in self.names])

    def _row(self, name: str) -> list[str]:
        if name in self.failures:
            return [name, FAILED, *[""] * (len(HEADER) - 2)]
        sections = self.runs[name]
        n_sigma = sections.test.n_sigma
        row = [name, sections.run.status, sections.test.verdict, "" if n_sigma is None else f"{n_sigma:z.1f}"]
        gates = sections.gates.gates
        infidelities = [value for gate in gates if (value := gate.figures.average_infidelity.best) is not None]
        distances = {value: gate.label for gate in gates if (value := gate.figures.diamond_distance.value) is not None}
        # A mean or a maximum over only some of the gates would mislead.
        if len(infidelities) < len(gates):
            return [*row, NOT_DETERMINED, NOT_DETERMINED, ""]
        row.append(f"{sum(infidelities) / len(gates):.3e}")
        if not distances:  # the chips of release 2 have none
            return [*row, "", gates[infidelities.index(max(infidelities))].label]
        return [*row, f"{max(distances):.3e}", distances[max(distances)]]

    def numbers(self) -> tuple[list[str], list[list[float | None]]]:
        """Further columns: each figure and its standard error. Their titles, and a row for each run."""
        titles = [f"{_title(entry)}{suffix}" for entry in self.figures for suffix in ("", ", standard error")]
        rows = []
        for name in self.names:
            own = [by_run.get(name, Figure()) for by_run in self.figures.values()]
            rows.append([cell for figure in own for cell in (figure.best, figure.standard_error and figure.error)])
        return titles, rows

    def page(self) -> str:
        pictures, blocks = {}, []
        is_poor = [name in self.runs and self.runs[name].test.verdict == "poor" for name in self.names]
        for entry, by_run in list(self.figures.items())[:_MOST_FIGURES]:
            figures = [by_run.get(name, Figure()) for name in self.names]
            factor, unit = (1e3, " (mrad)") if entry.is_angle else (1.0, "")
            values = [math.nan if figure.best is None else factor * figure.best for figure in figures]
            errors = [factor * figure.error for figure in figures]
            title = _title(entry) + unit
            pictures[title] = rendered(plots.across_runs(self.names, values, errors, is_poor, title), ["svg"])
            blocks.append(Picture(title, ""))
        meaning = "Bars are one standard error, poor fits are red, and what is not determined is left out."
        failures = Items([f"{name} has failed: {reason}" for name, reason in self.failures.items()])
        chapters = [
            Chapter("Runs", [self.table(), failures]),
            Chapter("Figures", [Items([meaning]), *blocks] if blocks else []),
        ]
        return document([], chapters, pictures)


def _title(entry: Entry) -> str:
    return f"{spoken(entry.subject)}: {entry.name}"


def _qubits(run: Sections) -> tuple[str, ...]:
    read = tuple(each.qubit for each in run.spam.readout)
    return read or in_natural_order(named_qubits(gate.label for gate in run.gates.gates))


def _renumbered(subject: str, places: Mapping[str, str]) -> str:
    """A gate, or a qubit, with its qubits named by their places in the register."""
    kind, _, qubit = subject.partition(" ")
    if kind == "qubit":
        return f"qubit {places.get(qubit, qubit)}"
    gates = layer_gates(subject) or []
    if len(gates) != 1:
        return subject
    return str(gates[0]._replace(targets=tuple(places.get(name, name) for name in gates[0].targets)))
