"""What every analysis shares: its options, and the caveats that do not depend on the kind of model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchgst.analysis.gauge.group import DEFAULT_WEIGHTS, GaugeWeights, checked_weights
from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.uncertainty.error_bars import Uncertain
from torchgst.errors import InputError, whole_number
from torchgst.fitting.surface import FitResult

# A standard error from this many resamples is known to 0.2%; more can only be a slip of the keyboard.
MAX_RESAMPLES = 100_000
# The estimate's own diamond distances are computed to all printed digits and more.
DIAMOND_TOLERANCE = 1e-9


@dataclass(frozen=True)
class AnalysisOptions:
    bootstrap: int
    parametric: bool
    weights: GaugeWeights

    @classmethod
    def checked(cls, bootstrap: object, parametric: bool, gauge_weights: Any) -> AnalysisOptions:
        count = whole_number("bootstrap", bootstrap, 0, MAX_RESAMPLES)
        if count == 1:
            raise InputError("bootstrap: a standard error needs at least 2 resamples")
        return cls(count, parametric, checked_weights(gauge_weights))

    @classmethod
    def usual(cls) -> AnalysisOptions:
        return cls.checked(0, True, DEFAULT_WEIGHTS)


def caveats_of_fit(result: FitResult) -> Iterator[str]:
    if result.status != "converged":
        yield f"The fit ended with status {result.status}: {result.reason}."
    if len(set(result.data.circuits.lengths.tolist())) == 1:
        yield (
            "All circuits have one length, so only positivity limits how depolarising noise is shared between "
            "gates and readout. Add circuits of other lengths to resolve small infidelities."
        )
    if result.options.shrink and result.noise_widths is None:
        yield "No prior on the noise predicts better than the plain fit, so --shrink has changed nothing."
    if result.target is None:
        yield "With no target, each gate is compared with its own nearest unitary: figures show incoherent error only."


def caveats_of_bars(uncertain: Uncertain, test: FitTest) -> Iterator[str]:
    if uncertain.robust_errors is not None:
        yield (
            "The fit is poor, so the error bars shown count its misfit as noise; summary.json also has those of "
            "shot noise alone. Neither covers a fault that the model mistakes for a gate error."
        )
    elif uncertain.errors is not None and test.verdict == "poor":
        yield "Error bars cover shot noise only, not the misfit of the model."
