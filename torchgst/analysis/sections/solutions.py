"""Other optima of the likelihood, which fit about as well as the one that is reported."""

from __future__ import annotations

from dataclasses import dataclass

from torchgst.analysis.sections.figure import Figure, spoken
from torchgst.analysis.sections.section import Section

_ANGLES_NAMED = 3


@dataclass(frozen=True)
class OtherSolution:
    deviance: float
    hamiltonian: dict[str, dict[str, float]]  # by gate and Pauli string, the angles in which it differs

    def sentence(self) -> str:
        angles = [(label, term, angle) for label, own in self.hamiltonian.items() for term, angle in own.items()]
        angles.sort(key=lambda each: -abs(each[2]))
        named = [f"{spoken(label)} is off by {Figure(angle).angle()} about {term}" for label, term, angle in angles]
        more = f" and {len(named) - _ANGLES_NAMED} more" if len(named) > _ANGLES_NAMED else ""
        return (
            f"Another solution fits about as well (deviance {self.deviance:.1f}): in it, "
            f"{', '.join(named[:_ANGLES_NAMED])}{more}. The one nearer to the target is shown; "
            "short random circuits would tell them apart."
        )


@dataclass(frozen=True, kw_only=True)
class OtherSolutions(Section):
    other_solutions: tuple[OtherSolution, ...] = ()
