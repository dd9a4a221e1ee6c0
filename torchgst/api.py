"""`fit` and `analyze`: from counts to an estimate, and from that to figures of merit, error bars and advice."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, overload

import torch

from torchgst import threads
from torchgst.analysis.analyst import interpret
from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.analysis.sections.results import Sections
from torchgst.caching import cached_property
from torchgst.data.dataset import Dataset, as_dataset
from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.fitting.batches import batch_limit, sharing_plans, waves
from torchgst.fitting.driver import run_fit
from torchgst.fitting.model import Setup
from torchgst.fitting.options import FitOptions
from torchgst.fitting.result import FAILED, FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Callback, Session
from torchgst.heap import reusing_memory
from torchgst.lockstep import in_lockstep
from torchgst.models import kinds
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.parametric.module import Parametric
from torchgst.models.register.gateset import GateSet
from torchgst.monitoring import TensorBoardLog, hyperparameters

Outcome = TypeVar("Outcome")
# What a data set can cause by itself. In a list it ends that set alone; any other exception ends them all.
FAILS_ALONE = (InputError, torch.linalg.LinAlgError, ArithmeticError)


@overload
def fit(data: Dataset, target: Any = None, **options: Any) -> FitResult: ...
@overload
def fit(data: list[Dataset] | tuple[Dataset, ...], target: Any = None, **options: Any) -> list[FitResult]: ...
def fit(
    data: Any,
    target: GateSet | LocalGateSet | None = None,
    *,
    init: str | GateSet | LocalGateSet | Parametric = "target",
    callbacks: Iterable[Callback] = (),
    writer: Any = None,
    distributed: bool = False,
    **options: Any,
) -> Any:
    """Find the physical gate set of a given rank that makes `data` most likely.

    Args:
        data: circuits and counts. A list of data sets gives a list of results, and those that share their circuits
            are fitted as one batch. One that cannot be fitted gets the status `"failed"`, with a warning.
        target: the intended gate set. By default, what the gate names stand for.
        init: `"target"`, `"random"` for a search that uses no target, or a gate set to start from.
        callbacks: called with a `Step` after every step.
        writer: a `SummaryWriter` for what the command logs: every step's metrics, and then the figures of an
            analysis. It is left open, and a further fit continues its steps.
        distributed: share the work among all processes of `torch.distributed`. Each must make this call.
        **options: the fields of `FitOptions`, such as `rank` and `seed`.
    """
    own, options = kinds.users_module(options)
    checked, listeners = FitOptions.from_keywords(options), list(callbacks)
    group = Group.world() if distributed else ALONE

    def fit_one(counts: Any) -> FitResult:
        with threads.managed():
            setup = kinds.checked_setup(as_dataset(counts), target, init, checked, own)
        if writer is None:
            return run_fit(setup, listeners, Progress(), group)
        return _logged_fit(setup, listeners, group, writer)

    if not isinstance(data, list | tuple):
        return fit_one(data)

    def failure(counts: Any, reason: str) -> FitResult:
        nothing: dict[str, Any] = {"model": None, "target": None, "deviance": math.nan, "seconds": 0.0}
        return FitResult(data=counts, options=checked, status=FAILED, reason=reason, **nothing)

    # In one writer, the steps of several fits must follow each other.
    return _for_each(fit_one, sharing_plans(data), failure, in_turn=group.size > 1 or writer is not None)


def _logged_fit(setup: Setup, callbacks: list[Callback], group: Group, writer: Any) -> FitResult:
    source = setup.data.fingerprint()[:12]
    log = TensorBoardLog(writer, setup, hyperparameters(setup, source, asdict(setup.options), asdict(FitOptions())))
    result = run_fit(setup, [log, *callbacks], Progress(), group)
    log.flush()
    # The analysis is this process's own, since others may have no writer.
    if result.status != "stopped" and math.isfinite(result.deviance):
        log.finish(analyze(replace(result, options=replace(result.options, diagnose=False))).sections, {})
    return result


def _for_each(
    function: Callable[[Any], Outcome], items: Sequence[Any], failure: Callable[[Any, str], Outcome], *, in_turn: bool
) -> list[Outcome]:
    """With `failure` for each item that is bad input."""
    outcomes: list[Any] = []
    with threads.managed() if len(items) > 1 and not in_turn else nullcontext():
        for wave in waves(items, [1 if in_turn else batch_limit(getattr(item, "data", item)) for item in items]):
            outcomes += in_lockstep([partial(function, item) for item in wave])
    for index, (item, outcome) in enumerate(zip(items, outcomes, strict=True)):
        if isinstance(outcome, FAILS_ALONE):
            warnings.warn(f"data set {index} has failed: {outcome}", InputWarning, stacklevel=3)
            outcomes[index] = failure(item, str(outcome))
        elif isinstance(outcome, Exception):
            raise outcome
    return outcomes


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
        if self.summary["status"] == FAILED:
            return f"Failed: {self.summary['reason']}"
        return self.sections.text()


@overload
def analyze(
    result: FitResult,
    *,
    bootstrap: int = ...,
    parametric: bool = ...,
    gauge_weights: Any = ...,
    callbacks: Iterable[Callback] = ...,
    distributed: bool = ...,
    diagnose: bool = ...,
) -> Analysis: ...
@overload
def analyze(
    result: list[FitResult] | tuple[FitResult, ...],
    *,
    bootstrap: int = ...,
    parametric: bool = ...,
    gauge_weights: Any = ...,
    callbacks: Iterable[Callback] = ...,
    distributed: bool = ...,
    diagnose: bool = ...,
) -> list[Analysis]: ...
def analyze(
    result: Any,
    *,
    bootstrap: int = 0,
    parametric: bool = True,
    gauge_weights: tuple[float, float, float] = DEFAULT_WEIGHTS,
    callbacks: Iterable[Callback] = (),
    distributed: bool = False,
    diagnose: bool = False,
) -> Any:
    """Fix the gauge, test the fit, and compute every figure with its standard error.

    Args:
        result: a fit, or a list of them for a list of analyses. One that fails has only a `status` and a `reason`.
        bootstrap: the number of resamples. With 0, error bars come from the Hessian where that is valid.
        parametric: resample from the estimate's probabilities, or else from the observed frequencies.
        gauge_weights: of the gates, the state and the measurement, as in `fix_gauge`.
        callbacks: called after every step of the bootstrap and the diagnosis.
        distributed: share the work among all processes of `torch.distributed`.
        diagnose: fit larger models to find out why the fit is poor, as also when `fit` was given this option.
    """
    options, listeners = AnalysisOptions.checked(bootstrap, parametric, gauge_weights), list(callbacks)
    group = Group.world() if distributed else ALONE

    def analyze_one(fitted: FitResult) -> Analysis:
        if not isinstance(fitted, FitResult):
            raise InputError(f"expected what `fit` returns, got {excerpt(fitted)}")
        if fitted.status == FAILED:
            raise InputError(fitted.reason)
        if diagnose:
            fitted = replace(fitted, options=replace(fitted.options, diagnose=diagnose))
        return run_analysis(fitted, options, listeners, Progress(), group)

    if not isinstance(result, list | tuple):
        return analyze_one(result)
    return _for_each(analyze_one, result, lambda _, reason: failed_analysis(reason), in_turn=group.size > 1)


def failed_analysis(reason: str) -> Analysis:
    return Analysis(None, None, {"status": FAILED, "reason": reason, "verdict": FAILED})  # type: ignore[arg-type]


@torch.inference_mode(False)
@torch.no_grad()
@reusing_memory()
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
