"""Does the model describe the data? If it does, and the fit absorbs a deviance of q, the deviance has a known spread:

    N-sigma = (deviance − s·mean) / √(s·variance),   s = 1 − q/mean

The mean and variance are those of `Residuals.null`. With many counts of every outcome they are those of χ², and this
is (deviance − dof)/√(2 dof), for dof = independent frequencies − parameters.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchgst.analysis.sections.fit_test import POOR_FIT, FitTest, LengthMisfit, WorstCircuit
from torchgst.analysis.sections.run import RunFacts
from torchgst.data.dataset import Dataset
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Residuals, TermsByQubit
from torchgst.fitting.null_deviance import chi_squared_tail

_N_WORST = 10
# Up to this length each has its own row; beyond, each octave does.
_SHORT = 20
# A right model has some qubit that seems not to fit about as rarely as the whole of it does.
_FALSE_ALARMS = 0.0025
_QUBITS_NAMED = 8


def fit_test(
    run: RunFacts, data: Dataset, residuals: Residuals, parameters: int, count: ParameterCount
) -> tuple[FitTest, tuple[str, ...]]:
    """With the qubits on which the model fails, since a fault in one of many would drown in the total."""
    # Rounding can take a perfect fit below zero. Unlike `max`, this keeps a NaN.
    residuals = replace(residuals, deviance=np.maximum(residuals.deviance, 0.0))
    test = _judged(run, residuals, parameters, count)
    n_frequencies = np.bincount(residuals.circuit, residuals.n_independent, len(data)).clip(1)
    deviances = np.bincount(residuals.circuit, residuals.deviance, len(data))
    worst = _worst_terms(residuals, is_testable=test.n_sigma is not None)
    test = replace(
        test, worst_circuits=worst, misfit_by_length=_by_length(data.circuits.lengths, deviances, n_frequencies)
    )
    if test.n_sigma is None or residuals.by_qubit is None:
        return test, ()

    failing = _failing_qubits(residuals.by_qubit, residuals.deviance, count)
    if not failing:
        return test, ()
    named = ", ".join(failing[:_QUBITS_NAMED])
    if len(failing) > _QUBITS_NAMED:
        named += f" and {len(failing) - _QUBITS_NAMED} more"
    text = test.verdict_text
    if test.verdict == "good":
        text = f"Poor fit in places: {_numbers(test)}."
    return replace(test, verdict="poor", verdict_text=f"{text} The model fails on the qubit(s) {named}."), failing


def _judged(run: RunFacts, residuals: Residuals, parameters: int, count: ParameterCount) -> FitTest:
    """The verdict on the total deviance."""
    deviance, null = float(residuals.deviance.sum()), residuals.null
    dof = max(0, round(run.n_independent - count.effective))
    is_testable = run.n_independent > parameters and dof > 0
    # Rare outcomes determine less than the count of parameters assumes, so the fit never takes all of their deviance.
    least_left = max(dof / max(1, run.n_independent) / 2, 1e-9)
    left_over = max(1 - count.absorbed_deviance / max(null.mean, 1e-9), least_left)
    expected = max(1.0, left_over * null.mean)
    variance = max(2.0, left_over * null.variance)
    test = FitTest(
        verdict="underdetermined",
        verdict_text=(
            f"Underdetermined: {run.n_independent} independent frequencies cannot test {parameters} parameters. "
            f"Measure more circuits, or fit a smaller model, such as {residuals.smaller_models}."
        ),
        deviance=deviance,
        dof=dof,
        n_sigma=None,
        p_value=None,
        expected_deviance=expected,
        deviance_spread=math.sqrt(variance),
        parameters=parameters,
        effective_parameters=count.effective,
        outcomes=run.outcomes,
        worst_circuits=(),
        misfit_by_length=(),
    )
    if is_testable:
        n_sigma = (deviance - expected) / math.sqrt(variance)
        test = replace(
            test,
            n_sigma=n_sigma,
            n_sigma_uncorrected=(deviance - dof) / math.sqrt(2 * dof),
            p_value=float(_tail(deviance, expected, variance)),
        )
        if n_sigma <= POOR_FIT:
            test = replace(test, verdict="good", verdict_text=f"Good fit: {_numbers(test)}.")
        else:
            text = f"Poor fit: {_numbers(test)}. {_possible_causes(run, residuals)}"
            test = replace(test, verdict="poor", verdict_text=text)
    if not math.isfinite(deviance):
        text = "The deviance is not finite: the computation has failed, and no figure can be trusted."
        test = replace(test, verdict="poor", verdict_text=text)
    return test


def _numbers(test: FitTest) -> str:
    return (
        f"deviance {test.deviance:.1f} on {test.dof} degrees of freedom "
        f"({test.expected_deviance:.0f} ± {test.deviance_spread:.0f} expected), N-sigma {test.n_sigma:z.1f}"
    )


def _tail(deviance: float | np.ndarray, mean: float | np.ndarray, variance: float | np.ndarray) -> np.ndarray:
    """The chance of a higher deviance, under the χ² distribution that is scaled to have this mean and variance."""
    return chi_squared_tail(2 * mean**2 / variance, 2 * mean / variance * deviance)


def _possible_causes(run: RunFacts, residuals: Residuals) -> str:
    if run.status != "converged":
        return "The fit did not reach a solution, so this says nothing about the device."
    if run.fixed and residuals.usual_causes:
        return f"{residuals.usual_causes} Or a fixed part is wrong."
    if run.fixed:
        return "A fixed part is wrong, the rank is too low, or the data are not Markovian."
    if residuals.usual_causes:
        return residuals.usual_causes
    if run.rank < run.dim**2:
        return f"Either rank {run.rank} is too low (try --rank auto), or the data are not Markovian."
    return "The data are not Markovian: no fixed gates explain them, as with drift, leakage or crosstalk."


def _worst_terms(residuals: Residuals, *, is_testable: bool) -> tuple[WorstCircuit, ...]:
    dof = residuals.n_independent.clip(1)
    n_sigmas = (residuals.deviance - dof) / np.sqrt(2 * dof)
    worst = []
    for index in np.argsort(-n_sigmas, kind="stable")[:_N_WORST].tolist():
        deviance, (place, observed, predicted, outcomes) = float(residuals.deviance[index]), residuals.compare(index)
        chance = min(1.0, len(dof) * float(chi_squared_tail(dof[index], deviance))) if is_testable else None
        worst.append(
            WorstCircuit(place, deviance, chance, tuple(observed.tolist()), tuple(predicted.tolist()), outcomes)
        )
    return tuple(worst)


def _by_length(lengths: np.ndarray, deviances: np.ndarray, n_frequencies: np.ndarray) -> tuple[LengthMisfit, ...]:
    bins = lengths if lengths.max() <= _SHORT else np.rint(np.log2(lengths + 0.5))
    rows = []
    for value in np.unique(bins):
        own = lengths[bins == value]
        per_frequency = float(deviances[bins == value].sum() / n_frequencies[bins == value].sum())
        rows.append(LengthMisfit(int(own.min()), int(own.max()), len(own), per_frequency))
    return tuple(rows)


def _failing_qubits(terms: TermsByQubit, deviances: np.ndarray, count: ParameterCount) -> tuple[str, ...]:
    """The same test on the terms that hold each qubit, worst first."""
    term, position = np.nonzero(terms.qubits >= 0)
    # Each qubit has about the same share of the parameters, however many outcomes its terms have.
    absorbed = count.absorbed_deviance * np.bincount(term) / len(term)
    left_over = (1 - absorbed / terms.null_mean.clip(1e-9)).clip(0.5)

    def by_qubit(by_term: np.ndarray) -> np.ndarray:
        return np.bincount(terms.qubits[term, position], by_term[term]).clip(1e-9)

    deviance, mean, variance = by_qubit(deviances), by_qubit(left_over * terms.null_mean), by_qubit(terms.null_variance)
    has_terms = np.bincount(terms.qubits[term, position]) > 0
    is_failing = has_terms & (len(terms.names) * _tail(deviance, mean, variance) < _FALSE_ALARMS)
    return tuple(terms.names[qubit] for qubit in np.argsort((mean - deviance) / variance**0.5) if is_failing[qubit])
