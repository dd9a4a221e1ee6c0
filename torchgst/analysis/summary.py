"""`analyze`: from a fit to figures of merit, error bars and advice."""

from __future__ import annotations

import platform
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from torchgst import __version__
from torchgst.analysis.figures.diamond import diamond_distance
from torchgst.analysis.figures.merit import Figures
from torchgst.analysis.gauge import group as gauge_group
from torchgst.analysis.gauge.choice import UnitaryGauge, gauge_fixed
from torchgst.analysis.gauge.group import GaugeWeights
from torchgst.analysis.gauge.valley import along_valley
from torchgst.analysis.sections.findings import gate_findings
from torchgst.analysis.sections.fit_test import describe_verdict, fit_test
from torchgst.analysis.sections.gates import gate_table, spam_table
from torchgst.analysis.sections.text import format_summary
from torchgst.analysis.uncertainty.bias import BIASED, unconstrained_shift
from torchgst.analysis.uncertainty.bootstrap import refit_resamples
from torchgst.analysis.uncertainty.information import information
from torchgst.analysis.uncertainty.propagation import gauge_dependence, linear_errors
from torchgst.errors import InputError
from torchgst.fitting.loss.kraus import FreeFactors, Movable
from torchgst.fitting.loss.objective import predict
from torchgst.fitting.options import whole_number
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.session import Callback, Session
from torchgst.fitting.stages import Problem
from torchgst.fitting.starts import with_ideal_spam
from torchgst.geometry import seeded
from torchgst.model import channels
from torchgst.model.factors import Factors
from torchgst.model.gateset import GateSet


@dataclass(frozen=True)
class Analysis:
    """A fit, interpreted.

    Attributes:
        model: the estimate in the fixed gauge. See `along_valley` for when its deviance is not the fit's.
        reference: what it was compared with: the target or, without one, its own nearest unitaries.
        summary: every figure, as in `summary.json`.
    """

    model: GateSet
    reference: GateSet
    summary: dict[str, Any] = field(repr=False)

    def __repr__(self) -> str:
        return format_summary(self.summary)


def analyze(
    result: FitResult,
    *,
    bootstrap: int = 0,
    parametric: bool = True,
    gauge_weights: tuple[float, float, float] = gauge_group.DEFAULT_WEIGHTS,
    callbacks: Iterable[Callback] = (),
    distributed: bool = False,
) -> Analysis:
    """Fix the gauge, test the fit, and compute every figure with its standard error.

    Args:
        bootstrap: the number of resamples. With 0, error bars come from the Hessian where that is valid.
        parametric: resample from the estimate's probabilities, or else from the observed frequencies.
        gauge_weights: of the gates, the state and the measurement, as in `fix_gauge`.
        callbacks: called after every step of the bootstrap.
        distributed: share the resamples among all processes of `torch.distributed`.
    """
    session = Session(result.options, callbacks, group=Group.world() if distributed else ALONE)
    return analyze_in(session, result, bootstrap, parametric, gauge_weights)


def check_analysis_options(bootstrap: object, weights: Any) -> GaugeWeights:
    if whole_number("bootstrap", bootstrap, 0) == 1:
        raise InputError("bootstrap: a standard error needs at least 2 resamples")
    return gauge_group.checked_weights(weights)


