"""The verdict on a fit, and where it misses most. `analysis.fit_test` has the method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchgst.analysis.sections.blocks import Chapter, Picture, Table
from torchgst.analysis.sections.section import Section

# N-sigma. A right model exceeds it in about 1 of 400 experiments.
POOR_FIT = 3.0
_LONGEST_TEXT = 200


@dataclass(frozen=True)
class WorstCircuit:
    circuit: str
    deviance: float
    p_value: float | None  # the chance that any of the circuits would be this far off
    observed: tuple[float, ...]
    predicted: tuple[float, ...]
    outcomes: tuple[str, ...] = ()  # with mid-circuit measurements, those that these two describe


@dataclass(frozen=True)
class LengthMisfit:
    min_length: int
    max_length: int
    n_circuits: int
    deviance_per_frequency: float


@dataclass(frozen=True, kw_only=True)
class FitTest(Section):
    verdict: str
    verdict_text: str
    deviance: float
    dof: int
    n_sigma: float | None
    n_sigma_uncorrected: float | None = None  # (deviance − dof)/√(2 dof)
    p_value: float | None
    expected_deviance: float | None = None  # if the model were right
    deviance_spread: float | None = None  # its standard deviation
    parameters: int  # of the model, without the gauge
    effective_parameters: float
    outcomes: tuple[str, ...]
    worst_circuits: tuple[WorstCircuit, ...]
    misfit_by_length: tuple[LengthMisfit, ...]

    def chapters(self) -> list[Chapter]:
        header = ["circuit", "deviance", "p-value among all", "outcome most off", "observed", "predicted"]
        picture = Picture("misfit", "A misfit that grows with length points to drift or memory.")
        return [Chapter("Misfit", [picture, Table(header, list(map(self._row, self.worst_circuits)))])]

    def _row(self, worst: WorstCircuit) -> list[str]:
        most_off = int(np.abs(np.subtract(worst.observed, worst.predicted)).argmax())
        text = worst.circuit
        if len(text) > _LONGEST_TEXT:
            text = text[:_LONGEST_TEXT] + "..."
        chance = "-" if worst.p_value is None else f"{worst.p_value:.2g}"
        frequencies = [f"{values[most_off]:.3f}" for values in (worst.observed, worst.predicted)]
        return [text, f"{worst.deviance:.1f}", chance, (worst.outcomes or self.outcomes)[most_off], *frequencies]
