"""Two gauges that are about as plausible, and that tell different stories about the device."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchgst.analysis.figures.merit import Merit
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import GateResult
from torchgst.analysis.sections.gauge import Ambiguity, GateReading, Reading
from torchgst.analysis.sections.spam import Spam
from torchgst.models.register.spam import spam_fidelities
from torchgst.quantum.factors import Factors

# Two gauges differ on a gate if one of its angles does by this many standard errors, and by at least 20 mrad...
_DIFFERENT_ERRORS = 5.0
_DIFFERENT_ANGLE = 0.02
# ...or by this much where there are no error bars. Fidelities of the state or measurement must differ as much.
_CLEARLY_DIFFERENT = 0.05


class _Values(NamedTuple):
    infidelities: list[float]
    angles: list[list[float]]
    spam_fidelities: list[float]

    @classmethod
    def of(cls, factors: Factors, reference: Factors) -> _Values:
        transfer = factors.pauli()
        gates = Merit(reference.kraus[:, 0], factors.kraus)(transfer.gates)
        spam = spam_fidelities(transfer, reference.pauli())
        return cls(gates.process_infidelity.tolist(), gates.hamiltonian.tolist(), list(map(float, spam)))

    def reading(self, gates: Sequence[GateResult], shown: Iterable[int]) -> Reading:
        by_label = {}
        for index in shown:
            angles = dict(zip(gates[index].figures.hamiltonian or (), self.angles[index], strict=True))
            by_label[gates[index].label] = GateReading(self.infidelities[index], angles)
        return Reading(by_label, *self.spam_fidelities)


def ambiguity(
    gates: Sequence[GateResult], spam: Spam, reference: Factors, estimate: Factors, rivals: Iterable[Factors]
) -> Ambiguity | None:
    """With the most plausible rival that differs in a determined figure. Others are nearly always its mirror images."""
    for rival in rivals:
        theirs = _Values.of(rival, reference)
        differing = [
            index
            for index, gate in enumerate(gates)
            if any(map(_differs, (gate.figures.hamiltonian or {}).values(), theirs.angles[index]))
        ]
        fidelities = zip((spam.state_fidelity, spam.measurement_fidelity), theirs.spam_fidelities, strict=True)
        gaps = [abs(figure.value - other) for figure, other in fidelities if figure.value is not None]
        if differing or max(gaps, default=0) >= _CLEARLY_DIFFERENT:
            return Ambiguity(
                _Values.of(estimate, reference).reading(gates, differing), theirs.reading(gates, differing)
            )
    return None


def _differs(angle: Figure, other: float) -> bool:
    if angle.value is None:
        return False
    threshold = _CLEARLY_DIFFERENT
    if angle.standard_error is not None:
        threshold = max(_DIFFERENT_ANGLE, _DIFFERENT_ERRORS * angle.error)
    return abs(math.remainder(angle.value - other, 2 * math.pi)) > threshold
