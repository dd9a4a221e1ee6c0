"""A chip in seconds and hertz, as `summary.json`, the terminal and the report show it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, NamedTuple, Self

from torchgst.analysis.sections.blocks import Block, Chapter, Picture, Table, note
from torchgst.analysis.sections.figure import Figure, records_of, tree_of, walk
from torchgst.analysis.sections.section import Section, reasons_by_path

_KEY = "physical"
# A larger chip's terminal has the median and the worst, and its report the gates with the largest errors.
_QUBITS_ON_TERMINAL, _GATES_IN_REPORT = 8, 60

_FACTORS = {"µs": 1e6, "kHz": 1e-3, "%": 100.0, "mrad": 1e3}
CAUSES = ("relaxation", "dephasing", "detuning", "calibration", "zz", "stark", "unexplained")


def _in_percent(figure: Figure) -> str:
    return figure.plain(100, "%")


class _Column(NamedTuple):
    key: str
    title: str
    spelled: Callable[[Figure], str]
    unit: str
    is_worst_if_small: bool = False


_OF_QUBITS = (
    _Column("t1", "T1", Figure.seconds, "µs", is_worst_if_small=True),
    _Column("t2", "T2", Figure.seconds, "µs", is_worst_if_small=True),
    _Column("detuning", "detuning", Figure.hertz, "kHz"),
    _Column("amplitude_error", "amplitude error", _in_percent, "%"),
    _Column("drag_error", "DRAG-like error", Figure.angle, "mrad"),
)
_OF_COUPLERS = (
    _Column("zz", "ZZ", Figure.hertz, "kHz"),
    _Column("conditional_phase", "conditional phase", Figure.angle, "mrad"),
    _Column("phases.0", "Rz on the first", Figure.angle, "mrad"),
    _Column("phases.1", "Rz on the second", Figure.angle, "mrad"),
)


def _in_unit(figure: Figure, unit: str) -> Figure:
    if figure.value is None or figure.standard_error is None or figure.interval is None:
        return replace(figure, value=figure.value and _FACTORS[unit] * figure.value)
    factor, (low, high) = _FACTORS[unit], figure.interval
    return Figure(factor * figure.value, factor * figure.standard_error, (factor * low, factor * high))


def _by_column(figures: Mapping[str, Any]) -> dict[str, Figure]:
    return {path[1:]: figure for path, figure in walk(figures)}


@dataclass(frozen=True, kw_only=True)
class PhysicalFacts(Section):
    """Empty unless the model is physical. A pair's key is its names, joined with a colon."""

    qubits: dict[str, dict[str, Figure]] = field(default_factory=dict)
    couplers: dict[str, dict[str, Any]] = field(default_factory=dict)
    stark: dict[str, Figure] = field(default_factory=dict)
    gates: dict[str, dict[str, Figure]] = field(default_factory=dict)  # `depolarizing`, and a pulse's `phase_error`
    error_budget: dict[str, dict[str, Figure]] = field(default_factory=dict)  # process infidelities, by gate and cause

    def to_json(self) -> dict[str, Any]:
        return {_KEY: records_of(vars(self))} if self.qubits else {}

    @classmethod
    def from_json(cls, summary: Mapping[str, Any]) -> Self:
        return cls(**tree_of(summary.get(_KEY, {}), _KEY, reasons_by_path(summary)))

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield from walk(vars(self), _KEY)

    def _tables(self) -> Iterator[tuple[str, tuple[_Column, ...], dict[str, dict[str, Figure]]]]:
        """What each row is, the columns, and the rows."""
        for subject, columns, rows in ("qubit", _OF_QUBITS, self.qubits), ("coupler", _OF_COUPLERS, self.couplers):
            if rows:
                yield subject, columns, {name: _by_column(figures) for name, figures in rows.items()}

    def listed(self) -> dict[tuple[str, str], Figure]:
        """By subject and name."""
        found = {
            (f"{subject} {name}", f"{column.title} ({column.unit})"): _in_unit(figures[column.key], column.unit)
            for subject, columns, rows in self._tables()
            for name, figures in rows.items()
            for column in columns
            if column.key in figures
        }
        return found | {
            (f"coupler {pair}", "Stark shift (kHz)"): _in_unit(figure, "kHz") for pair, figure in self.stark.items()
        }

    def _in_full(self) -> list[Block]:
        return [
            Table(
                [subject, *(column.title for column in columns)],
                [
                    [name, *(each.spelled(own.get(each.key, Figure())) for each in columns)]
                    for name, own in rows.items()
                ],
            )
            for subject, columns, rows in self._tables()
        ]

    def _typical_and_worst(self) -> Table:
        lines = []
        for subject, columns, rows in self._tables():
            for column in columns:
                figures = {name: own.get(column.key, Figure()) for name, own in rows.items()}
                if sizes := {name: abs(figure.value) for name, figure in figures.items() if figure.value is not None}:
                    worst = (min if column.is_worst_if_small else max)(sizes, key=sizes.__getitem__)
                    usual = column.spelled(Figure(median(sizes.values())))
                    lines.append(
                        [column.title, str(len(sizes)), usual, column.spelled(figures[worst]), f"{subject} {worst}"]
                    )
        return Table(["", "number", "median size", "worst", "at"], lines)

    def terminal(self) -> list[Block]:
        return self._in_full() if len(self.qubits) <= _QUBITS_ON_TERMINAL else [self._typical_and_worst()]

    def chapters(self) -> list[Chapter]:
        if not self.qubits:
            return []
        the_map = Picture("physical_map", "Circles are qubits and bars are couplers. What is not determined is white.")
        signs = note(
            "A detuning is that of level 1 above the drive's frame while the neighbours are in 0, and ZZ is the shift "
            "of level 11. A gate's phases are what it adds to these."
        )
        shifts = [[*pair.split(":"), figure.hertz()] for pair, figure in self.stark.items() if figure.stands_out(4)]
        stark = [Table(["a quarter turn of", "shifts", "by"], shifts)] if shifts else []
        return [
            Chapter("Seconds and hertz", [the_map, *self._in_full(), *stark, signs]),
            Chapter("Error budget", self._budget()),
        ]

    def _budget(self) -> list[Block]:
        totals = {label: sum(own.value or 0 for own in causes.values()) for label, causes in self.error_budget.items()}
        worst = sorted(totals, key=lambda label: -totals[label])[:_GATES_IN_REPORT]
        rows = [
            [label, f"{1e4 * totals[label]:.1f}", *(self.error_budget[label][cause].plain(1e4) for cause in CAUSES)]
            for label in worst
        ]
        titles = ["T1", "pure dephasing", "detuning", "calibration", "static ZZ", "Stark shifts", "unexplained"]
        meaning = note(
            "The process infidelity that each cause alone would give, in units of 1e-4. Calibration is a pulse's "
            "amplitude, phase and DRAG-like error, or an entangling gate's phases. ZZ and Stark shifts reach the "
            "neighbours too, so they are not part of a gate's own infidelity. summary.json has all gates."
        )
        return [Table(["gate", "sum", *titles], rows), meaning]