@torch.no_grad()
def analyze_in(session: Session, result: FitResult, bootstrap: int, parametric: bool, gauge_weights: Any) -> Analysis:
    weights = check_analysis_options(bootstrap, gauge_weights)
    data, movable = result.data, Movable.of(result.model)
    problem = Problem(data.circuits, data.counts[None].to(session.device), movable)
    estimate, reference = _in_gauge(result, session.device, weights)
    if result.status == "converged" and result.target is not None:
        estimate = along_valley(session, problem, estimate, result.deviance, reference, weights)
    model, transfer = result.model.with_factors(estimate), estimate.pauli()
    probabilities = predict(data.circuits, estimate.take(None), session.memory)[0]

    known = information(session, problem, estimate, covariance=not bootstrap)
    generators = gauge_group.allowed(transfer, gauge_group.all_generators(model.dim, transfer.state), movable)
    # Below full rank, only the unitary part of the gauge is sure to keep the rank.
    gauge_size = len(generators) if model.rank == model.dim**2 else min(len(generators), model.dim**2)
    parameters = max(0, FreeFactors(estimate.take(None), movable).dimension - gauge_size)
    test = fit_test(data, probabilities, known.effective_parameters, parameters)

    figures = Figures(reference, transfer, data.outcomes, spam_gauge=movable.povm and movable.state)
    values = _all_figures(figures, estimate, reference, 1e-9)
    errors: dict[str, Tensor] = {}
    error_bars: dict[str, Any] = {"method": None}
    if bootstrap:
        source = probabilities if parametric else problem.counts[0]
        fix = partial(gauge_fixed, target=reference, movable=movable, weights=weights, nearby=True)
        refits, converged = refit_resamples(
            session, problem, estimate, source, bootstrap, fix, f"{parametric} {tuple(weights)}"
        )
        error_bars = {
            "method": None,
            "parametric": parametric,
            "resamples": bootstrap,
            "failed": int((~converged).sum()),
        }
        if int(converged.sum()) > 1:
            samples = _all_figures(figures, refits.take(converged), reference, 1e-4)
            errors = {name: x.std(0) for name, x in samples.items()}
            # A norm has no linear response at zero, so its bias is taken from the resamples.
            errors["diamond_distance"] = (
                (samples["diamond_distance"] - values["diamond_distance"]).square().mean(0).sqrt()
            )
            error_bars["method"] = "bootstrap"
    elif known.deviations is not None and test["verdict"] != "underdetermined" and result.status == "converged":
        errors = linear_errors(figures, transfer, known.deviations, generators, weights)
        error_bars["method"] = "hessian"
    if errors:
        shift = unconstrained_shift(problem, transfer, probabilities, session.memory)
        bias = linear_errors(figures, transfer, shift, generators, weights)
        errors |= {name: torch.hypot(errors[name], bias[name]) for name in BIASED}

    dependent = gauge_dependence(figures, generators)
    gates = gate_table(model, figures, values, errors, dependent)
    findings = [
        f for label, gate in gates.items() for f in gate_findings(label, gate, coherent=result.target is not None)
    ]
    summary = {
        "status": result.status,
        "reason": result.reason,
        **{key: value for key, value in data.describe().items() if key != "gates"},
        "n_independent": data.n_independent,
        "dim": model.dim,
        "rank": model.rank,
        "fixed": list(model.fixed),
        **test,
        "fit_deviance": result.deviance,
        "fit_seconds": result.seconds,
        "search_rounds": result.search_rounds,
        "reference": "nearest unitary" if result.target is None else "target",
        "gauge_weights": weights._asdict(),
        "error_bars": error_bars,
        "gates": gates,
        "spam": spam_table(values, errors, dependent, data.circuits.lines),
        "findings": sorted(findings, key=lambda finding: -finding["infidelity"]),
        "rank_comparison": [dict(row) for row in result.rank_comparison],
        "seed": result.options.seed,
        "options": asdict(result.options),
        "versions": _versions(),
        "history": [{"stage": step["stage"], "deviance": step.get("deviance")} for step in result.history],
    }
    summary["verdict_text"] = describe_verdict(summary)
    summary["warnings"] = [*result.warnings, *_caveats(summary, result, known.identified)]
    return Analysis(model, GateSet(reference, model.labels, model.outcomes), summary)


def _in_gauge(result: FitResult, device: torch.device, weights: GaugeWeights) -> tuple[Factors, Factors]:
    """The gauge-fixed estimate, and the reference with unitary gates that it is measured against."""
    estimate, movable = result.model.double_factors().map(lambda x: x.to(device)), Movable.of(result.model)
    if result.target is not None:
        reference = result.target.double_factors().map(lambda x: x.to(device))
    else:
        # With no target, only the measurement can define a basis.
        outcome = int((estimate.pauli().effects @ estimate.pauli().state).argmax())
        reference = with_ideal_spam(estimate.kraus[None], len(estimate.povm), outcome, seeded(0)).take(0)
        if len(estimate.povm) > estimate.dim:
            reference = estimate
        aligned = UnitaryGauge(reference, movable, GaugeWeights(0, 1e-3, 1), estimate).fix(estimate.take(None))
        estimate = aligned.take(0)
        reference = reference._replace(kraus=estimate.kraus)
    unitary = reference._replace(kraus=channels.nearest_unitary(reference.kraus).unsqueeze(1))
    wanted = unitary if result.target is None else reference
    return gauge_fixed(estimate.take(None), wanted, movable, weights, nearby=result.target is None).take(0), unitary


def _all_figures(figures: Figures, factors: Factors, reference: Factors, tolerance: float) -> dict[str, Tensor]:
    distances = diamond_distance(factors.kraus, reference.kraus, tolerance=tolerance)
    return figures(factors.pauli()) | {"diamond_distance": distances}


def _caveats(summary: dict[str, Any], result: FitResult, identified: int | None) -> Iterable[str]:
    if result.status != "converged":
        yield f"The fit ended with status {result.status}: {result.reason}."
    one_length = len(set(result.data.circuits.lengths.tolist())) == 1
    if one_length:
        yield (
            "All circuits have one length, so depolarising noise moves freely between gates and readout: "
            "infidelities are not determined. Add circuits of other lengths."
        )
    elif (
        identified is not None and summary["verdict"] != "underdetermined" and identified < 0.9 * summary["parameters"]
    ):
        yield f"These circuits determine only {identified} of the model's {summary['parameters']} parameters."
    if result.target is None:
        yield "With no target, each gate is compared with its own nearest unitary: figures show incoherent error only."
    bars = summary["error_bars"]
    if bars.get("failed"):
        yield f"{bars['failed']} of {bars['resamples']} bootstrap refits did not converge and were left out."
    if bars["method"] is None and "resamples" not in bars:
        yield "Hessian error bars need a converged, determined model of moderate size; --bootstrap works for any."
    elif summary["verdict"] == "poor":
        yield "Error bars cover shot noise only, not the misfit of the model."


def _versions() -> dict[str, str]:
    return {
        "torchgst": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "geoopt": version("geoopt"),
        "numpy": version("numpy"),
    }
