"""What to recalibrate on a chip.

Every gate has noise, and every readout errs, so those are listed only where they stand out from the rest of their
kind. Errors are ranked by how far they can move a probability in one use: θ/2 for a rotation, since rotations add up
over repeats, and for noise its excess over the median.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

from torchgst.analysis.local.sections import ChipFacts, CrosstalkTerm
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Finding, rotation_findings
from torchgst.analysis.sections.gates import GateResult
from torchgst.analysis.sections.spam import Readout

# Noise is listed from this multiple of the median of its kind. A healthy chip scatters by less.
_UNUSUAL = 1.6
# With fewer of a kind there is no usual value, and all their noise is listed.
_FEWEST_OF_A_KIND = 3

_Sized = tuple[float, Finding]


def chip_findings(
    gates: Sequence[GateResult], readout: Sequence[Readout], chip: ChipFacts, n_errors: float
) -> tuple[Finding, ...]:
    """Of the chip's `crosstalk`, and of all else that stands out by `n_errors` standard errors."""
    found = [
        (math.sqrt(finding.infidelity), finding)
        for gate in gates
        for finding, figure in rotation_findings(gate)
        if figure.stands_out(n_errors)
    ]
    found += map(_of_crosstalk, chip.crosstalk)
    kinds = defaultdict(list)
    for gate in gates:
        kinds[gate.label.partition(":")[0]].append((gate.label, gate.figures.stochastic_rate))
    for members in kinds.values():
        found += _unusual(members, "stochastic", "{} has stochastic errors at a rate of {}", n_errors)
    for kind, verb in ("zero_as_one", "0 as 1"), ("one_as_zero", "1 as 0"):
        members = [(f"qubit {qubit.qubit}", qubit.figures[kind]) for qubit in readout]
        found += _unusual(members, "readout", f"{{}} reads {verb} in {{}} of shots", n_errors)
    members = [(f"qubit {qubit}", figure) for qubit, figure in chip.state_errors.items()]
    found += _unusual(members, "preparation", "{} starts in 1 in {} of shots", n_errors)
    return tuple(_qualified(finding, chip) for _, finding in sorted(found, key=lambda sized: -sized[0]))


def _qualified(finding: Finding, chip: ChipFacts) -> Finding:
    """Where the model fails, the fit bends it to mimic what it lacks."""
    # A finding names each of its qubits, as in "Gcphase:3:4" or "qubit 3".
    named = re.findall(r"(?:(?<=:)|(?<=qubit )|(?<=qubits )|(?<=and ))\w+", finding.text)
    if set(chip.misfit_qubits).isdisjoint(named):
        return finding
    return replace(finding, text=f"{finding.text} (doubtful: the model fails there)")


def _of_crosstalk(term: CrosstalkTerm) -> _Sized:
    angle, size = term.figure(), abs(math.sin((term.angle or 0.0) / 2))
    text = f"{term.gate} turns qubit {term.qubit_names[0]} by {angle.angle()} about {term.term}"
    if term.gate is None:
        text = f"qubits {term.qubit_names[0]} and {term.qubit_names[1]} have a ZZ coupling of {angle.angle()} per layer"
    return size, Finding(
        term.subject(), "crosstalk", term.term, term.angle or 0.0, term.standard_error, size**2, False, text
    )


def _unusual(members: Sequence[tuple[str, Figure]], kind: str, sentence: str, n_errors: float) -> Iterator[_Sized]:
    known = [(subject, figure, figure.best) for subject, figure in members if figure.best is not None]
    usual = median(value for _, _, value in known) if len(known) >= _FEWEST_OF_A_KIND else 0.0
    for subject, figure, value in known:
        if value > _UNUSUAL * usual and value - usual > max(1e-10, n_errors * figure.error):
            text = sentence.format(subject, figure.percent()) + f", where {100 * usual:.2g}% is usual" * bool(usual)
            error = figure.standard_error and figure.error
            yield value - usual, Finding(subject, kind, None, value, error, value, False, text)
