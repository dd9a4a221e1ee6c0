"""Does the model describe the data? If it does, and the fit absorbs a deviance of q, the deviance has a known spread:

    N-sigma = (deviance − s·mean) / √(s·variance),   s = 1 − q/mean

The mean and variance are those of `null_deviance`. With many counts of every outcome they are those of χ², and this
is (deviance − dof)/√(2 dof), for dof = independent frequencies − parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torchgst.analysis.sections.blocks import Chapter, Picture, Table
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.sections.section import Section
from torchgst.analysis.uncertainty.null_deviance import NullDeviance, chi_squared_tail
from torchgst.fitting.surface import ParameterCount
from torchgst.model.dataset import Dataset

# N-sigma. A right model exceeds it in about 1 of 400 experiments.
POOR_FIT = 3.0
N_WORST = 10
# Up to this length each has its own row; beyond, each octave does.
_SHORT = 20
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


def fit_test(
    run: RunFacts,
    data: Dataset,
    probabilities: np.ndarray,
    deviances: np.ndarray,
    null: NullDeviance,
    parameters: int,
    count: ParameterCount,
) -> FitTest:
    """From the estimate's probabilities (N, m) and each circuit's deviance (N,)."""
    # Rounding can take a perfect fit below zero. Unlike `max`, this keeps a NaN.
    deviances = np.maximum(deviances, 0.0)
    deviance = float(deviances.sum())
    test = judged(run, deviance, null, parameters, count, _possible_causes(run))
    per_circuit = data.independent_by_circuit().clip(1)
    chances = np.minimum(1.0, len(data) * chi_squared_tail(per_circuit, deviances))
    frequencies = data.counts.numpy() / data.counts.numpy().sum(1, keepdims=True)
    worst = [
        WorstCircuit(
            data.circuits.text(index),
            float(deviances[index]),
            None if test.n_sigma is None else float(chances[index]),
            tuple(frequencies[index].tolist()),
            tuple(probabilities[index].tolist()),
        )
        for index in np.argsort(-deviances, kind="stable")[:N_WORST].tolist()
    ]
    misfit = by_length(data.circuits.lengths, deviances / per_circuit)
    return replace(test, worst_circuits=tuple(worst), misfit_by_length=misfit)


def judged(
    run: RunFacts, deviance: float, null: NullDeviance, parameters: int, count: ParameterCount, causes: str
) -> FitTest:
    """The verdict on the total deviance, with these possible `causes` if it is poor."""
    dof = max(0, round(run.n_independent - count.effective))
    is_testable = run.n_independent > parameters and dof > 0
    # Rare outcomes determine less than the count of parameters assumes, so the fit never takes all of their deviance.
    left_over = max(1 - count.absorbed_deviance / max(null.mean, 1e-9), dof / run.n_independent / 2, 1e-9)
    expected = max(1.0, left_over * null.mean)
    variance = max(2.0, left_over * null.variance)
    n_sigma = (deviance - expected) / math.sqrt(variance) if is_testable else None
    # The χ² distribution, scaled to have that mean and variance.
    p_value = float(chi_squared_tail(2 * expected**2 / variance, 2 * expected / variance * deviance))
    if not math.isfinite(deviance):
        verdict, text = "poor", "The deviance is not finite: the computation has failed, and no figure can be trusted."
    elif n_sigma is None:
        verdict = "underdetermined"
        text = (
            f"Underdetermined: {run.n_independent} independent frequencies cannot test {parameters} parameters. "
            "Measure more circuits, or lower the rank."
        )
    else:
        numbers = (
            f"deviance {deviance:.1f} on {dof} degrees of freedom ({expected:.0f} expected), N-sigma {n_sigma:z.1f}"
        )
        verdict = "good" if n_sigma <= POOR_FIT else "poor"
        text = f"Good fit: {numbers}." if verdict == "good" else f"Poor fit: {numbers}. {causes}"

    return FitTest(
        verdict=verdict,
        verdict_text=text,
        deviance=deviance,
        dof=dof,
        n_sigma=n_sigma,
        n_sigma_uncorrected=(deviance - dof) / math.sqrt(2 * dof) if is_testable else None,
        p_value=p_value if is_testable else None,
        expected_deviance=expected,
        deviance_spread=math.sqrt(variance),
        parameters=parameters,
        effective_parameters=count.effective,
        outcomes=run.outcomes,
        worst_circuits=(),
        misfit_by_length=(),
    )


def _possible_causes(run: RunFacts) -> str:
    if run.status != "converged":
        return "The fit did not reach a solution, so this says nothing about the device."
    if run.fixed:
        return "A fixed part is wrong, the rank is too low, or the data are not Markovian."
    if run.rank < run.dim**2:
        return f"Either rank {run.rank} is too low (try --rank auto), or the data are not Markovian."
    return "The data are not Markovian: no fixed gates explain them, as with drift, leakage or crosstalk."


def by_length(lengths: np.ndarray, misfits: np.ndarray) -> tuple[LengthMisfit, ...]:
    bins = lengths if lengths.max() <= _SHORT else np.rint(np.log2(lengths + 0.5))
    members = [bins == value for value in np.unique(bins)]
    return tuple(
        LengthMisfit(
            int(lengths[inside].min()), int(lengths[inside].max()), int(inside.sum()), float(misfits[inside].mean())
        )
        for inside in members
    )
