"""The figures of a report, each as a function from an `Analysis` to a matplotlib `Figure`.

A function returns None if the analysis has nothing to draw. No global state of matplotlib is used or changed, so
show a figure in a notebook, or write it with `figure.savefig("name.pdf")`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchgst.analysis.sections.figure import spoken
from torchgst.api import Analysis
from torchgst.data.dataset import default_outcomes
from torchgst.models.chip.analysis.sections import ChipSections
from torchgst.quantum import channels
from torchgst.reporting.chip_map import drawn, error_panels, physical_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "chip_map",
    "choi_spectra",
    "coherent_errors",
    "convergence",
    "drift",
    "error_maps",
    "misfit",
    "physical_map",
    "readout",
]

# As many as fit a page and can still be read.
_MOST_PANELS, _MOST_BARS, _MOST_LINES, _MOST_TICKS, _LONGEST_NAME = 24, 12, 14, 16, 32
_BLUE, _PALE_BLUE, _INK = "#4393c3", "#b9d3e8", "#1f2933"
# A gate's name is the user's text, and must not be run as a formula.
_LITERAL: dict[str, Any] = {"parse_math": False}


def _if_dense(plot: Callable[[Analysis], Figure | None]) -> Callable[[Analysis], Figure | None]:
    """For a plot that has a panel or a line for each gate, which a chip has too many of."""

    @wraps(plot)
    def guarded(analysis: Analysis) -> Figure | None:
        return None if isinstance(analysis.sections, ChipSections) else plot(analysis)

    return guarded


def _figure(width: float, height: float) -> Figure:
    """In inches. Margins are set by hand, because a layout engine would draw everything twice."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def _axes(figure: Figure, left: float, top: float, width: float, height: float) -> Any:
    """Placed in inches from the top left corner."""
    full_width, full_height = figure.get_size_inches()
    axes = figure.add_axes(
        (left / full_width, 1 - (top + height) / full_height, width / full_width, height / full_height)
    )
    axes.tick_params(labelsize=9)
    return axes


def _line_axes(x_label: str, y_label: str) -> Any:
    """With room for a legend on the right."""
    axes = _axes(_figure(7.5, 3.1), 0.8, 0.15, 4.6, 2.4)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#dde2e7")
    return axes


