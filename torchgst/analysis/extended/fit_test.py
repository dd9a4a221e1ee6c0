"""The fit test of an extended gate set.

With mid-circuit measurements, the mean and variance of a right model's deviance cannot be summed over all records,
which may be astronomically many. They are taken from simulations of the estimate, whose cost follows the shots.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchgst.analysis.sections.fit_test import FitTest, WorstCircuit, fit_test
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.uncertainty.null_deviance import NullDeviance, null_deviance
from torchgst.fitting.surface import LikelihoodSurface, ParameterCount, Prior, TangentModel
from torchgst.model.dataset import Dataset
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.extended.sampling import draw
from torchgst.model.factors import parameter_count

# The mean's own error then adds 2% to the spread of N-sigma. Where most records occur once, fewer must do.
_REPETITIONS = 24
_FEWEST_REPETITIONS = 4
_ROWS_SIMULATED = 200_000
# A fit of two qutrits stops while it still follows the noise slowly. On simulated devices, what it had left to gain
# was about so many tolerances, and varied by this share from one device to the next.
_TOLERANCES_LEFT = 10
_SPREAD_OF_WHAT_IS_LEFT = 0.6


def extended_fit_test(
    surface: LikelihoodSurface,
    run: RunFacts,
    data: Dataset,
    model: ExtendedGateSet,
    linear: TangentModel | None,
    prior: Prior | None,
    tolerance: float | None,
) -> FitTest:
    factors = model.double_factors()
    by_row = surface.probabilities(factors)
    circuit, records, counts = data.all_events().by_record(len(data.outcomes))
    deviances = np.bincount(circuit, surface.circuit_deviances(by_row).cpu().numpy(), len(data))
    null = (
        _simulated_null(model, data, len(records))
        if data.has_records
        else null_deviance(by_row, surface.counts.sum(-1))
    )

    parameters = max(0, parameter_count(surface.movable, factors.n_outcomes, factors.dim, factors.ranks) - model.dim**2)
    count = surface.count_parameters(factors, prior, linear)
    if not math.isfinite(count.absorbed_deviance):
        count = ParameterCount(parameters, parameters)
    if model.levels == 3 and model.dim > 3 and tolerance:
        null, count = allow_for_early_stop(null, count, tolerance)
    # Much of a third level is never visited, so it is what the data do determine that they must outnumber.
    testable = min(parameters, math.ceil(1.2 * count.effective))
    probabilities = by_row.cpu().numpy()
    final = np.zeros(data.counts.shape)
    np.add.at(final, circuit, probabilities)
    test = replace(fit_test(run, data, final, deviances, null, testable, count), parameters=parameters)
    if not data.has_records:
        return test

    def by_record(worst: WorstCircuit, index: int) -> WorstCircuit:
        rows = np.flatnonzero(circuit == index)
        names = tuple(f"{records[row]}:{outcome}".lstrip(":") for row in rows for outcome in data.outcomes)
        observed = counts[rows].ravel() / counts[rows].sum()
        return replace(
            worst,
            observed=tuple(observed.tolist()),
            predicted=tuple(probabilities[rows].ravel().tolist()),
            outcomes=names,
        )

    order = np.argsort(-np.maximum(deviances, 0), kind="stable")
    return replace(test, worst_circuits=tuple(map(by_record, test.worst_circuits, order)))


def allow_for_early_stop(
    null: NullDeviance, count: ParameterCount, tolerance: float
) -> tuple[NullDeviance, ParameterCount]:
    """Noise that the fit has not yet absorbed is no misfit. It is at most all that the fit could absorb."""
    left = min(_TOLERANCES_LEFT * tolerance, count.absorbed_deviance)
    wider = null._replace(variance=null.variance + (_SPREAD_OF_WHAT_IS_LEFT * left) ** 2)
    return wider, count._replace(absorbed_deviance=count.absorbed_deviance - left)


def _simulated_null(model: ExtendedGateSet, data: Dataset, n_rows: int) -> NullDeviance:
    repetitions = int(np.clip(_ROWS_SIMULATED // n_rows, _FEWEST_REPETITIONS, _REPETITIONS))
    shots = data.counts.sum(1).numpy().round().clip(1).astype(np.int64)
    drawn = draw(model, data.circuits, np.tile(shots, (repetitions, 1)), np.random.default_rng(0))
    expected = (shots[drawn.circuit, None] * drawn.probabilities).clip(1e-300)
    terms = 2 * (drawn.counts * np.log(np.where(drawn.counts > 0, drawn.counts / expected, 1))).sum(-1)
    by_circuit = np.stack([np.bincount(drawn.circuit, own, len(data)) for own in terms])
    return NullDeviance(float(by_circuit.mean(0).sum()), float(by_circuit.var(0, ddof=1).sum() * (1 + 1 / repetitions)))
