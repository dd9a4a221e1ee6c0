"""A finding must beat its own absence, and every other solution.

The curvature at one optimum says nothing about another one far away. So the model proposes rivals, and one that fits
alike but differs in a determined angle is named. Of all such solutions, the one nearest to the target is reported.
Where another is about as near, as its mirror image is, the angles in which they differ are not determined.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from torchgst.analysis.estimate import Rival
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import ROTATIONS, Findings
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.sections.solutions import OtherSolution, OtherSolutions

# A rival is ruled out by a deviance higher by this much: four standard errors.
CLEARLY_WORSE = 16.0
# Standard errors by which an angle must differ, for two solutions to be two.
_DIFFERENT = 4.0
# The target is no reason to prefer an angle to one that is less than this many times as large.
_AS_NEAR = 2.0


def _angles(sections: Sections) -> Iterator[tuple[str, int, str, Figure]]:
    """Every error angle, with its gate, its place among the gate's, and its Pauli string. Fixed gates have none."""
    for gate in sections.gates.gates:
        angles = {} if gate.facts.fixed else gate.figures.hamiltonian or {}
        for place, (term, figure) in enumerate(angles.items()):
            yield gate.label, place, term, figure


def _differences(sections: Sections, rival: Rival) -> dict[str, dict[str, float]]:
    """The rival's angles, where they differ from determined ones."""
    found: dict[str, dict[str, float]] = {}
    for label, place, term, figure in _angles(sections):
        theirs = rival.angles[label][place] if label in rival.angles else None
        if figure.value is None or figure.standard_error is None or theirs is None:
            continue
        total_error = figure.robust_error or figure.standard_error
        if abs(math.remainder(theirs - figure.value, 2 * math.pi)) > _DIFFERENT * total_error:
            found.setdefault(label, {})[term] = theirs
    return found


def _margin(sections: Sections) -> float:
    """By how much the deviances of two solutions can differ, and neither be ruled out."""
    test = sections.test
    # Each open angle can follow the noise by about 1, and to a different extent in each solution.
    n_open = sum(figure.undetermined is not None for *_, figure in _angles(sections))
    misfit = max(1.0, test.deviance / (test.expected_deviance or 1.0)) if test.verdict == "poor" else 1.0
    return misfit * (CLEARLY_WORSE + 3 * math.sqrt(2 * n_open))


def alike_but_different(sections: Sections, rivals: Sequence[Rival]) -> list[Rival]:
    """Those that neither the estimate nor another rival rules out."""
    limit = min([sections.test.deviance, *(rival.deviance for rival in rivals)]) + _margin(sections)
    return [rival for rival in rivals if rival.deviance <= limit and _differences(sections, rival)]


def nearest_to_target(sections: Sections, rivals: Sequence[Rival]) -> Rival | None:
    """Of the solutions that are not ruled out. None if that is the one which `sections` describe.

    Only the angles that it determines count.
    """
    known = [(label, place, figure.value) for label, place, _, figure in _angles(sections) if figure.value is not None]

    def distance(rival: Rival) -> float:
        return sum(rival.angles[label][place] ** 2 for label, place, _ in known)

    if not rivals:
        return None
    nearest = min(rivals, key=distance)
    is_ruled_out = sections.test.deviance > min(rival.deviance for rival in rivals) + _margin(sections)
    return nearest if is_ruled_out or distance(nearest) < sum(value**2 for *_, value in known) else None


def as_rival(module: Any, sections: Sections) -> Rival:
    """What is not determined there differs from nothing."""
    angles: dict[str, list[float]] = {}
    for label, _, _, figure in _angles(sections):
        angles.setdefault(label, []).append(math.nan if figure.value is None else figure.value)
    return Rival(module, sections.test.deviance, angles)


def with_other_solutions(sections: Sections, rivals: Sequence[Rival]) -> Sections:
    # Several searches can end at one solution. Of those that differ in the same angles, the best is named.
    by_angles: dict[tuple[tuple[str, str], ...], OtherSolution] = {}
    for rival in sorted(alike_but_different(sections, rivals), key=lambda each: each.deviance):
        differences = _differences(sections, rival)
        angles = tuple((label, term) for label, own in differences.items() for term in own)
        by_angles.setdefault(angles, OtherSolution(rival.deviance, differences))
    solutions = OtherSolutions(other_solutions=tuple(by_angles.values()))
    notes = (*sections.caveats.warnings, *(other.sentence() for other in solutions.other_solutions))
    for other in solutions.other_solutions:
        sections = _without_ties(sections, other)
    return replace(sections, solutions=solutions, caveats=replace(sections.caveats, warnings=notes))


def _without_ties(sections: Sections, other: OtherSolution) -> Sections:
    gates, findings = [], sections.findings.findings
    for gate in sections.gates.gates:
        angles, withheld = dict(gate.figures.hamiltonian or {}), {}
        for term, theirs in other.hamiltonian.get(gate.label, {}).items():
            if (
                angles[term].value is not None
                and abs(theirs) < _AS_NEAR * abs(angles[term].value or 0) + 2 * angles[term].error
            ):
                reason = (
                    f"{gate.label} may turn about {term} by {angles[term].angle()}, or by {Figure(theirs).angle()}."
                )
                withheld[term] = Figure(undetermined=f"{reason} Add circuits that end in a superposition.")
        figures = gate.figures
        if withheld:
            figures = replace(figures, hamiltonian=angles | withheld)
            findings = tuple(each for each in findings if each.gate != gate.label or each.kind not in ROTATIONS)
        if on_axis := [withheld[term] for term in gate.facts.target_axis or () if term in withheld]:
            figures = replace(figures, rotation_angle=on_axis[0], over_rotation=on_axis[0])
        gates.append(replace(gate, figures=figures))
    return replace(sections, gates=replace(sections.gates, gates=tuple(gates)), findings=Findings(findings=findings))
