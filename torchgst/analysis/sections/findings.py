"""What to recalibrate, ranked and in plain words. A figure that is not determined yields no finding."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from torchgst.analysis.sections.blocks import Chapter, Items, note
from torchgst.analysis.sections.figure import Figure, spoken
from torchgst.analysis.sections.gates import GateResult, significance
from torchgst.analysis.sections.instruments import InstrumentResult
from torchgst.analysis.sections.section import Section

_NEGLIGIBLE = 1e-10  # process infidelity: rounding
# However many larger noise rates there are, so many rotations are shown too: they are what a lab can correct.
_ROTATIONS_SHOWN = 3
ROTATIONS = ("over_rotation", "hamiltonian")
_COHERENT = (*ROTATIONS, "crosstalk", "angle_scale", "angle_offset", "reversed")
_IN_REPORT = 12
_AXIS_OF_CZ = {"ZI", "IZ", "ZZ"}

# An over-rotation is named, in place of its Pauli terms, if it accounts for this share of their infidelity.
_ACCOUNTS_FOR = 0.8
# Radians within which a gate's angle is the negative of its target's.
_WRONG_WAY = 0.3


@dataclass(frozen=True)
class Finding:
    gate: str
    kind: str  # "over_rotation", "hamiltonian", "stochastic", "far" (too noisy for rates), "leakage", ...
    term: str | None
    value: float
    standard_error: float | None
    infidelity: float  # the process infidelity that it causes
    gauge_dependent: bool
    text: str
    qubits: tuple[str, ...] = ()  # on a chip, those that it concerns


@dataclass(frozen=True, kw_only=True)
class Findings(Section):
    findings: tuple[Finding, ...]

    @classmethod
    def of(
        cls, gates: Sequence[GateResult], instruments: Sequence[InstrumentResult] = (), *, has_target: bool
    ) -> Findings:
        """With no target, a gate has no coherent error."""
        n_errors = significance(gates)
        found = []
        for gate in gates:
            candidates = [*_noise(gate), *_extras(gate), *(rotation_findings(gate) if has_target else ())]
            found += [finding for finding, figure in candidates if figure.stands_out(n_errors)]
        for instrument in instruments:
            found += [finding for finding, figure in _of_instrument(instrument) if figure.stands_out(n_errors)]
        return cls(findings=tuple(_ranked(found)))

    def lines(self, count: int = _IN_REPORT) -> list[str]:
        """The largest, and the largest rotations."""
        rotations = [finding for finding in self.findings if finding.kind in _COHERENT][:_ROTATIONS_SHOWN]
        lines = [each.text for rank, each in enumerate(self.findings) if rank < count or each in rotations]
        if len(lines) < len(self.findings):
            lines.append(f"and {len(self.findings) - len(lines)} more, in summary.json")
        return lines

    def chapters(self) -> list[Chapter]:
        if not self.findings:
            return [
                Chapter("What to recalibrate", [note("No gate error that is determined stands out from shot noise.")])
            ]
        return [Chapter("What to recalibrate", [Items(self.lines(), is_ranked=True)])]


_Candidate = tuple[Finding, Figure]


def _ranked(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: -finding.infidelity)


def _finding(
    gate: GateResult, kind: str, figure: Figure, infidelity: float, text: str, term: str | None = None
) -> Iterator[_Candidate]:
    """One candidate if the figure is known and not negligible, and else none."""
    if figure.best is None or infidelity <= _NEGLIGIBLE:
        return
    is_gauge_dependent = term in gate.facts.gauge_dependent.hamiltonian
    if is_gauge_dependent:
        text += " (depends on the gauge)"
    text = f"{spoken(gate.label)} {text}"
    error = figure.standard_error and figure.error
    yield Finding(gate.label, kind, term, figure.best, error, infidelity, is_gauge_dependent, text), figure


def _rotation_infidelity(angle: Figure) -> float:
    return math.sin((angle.value or 0) / 2) ** 2


def rotation_findings(gate: GateResult) -> Iterator[_Candidate]:
    if gate.facts.qubits_reversed:
        whole = gate.figures.process_infidelity
        yield from _finding(gate, "reversed", whole, whole.best or 0, "acts with its qubits in reverse order")
        return
    terms = dict(gate.figures.hamiltonian or {})
    axis = gate.facts.target_axis or {}
    over = gate.figures.over_rotation
    if over.undetermined and len(axis) == 1:
        # A gate that does nothing has no axis, and so no angle; its error about the target's axis is still known.
        ((term, sign),) = axis.items()
        over = terms[term] if terms[term].value is None else replace(terms[term], value=sign * (terms[term].value or 0))
    if gate.facts.reference_angle is not None:
        # A family's scale and offset say it better.
        terms = {term: angle for term, angle in terms.items() if term not in axis}
    elif over.value is not None:
        # An axis with an identity part, as CZ's, spends that share of its angle on a global phase.
        infidelity = _rotation_infidelity(over) * sum(weight**2 for weight in axis.values())
        on_axis = sum(_rotation_infidelity(terms[term]) for term in axis)
        is_wrong_way = turns_the_wrong_way(gate)
        if is_wrong_way or len(axis) == 1 or infidelity >= _ACCOUNTS_FOR * min(1.0, on_axis):
            sign = math.copysign(1.0, over.value)
            text = f"{'over' if sign > 0 else 'under'}-rotates by {over.angle(sign)}"
            if set(axis) == _AXIS_OF_CZ and terms["ZZ"].value is not None:
                text += f" about its own axis; its conditional phase is off by {terms['ZZ'].angle(-2)}"
            if is_wrong_way:
                text = f"turns the wrong way: its angle is {_signed(gate.figures.rotation_angle).angle()}"
            yield from _finding(gate, "over_rotation", over, infidelity, text)
            # Half a turn about XX is also one about XI and IX, so large terms may be this same error.
            is_half_turn = abs(over.value) > math.pi / 2
            named = [term for term in terms if term in axis or (is_half_turn and _is_part_of(term, axis))]
            terms = {term: angle for term, angle in terms.items() if term not in named}
    for term, angle in terms.items():
        text = f"has an unwanted {term} rotation of {angle.angle()}"
        yield from _finding(gate, "hamiltonian", angle, _rotation_infidelity(angle), text, term)


def _signed(angle: Figure) -> Figure:
    return replace(angle, value=math.remainder(angle.value or 0, 2 * math.pi))


def _is_part_of(term: str, axis: Iterable[str]) -> bool:
    return any(all(letter in ("I", other) for letter, other in zip(term, word, strict=False)) for word in axis)


def turns_the_wrong_way(gate: GateResult) -> bool:
    if gate.figures.angle_scale is not None:
        return (gate.figures.angle_scale.value or 0) < 0
    target, over_rotation = gate.facts.target_angle or 0.0, gate.figures.over_rotation.value or 0.0
    # Near 0 and π, both senses are the same gate.
    has_a_sense = 2 * _WRONG_WAY < target < math.pi - 2 * _WRONG_WAY
    return has_a_sense and abs(math.remainder(over_rotation + 2 * target, 2 * math.pi)) < _WRONG_WAY


def _noise(gate: GateResult) -> Iterator[_Candidate]:
    figures = gate.figures
    if figures.stochastic is None:
        infidelity = figures.process_infidelity
        text = f"is too noisy for error rates (process infidelity {infidelity.formatted('.2f')})"
        yield from _finding(gate, "far", infidelity, infidelity.value or 0, text)
        return
    total = figures.stochastic_rate
    text = f"has stochastic errors at a rate of {total.percent()} per gate"
    term, largest = max(figures.stochastic.items(), key=lambda item: item[1].value or 0)
    if largest.stands_out(significance([gate])) and (largest.value or 0) > 0.5 * (total.value or 0):
        kind = "dephasing" if set(term) <= set("IZ") else "flips"
        text += f", mostly {term} {kind} ({largest.percent()})"
    yield from _finding(gate, "stochastic", total, total.best or 0, text)


def _extras(gate: GateResult) -> Iterator[_Candidate]:
    figures = gate.figures
    if leakage := figures.leakage:
        yield from _finding(gate, "leakage", leakage, leakage.best or 0, f"leaks {leakage.percent()} per gate")
    if (scale := figures.angle_scale) and scale.value is not None:
        excess = Figure.estimated(scale.value - 1, scale.standard_error, scale.robust_error)
        sign = math.copysign(1.0, scale.value - 1)
        text = f"turns {excess.plain(100 * sign, '%')} too {'far' if sign > 0 else 'little'}"
        if turns_the_wrong_way(gate):
            text = f"turns the wrong way: its angles are scaled by {scale.plain()}"
        infidelity = math.sin((scale.value - 1) * (gate.facts.reference_angle or 0) / 2) ** 2
        yield from _finding(gate, "angle_scale", excess, infidelity, text)
    if offset := figures.angle_offset:
        text = f"adds {offset.angle()} to every angle"
        yield from _finding(gate, "angle_offset", offset, _rotation_infidelity(offset), text)


_MEASUREMENT_FAULTS = {
    "readout_fidelity": "gives a wrong result in {} of shots",
    "qnd_fidelity": "misreads or disturbs its qubit in {} of shots",
    "reset_error": "fails to reset in {} of shots",
    "leakage": "leaks {} per use",
    "spectator_z_rotation": "turns its neighbour by {} about Z",
    "spectator_dephasing": "dephases its neighbour with a probability of {}",
}


def _of_instrument(instrument: InstrumentResult) -> Iterator[_Candidate]:
    rows = list(instrument.rows())
    # Where each qubit has its own figures, those of the whole layer add nothing.
    has_several = any("readout_fidelity" in figures for _, figures in rows[1:])
    for subject, figures in rows[1:] if has_several else rows:
        for kind, sentence in _MEASUREMENT_FAULTS.items():
            figure = figures.get(kind, Figure())
            if figure.best is None:
                continue
            if kind.endswith("fidelity"):
                figure = Figure(1 - figure.best, figure.standard_error and figure.error)
            is_angle = kind.endswith("rotation")
            size = _rotation_infidelity(figure) if is_angle else figure.best or 0.0
            text = f"{subject} {sentence.format(figure.angle() if is_angle else figure.percent())}"
            error = figure.standard_error and figure.error
            if size > _NEGLIGIBLE:
                yield Finding(instrument.label, kind, None, figure.best or 0.0, error, size, False, text), figure
