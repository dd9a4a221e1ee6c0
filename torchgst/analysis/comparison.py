"""What changed between two calibrations."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from torchgst.analysis.sections.blocks import Items, Table, as_text
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import EXTRA_TITLES
from torchgst.analysis.sections.instruments import TITLES
from torchgst.analysis.sections.results import Sections
from torchgst.data.grammar import canonical
from torchgst.errors import InputError

_SIGNIFICANT = 3.0  # standard errors
_ROUNDING = 1e-12
# For a chip: how often an unchanged one seems changed, and the rows that fit a screen.
_FALSE_ALARMS, _MOST_CHANGES = 0.02, 40
# Figures in different units cannot be ranked together, so each name gets so many rows of its own.
_MOST_OF_A_NAME = 8


class Entry(NamedTuple):
    subject: str
    name: str
    is_angle: bool = False
    only_if_changed: bool = False


def main_figures(sections: Sections) -> dict[Entry, Figure]:
    found = {Entry(*names): figure for names, figure in sections.further_figures().items()}
    for gate in sections.gates.gates:
        label, figures = canonical(gate.label), gate.figures
        found[Entry(label, "average infidelity")] = figures.average_infidelity
        found[Entry(label, "diamond distance")] = figures.diamond_distance
        found[Entry(label, "over rotation", is_angle=True)] = figures.over_rotation
        for term, angle in (figures.hamiltonian or {}).items():
            is_the_over_rotation = list(gate.facts.target_axis or ()) == [term]
            if not is_the_over_rotation:
                found[Entry(label, f"{term} rotation", is_angle=True, only_if_changed=True)] = angle
        for name, title in EXTRA_TITLES.items():
            found[Entry(label, title, is_angle=name == "angle_offset")] = getattr(figures, name) or Figure()
    for instrument in sections.instruments.instruments:
        for subject, own in instrument.rows():
            found |= {Entry(subject, TITLES[key], key.endswith("rotation")): figure for key, figure in own.items()}
    for qubit in sections.spam.readout:
        found[Entry(f"qubit {qubit.qubit}", "reads zero as one")] = qubit.zero_as_one
        found[Entry(f"qubit {qubit.qubit}", "reads one as zero")] = qubit.one_as_zero
    for (subject, name), angle in sections.further_angles().items():
        found[Entry(subject, name, is_angle=True)] = angle
    return found


def _difference(before: Figure, after: Figure, is_angle: bool) -> Figure:
    if before.best is None or after.best is None:
        return Figure(undetermined=before.undetermined or after.undetermined)
    change = after.best - before.best
    if is_angle:
        change = math.remainder(change, 2 * math.pi)
    if before.standard_error is None or after.standard_error is None:
        return Figure(change)
    return Figure(change, math.hypot(before.error, after.error))


def _largest(rows: list[list[str]], names_with_units: list[str]) -> list[list[str]]:
    """Of rows in falling order, which have their figure's name in the second place."""
    by_name: dict[str, list[list[str]]] = {name: [] for name in names_with_units}
    others: list[list[str]] = []
    for row in rows:
        by_name.get(row[1], others).append(row)
    return [*(row for own in by_name.values() for row in own[:_MOST_OF_A_NAME]), *others[:_MOST_CHANGES]]


def compare(before: Sections, after: Sections) -> str:
    """The main figures side by side, and every other rotation that changed by three standard errors."""
    old_labels, new_labels = ({canonical(gate.label) for gate in run.gates.gates} for run in (before, after))
    sizes = {len(run.spam.assignment[0]) if run.spam.assignment else None for run in (before, after)}
    if None in sizes and len(sizes) > 1:
        raise InputError("one run has a local model and the other a dense one; fit both with the same --model")
    if not old_labels & new_labels or len(sizes) > 1:
        raise InputError("the two runs have no gate in common")
    old_figures, new_figures = main_figures(before), main_figures(after)
    only_changes = before.has_many_figures
    # Among a chip's thousands of figures, many would differ by three standard errors by chance.
    n_errors = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * len(old_figures))) if only_changes else _SIGNIFICANT
    ranked = []
    for entry, old in old_figures.items():
        new = new_figures.get(entry, Figure())
        if Figure() in (old, new):
            continue
        change = _difference(old, new, entry.is_angle)
        is_resolved = change.standard_error is not None and change.stands_out(n_errors)
        has_changed = is_resolved and abs(change.value or 0) > _ROUNDING
        if has_changed or not (only_changes or entry.only_if_changed):
            cells = [figure.angle() if entry.is_angle else figure.scientific() for figure in (old, new, change)]
            size = abs(change.value or 0) / (2 if entry.is_angle else 1)
            ranked.append((size, [entry.subject, entry.name, *cells, "changed" if has_changed else ""]))

    rows = [row for _, row in ranked]
    footnotes = ["'changed' marks a difference of more than three standard errors."]
    if only_changes:
        rows = _largest(
            [row for _, row in sorted(ranked, reverse=True)], [name for _, name in before.further_figures()]
        )
        shown = f"; the largest {len(rows)} are shown" if len(rows) < len(ranked) else ""
        footnotes = [f"{len(ranked)} figure(s) differ by more than {n_errors:.1f} standard errors{shown}."]
    for name, only_here in ("A", old_labels - new_labels), ("B", new_labels - old_labels):
        if only_here:
            footnotes.append(f"Only in {name}: {', '.join(sorted(only_here))}")
    verdicts = Items([f"A: {before.test.verdict_text}", f"B: {after.test.verdict_text}"])
    tables = [Table(["", "figure", "A", "B", "B - A", ""], rows)] if rows else []
    return as_text([verdicts, *tables, Items(footnotes)])
