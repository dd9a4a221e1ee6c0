"""`fit` and `analyze`: from counts to an estimate, and from that to figures of merit, error bars and advice."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch

from torchgst import threads
from torchgst.analysis.analyst import interpret
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.analysis.sections.results import Sections
from torchgst.data.dataset import Dataset, as_dataset
from torchgst.errors import InputError
from torchgst.fitting.driver import run_fit
from torchgst.fitting.options import FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Callback, Session, log_scalars
from torchgst.models import kinds
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.gateset import GateSet


def fit(
    data: Dataset,
    target: GateSet | LocalGateSet | None = None,
    *,
    init: str | GateSet | LocalGateSet = "target",
    callbacks: Iterable[Callback] = (),
    writer: Any = None,
    distributed: bool = False,
    **options: Any,
) -> FitResult:
    """Find the physical gate set of a given rank that makes `data` most likely.

    Args:
        data: circuits and counts.
        target: the intended gate set. By default, what the gate names stand for.
        init: `"target"`, `"random"` for a search that uses no target, or a gate set to start from.
        callbacks: called with a `Step` after every step.
        writer: a `SummaryWriter` that receives every step's metrics. It is left open.
        distributed: share the work among all processes of `torch.distributed`. Each must make this call.
        **options: the fields of `FitOptions`, such as `rank` and `seed`.
    """
    data, callbacks = as_dataset(data), list(callbacks)
    if writer is not None:
        callbacks.append(partial(log_scalars, writer))
    with threads.managed():
        own, options = kinds.users_module(options)
        setup = kinds.checked_setup(data, target, init, FitOptions.from_keywords(options), own)
    return run_fit(setup, callbacks, Progress(), Group.world() if distributed else ALONE)


@dataclass(frozen=True)
class Analysis:
    """A fit, interpreted.

    Attributes:
        model: the estimate in the fixed gauge. Where the likelihood is flat it is moved towards the target,
            so its deviance can be slightly above the fit's.
        reference: what it was compared with: the target or, without one, its own nearest unitaries.
        summary: every figure, as in `summary.json`.
    """

    model: GateSet
    reference: GateSet
    summary: dict[str, Any] = field(repr=False)

    @cached_property
    def sections(self) -> Sections:
        """The same figures as typed, frozen records."""
        return kinds.sections_of(self.summary)

    @property
    def covariance(self) -> torch.Tensor | None:
        """Of a `Parametric` model's flattened parameters, up to 300 of them. For other models, None."""
        rows = self.summary.get("parameter_covariance")
        return None if rows is None else torch.tensor(rows, dtype=torch.float64)

    def __repr__(self) -> str:
        return self.sections.text()


def analyze(
    result: FitResult,
    *,
    bootstrap: int = 0,
    parametric: bool = True,
    gauge_weights: tuple[float, float, float] = DEFAULT_WEIGHTS,
    callbacks: Iterable[Callback] = (),
    distributed: bool = False,
    diagnose: bool = False,
) -> Analysis:
    """Fix the gauge, test the fit, and compute every figure with its standard error.

    Args:
        bootstrap: the number of resamples. With 0, error bars come from the Hessian where that is valid.
        parametric: resample from the estimate's probabilities, or else from the observed frequencies.
        gauge_weights: of the gates, the state and the measurement, as in `fix_gauge`.
        callbacks: called after every step of the bootstrap and the diagnosis.
        distributed: share the work among all processes of `torch.distributed`.
        diagnose: fit larger models to find out why the fit is poor, as also when `fit` was given this option.
    """
    if diagnose:
        result = replace(result, options=replace(result.options, diagnose=diagnose))
    options = AnalysisOptions.checked(bootstrap, parametric, gauge_weights)
    return run_analysis(result, options, callbacks, Progress(), Group.world() if distributed else ALONE)


@torch.inference_mode(False)
@torch.no_grad()
def run_analysis(
    result: FitResult, options: AnalysisOptions, callbacks: Iterable[Callback], progress: Progress, group: Group = ALONE
) -> Analysis:
    """Analyse, adding to `progress` and skipping what it holds already."""
    if not all(bool(parameter.isfinite().all()) for parameter in result.model.parameters()):
        raise InputError("the estimate is not finite, so it cannot be analysed")
    session = Session(result.options, callbacks, progress, group)
    group.require_same("analysis options", repr((options, result.status, result.target is None)))

    def analysis() -> Analysis:
        estimate, sections = interpret(lambda fitted: kinds.estimate_of(session, fitted, options), result)
        return Analysis(estimate.reported_module(), estimate.reference, sections.to_json())

    with threads.managed(result.model.work(len(result.data))):
        return session.within_memory(analysis)