def _legend(axes: Any, names: Sequence[str]) -> None:
    shown = list(map(_short, names[:_MOST_LINES]))
    legend = axes.legend(
        axes.lines[: len(shown)], shown, loc="upper left", bbox_to_anchor=(1.02, 1), fontsize=9, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _powers_of_ten(axis: Any) -> None:
    """Plain labels on a logarithmic axis: typesetting them as formulas takes longer than all the rest."""
    from matplotlib.ticker import NullLocator

    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _label_cells(axes: Any, rows: Sequence[str], columns: Sequence[str]) -> None:
    """As text, which costs a fifth of what ticks do."""
    axes.set(xticks=[], yticks=[])
    style = {"fontsize": 7, **_LITERAL}
    for row in range(0, len(rows), math.ceil(len(rows) / _MOST_TICKS)):
        axes.text(
            -0.015, row, _short(rows[row]), ha="right", va="center", transform=axes.get_yaxis_transform(), **style
        )
    angle = 90 if len(columns) > 4 else 0
    for column in range(0, len(columns), math.ceil(len(columns) / _MOST_TICKS)):
        place = {"ha": "center", "va": "top", "rotation": angle, "transform": axes.get_xaxis_transform()}
        axes.text(column, -0.015, columns[column], **place, **style)


@_if_dense
def error_maps(analysis: Analysis) -> Figure | None:
    """Each determined gate's error G U⁻¹ − 1 as a transfer matrix, scaled to its own largest entry."""
    model = analysis.model.qubit_view()
    ideal = channels.unitary_to_ptm(analysis.reference.unitaries().detach().cpu())
    errors = (model.ptm().detach().cpu() @ ideal.mT).numpy() - np.eye(model.dim**2)
    distances = {gate.label: gate.figures.diamond_distance.value for gate in analysis.sections.gates.gates}
    worst = sorted(
        (label for label in model.labels if distances[label] is not None), key=lambda label: -(distances[label] or 0)
    )
    panels = [
        (label, error) for label, error in zip(model.labels, errors, strict=True) if label in worst[:_MOST_PANELS]
    ]
    if not panels:
        return None
    across = min(3, len(panels))
    figure = _figure(3.7 * across + 0.2, 3.35 * math.ceil(len(panels) / across))
    names = channels.basis_names(model.dim)
    for index, (label, error) in enumerate(panels):
        left, top = 3.7 * (index % across) + 0.45, 3.35 * (index // across) + 0.5
        axes = _axes(figure, left, top, 2.45, 2.45)
        largest = max(float(np.abs(error).max()), 1e-9)
        image = axes.imshow(error, cmap="RdBu_r", vmin=-largest, vmax=largest, interpolation="none")
        bar = _axes(figure, left + 2.52, top, 0.1, 2.45)
        figure.colorbar(image, bar, ticks=[-largest, 0, largest], format="{x:.2g}")
        axes.set_title(_short(spoken(label)), fontsize=9, y=1, **_LITERAL)
        _label_cells(axes, names, names)
    return figure


class _Bar(NamedTuple):
    name: str
    milliradians: float
    error: float
    is_gauge_dependent: bool


@_if_dense
def coherent_errors(analysis: Analysis) -> Figure | None:
    """The largest unwanted rotations with their standard errors. Pale bars depend on the gauge."""
    bars = [
        _Bar(
            f"{_short(spoken(gate.label))}   {term}",
            1e3 * angle.value,
            1e3 * (angle.standard_error or 0),
            term in gate.facts.gauge_dependent.hamiltonian,
        )
        for gate in analysis.sections.gates.gates
        for term, angle in (gate.figures.hamiltonian or {}).items()
        if angle.value is not None and abs(angle.value) > 1e-7
    ]
    if not bars or analysis.sections.gauge.reference != "target":
        return None
    names, angles, errors, are_pale = zip(
        *sorted(bars, key=lambda bar: -abs(bar.milliradians))[:_MOST_BARS], strict=True
    )
    margin = 0.4 + 0.075 * max(map(len, names))
    axes = _axes(_figure(7.5, 0.75 + 0.23 * len(names)), margin, 0.1, 7.2 - margin, 0.1 + 0.23 * len(names))
    colours = [_PALE_BLUE if is_pale else _BLUE for is_pale in are_pale]
    axes.barh(range(len(names)), angles, xerr=errors, color=colours, ecolor=_INK)
    axes.set_yticks(range(len(names)), names, **_LITERAL)
    axes.set(xlabel="rotation angle (mrad)", ylim=(len(names) - 0.4, -0.6))
    axes.axvline(0, color=_INK, linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    return axes.figure


@_if_dense
def choi_spectra(analysis: Analysis) -> Figure | None:
    """The weight of each Kraus operator of each gate, down to 1e-8."""
    spectra = {
        spoken(gate.label): [max(weight.value or 0, 1e-8) for weight in gate.figures.choi_spectrum]
        for gate in analysis.sections.gates.gates
        if gate.figures.choi_spectrum[0].value is not None
    }
    if not spectra or analysis.model.rank == 1:
        return None
    axes = _line_axes("Kraus operator", "weight")
    for weights in spectra.values():
        axes.semilogy(range(1, len(weights) + 1), weights, marker=".")
    axes.xaxis.get_major_locator().set_params(integer=True)
    _powers_of_ten(axes.yaxis)
    _legend(axes, list(spectra))
    return axes.figure


@_if_dense
def readout(analysis: Analysis) -> Figure | None:
    """The assignment matrix: the chance of each outcome in each basis state. What is undetermined stays blank."""
    matrix = np.array([[cell.value for cell in row] for row in analysis.sections.spam.assignment], float)
    if np.isnan(matrix).all():
        return None
    axes = _axes(_figure(4.0, 3.8), 0.85, 0.1, 3.0, 3.0)
    axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="none", aspect="auto")
    _label_cells(axes, analysis.model.outcomes, default_outcomes(matrix.shape[1]))
    axes.set_xlabel("basis state", labelpad=26)
    axes.set_ylabel("outcome", labelpad=34)
    for (row, column), value in np.ndenumerate(matrix) if matrix.size <= 64 else ():
        text = "?" if np.isnan(value) else f"{value:.3f}"
        size = 7 if len(matrix) > 4 else 10
        axes.text(column, row, text, ha="center", va="center", fontsize=size, color="white" if value > 0.6 else _INK)
    return axes.figure


def misfit(analysis: Analysis) -> Figure:
    """The deviance per independent frequency against circuit length, beside what shot noise alone would give."""
    test = analysis.sections.test
    lengths = [(row.min_length + row.max_length) / 2 for row in test.misfit_by_length]
    axes = _line_axes("circuit length", "deviance per frequency")
    if lengths[-1] > 50:
        lengths = [max(1.0, length) for length in lengths]
        axes.set_xscale("log")
        _powers_of_ten(axes.xaxis)
    axes.plot(lengths, [row.deviance_per_frequency for row in test.misfit_by_length], marker=".")
    axes.axhline((test.expected_deviance or test.dof) / max(1, analysis.sections.run.n_independent), color="#d6604d")
    axes.set_ylim(bottom=0)
    _legend(axes, ["this fit", "shot noise alone"])
    return axes.figure


def convergence(analysis: Analysis) -> Figure | None:
    """How far each step's deviance was from the final one, down to 1e-3."""
    run = analysis.sections.run
    stages = defaultdict(list)
    for index, step in enumerate(run.history):
        if step.deviance is not None:
            stages[step.stage].append((index, max(abs(step.deviance - run.fit_deviance), 1e-3)))
    if not stages:
        return None
    axes = _line_axes("step", "distance from the final deviance")
    for points in stages.values():
        axes.semilogy(*zip(*points, strict=True), marker=".", linestyle="none")
    axes.xaxis.get_major_locator().set_params(integer=True)
    _powers_of_ten(axes.yaxis)
    _legend(axes, list(stages))
    return axes.figure


def drift(analysis: Analysis) -> Figure | None:
    """Each term that the diagnosis found to drift, against time, with a band of two standard errors."""
    diagnosis = analysis.sections.diagnosis.diagnosis
    if diagnosis is None or diagnosis.drift is None:
        return None
    times, trajectories = np.array(diagnosis.drift.times), diagnosis.drift.trajectories
    # Seconds since 1970 would not fit under an axis.
    start = times[0] if abs(times[0]) > 10 * np.ptp(times) else 0.0
    figure = _figure(7.5, 0.45 + 1.75 * len(trajectories))
    for index, each in enumerate(trajectories):
        axes = _axes(figure, 0.85, 0.3 + 1.75 * index, 6.4, 1.2)
        scale, what = (100, "noise (%)") if each.term == "noise" else (1e3, f"{each.term} (mrad)")
        values, errors = scale * np.array(each.values), scale * np.array(each.standard_errors)
        axes.fill_between(times - start, values - 2 * errors, values + 2 * errors, color=_PALE_BLUE)
        axes.plot(times - start, values, color=_BLUE, linewidth=1, marker="." if len(times) <= 50 else "")
        axes.set_title(_short(spoken(each.gate)), fontsize=10, loc="left", **_LITERAL)
        axes.set_ylabel(what)
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"time since {start:.10g}" if start else "time")
    return figure


def chip_map(analysis: Analysis) -> Figure | None:
    """A local model's qubits and couplers, coloured by gate error, readout error and crosstalk."""
    return (
        drawn(analysis.sections, error_panels, _figure, _axes) if isinstance(analysis.sections, ChipSections) else None
    )


def physical_map(analysis: Analysis) -> Figure | None:
    """A physical model's qubits and couplers, in seconds and hertz."""
    sections = analysis.sections
    if isinstance(sections, ChipSections) and sections.physical.qubits:
        return drawn(sections, physical_panels, _figure, _axes)
    return None


def across_runs(
    names: Sequence[str], values: Sequence[float], errors: Sequence[float], is_poor: Sequence[bool], title: str
) -> Figure:
    """One figure of several runs, with its standard errors."""
    axes = _axes(_figure(7.5, 2.5), 0.9, 0.3, 6.4, 1.3)
    places, marked = np.arange(len(names)), np.array(is_poor)
    for chosen, colour in (~marked, _BLUE), (marked, "#d6604d"):
        axes.errorbar(places[chosen], np.array(values)[chosen], np.array(errors)[chosen], fmt=".", color=colour)
    shown = places[:: math.ceil(len(names) / _MOST_TICKS)]
    axes.set_xticks(shown, [names[place][-14:] for place in shown], rotation=45, ha="right", **_LITERAL)
    axes.set_xlim(-0.6, len(names) - 0.4)
    axes.yaxis.set_major_formatter("{x:.4g}")
    axes.set_title(title, fontsize=10, loc="left", **_LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    return axes.figure
