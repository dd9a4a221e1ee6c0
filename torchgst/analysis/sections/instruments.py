"""Each mid-circuit measurement's figures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Table, note
from torchgst.analysis.sections.figure import Figure, figures_from_json, figures_to_json, walk
from torchgst.analysis.sections.section import Section, reasons_by_path

_KEY = "instruments"
TITLES = {
    "readout_fidelity": "readout fidelity",
    "qnd_fidelity": "QND fidelity",
    "reset_error": "reset error",
    "leakage": "leakage",
    "seepage": "seepage",
    "spectator_z_rotation": "neighbour's Z rotation",
    "spectator_dephasing": "neighbour's dephasing",
}
_ERRORS = {
    "readout_fidelity": "wrong result",
    "qnd_fidelity": "wrong result or state",
    "reset_error": "reset error",
    "spectator_dephasing": "neighbour's dephasing",
}
# These keys are always there, and null where they do not apply.
_ALWAYS = ("readout_fidelity", "qnd_fidelity", "reset_error")


@dataclass(frozen=True)
class InstrumentResult:
    label: str
    results: tuple[str, ...]
    figures: dict[str, Figure]  # by the keys of `TITLES`; with those of the neighbour, if there is just one
    by_qubit: dict[str, dict[str, Figure]]  # for each of several measured qubits, and for each of several neighbours

    def rows(self) -> Iterator[tuple[str, dict[str, Figure]]]:
        yield self.label, self.figures
        for qubit, figures in self.by_qubit.items():
            yield f"{self.label}, qubit {qubit}", figures


class MeasurementError(NamedTuple):
    """Something that can go wrong with a measurement."""

    label: str
    qubit: str | None  # if it concerns just this one
    subject: str
    title: str
    chance: Figure

    @property
    def kind(self) -> str:
        return f"{self.label.partition(':')[0]}: {self.title}"


def complement(fidelity: Figure) -> Figure:
    if fidelity.best is None:
        return fidelity
    return Figure.estimated(1 - fidelity.best, fidelity.standard_error and fidelity.error, is_probability=True)


def shown(key: str, figure: Figure) -> str:
    if key.endswith("rotation"):
        return figure.angle()
    # A fidelity near 1 is no upper bound.
    return figure.plain() if key.endswith("fidelity") else figure.scientific()


@dataclass(frozen=True, kw_only=True)
class Instruments(Section):
    instruments: tuple[InstrumentResult, ...] = ()

    @classmethod
    def of(cls, instruments: Iterable[tuple[str, tuple[str, ...]]], by_name: Mapping[Any, Figure]) -> Self:
        """From each label with its results, and figures by (label, key, qubit or None)."""
        found = []
        for label, results in instruments:
            groups: dict[Any, dict[str, Figure]] = {None: dict.fromkeys(_ALWAYS, Figure())}
            for (operation, key, qubit), figure in by_name.items():
                if operation == label:
                    groups.setdefault(qubit, {})[key] = figure
            neighbours = [qubit for qubit, figures in groups.items() if "spectator_z_rotation" in figures]
            if len(neighbours) == 1:
                groups[None] |= groups.pop(neighbours[0])
            found.append(InstrumentResult(label, results, groups.pop(None), groups))
        return cls(instruments=tuple(found))

    def to_json(self) -> dict[str, Any]:
        entries = {
            each.label: figures_to_json(each.figures)
            | {"results": list(each.results), "by_qubit": {q: figures_to_json(own) for q, own in each.by_qubit.items()}}
            for each in self.instruments
        }
        return {_KEY: entries} if entries else {}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        reasons = reasons_by_path(summary)

        def figures(entry: Mapping[str, Any], path: str) -> dict[str, Figure]:
            return {key: figures_from_json(entry, key, path, reasons) for key in TITLES if key in entry}

        found = []
        for label, entry in summary.get(_KEY, {}).items():
            path = f"{_KEY}.{label}"
            by_qubit = {qubit: figures(own, f"{path}.by_qubit.{qubit}") for qubit, own in entry["by_qubit"].items()}
            found.append(InstrumentResult(label, tuple(entry["results"]), figures(entry, path), by_qubit))
        return cls(instruments=tuple(found))

    def figures(self) -> Iterator[tuple[str, Figure]]:
        for each in self.instruments:
            yield from walk({**each.figures, "by_qubit": each.by_qubit}, f"{_KEY}.{each.label}")

    def errors(self) -> Iterator[MeasurementError]:
        for each in self.instruments:
            for key, title in _ERRORS.items():
                for qubit, (subject, figures) in zip([None, *each.by_qubit], each.rows(), strict=True):
                    if (figure := figures.get(key, Figure())) != Figure():
                        chance = complement(figure) if key.endswith("fidelity") else figure
                        yield MeasurementError(each.label, qubit, subject, title, chance)

    def terminal(self) -> list[Block]:
        rows = [row for each in self.instruments for row in each.rows()]
        keys = [key for key in TITLES if any(figures.get(key, Figure()) != Figure() for _, figures in rows)]
        cells = [[name, *(shown(key, figures.get(key, Figure())) for key in keys)] for name, figures in rows]
        return [Table(["measurement", *map(TITLES.__getitem__, keys)], cells)] if rows else []

    def chapters(self) -> list[Chapter]:
        meaning = note(
            "The readout fidelity is the chance of the right result. The QND fidelity also asks that the qubit stays "
            "as it was. Noise that could belong to the initial state or to the measurements is charged to these."
        )
        return [Chapter("Mid-circuit measurements", [*self.terminal(), meaning])] if self.instruments else []
