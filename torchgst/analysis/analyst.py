"""The one analysis: test the fit, find the posterior, and let the model describe itself under it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from torchgst.analysis.bootstrap import refit_resamples
from torchgst.analysis.estimate import Estimate, Verdict
from torchgst.analysis.fit_test import fit_test
from torchgst.analysis.linear import LinearEstimate, linear_estimate
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.gates import ErrorBars
from torchgst.analysis.sections.results import Caveats, Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.stability import Stability
from torchgst.data.timeline import Timeline
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.result import FitResult


def interpret(estimate: Estimate) -> Sections:
    result = estimate.result
    verdict = _verdict(estimate)
    posterior = _posterior(estimate, verdict)
    sections = estimate.describe(posterior, verdict)
    notes = (*result.warnings, *_caveats_of_fit(result), *estimate.notes, *_caveats_of_bars(posterior, verdict))

    timeline = Timeline.of(result.data)
    stability = Stability.of(estimate.entries_in_time(timeline) if timeline else [])
    test = stability.judged(sections.test)
    sections = replace(sections, stability=stability, test=test, caveats=Caveats(warnings=notes))
    return estimate.diagnosed(sections, timeline) if result.options.diagnose else sections


def _verdict(estimate: Estimate) -> Verdict:
    residuals, parameters = estimate.residuals(), estimate.n_parameters()
    count = estimate.count_parameters()
    if not math.isfinite(count.absorbed_deviance):
        estimate.notes.append("The count of determined parameters failed, so the fit test counts all of them.")
        count = ParameterCount(parameters, parameters)
    run = RunFacts.of(estimate.result, residuals)
    test, failing_qubits = fit_test(run, estimate.result.data, residuals, estimate.n_to_outnumber(count), count)
    return Verdict(run, replace(test, parameters=parameters), failing_qubits)


def _posterior(estimate: Estimate, verdict: Verdict) -> Posterior:
    group, options = estimate.session.group, estimate.options
    is_poor = group.agree(verdict.test.verdict == "poor")
    linear = _linear_estimate(estimate, is_poor)
    posterior = Posterior(channels=estimate.model.channels(estimate.point)[0], open_errors=estimate.open_errors(linear))
    if linear is not None and not group.agree(verdict.test.verdict == "underdetermined"):
        posterior = replace(posterior, linear=linear, is_poor=is_poor, error_bars=ErrorBars("hessian"))
    elif not options.bootstrap:
        estimate.notes.append(
            "Hessian error bars need a converged fit of enough circuits, and a model of moderate size; "
            "--bootstrap works for any."
        )
    return _with_bootstrap(estimate, posterior) if options.bootstrap else posterior


def _linear_estimate(estimate: Estimate, is_poor: bool) -> LinearEstimate | None:
    linearisation = estimate.linearisation
    if linearisation is None:
        return None
    linear = linear_estimate(linearisation, linearisation.prior(), sandwich=is_poor or linearisation.shares_shots)
    if not estimate.session.group.agree(linear.deviations.isfinite().all()):
        estimate.notes.append("The Hessian could not be inverted, so it gives no error bars.")
        return None
    return linear.mapped(estimate.without_gauge)


def _with_bootstrap(estimate: Estimate, posterior: Posterior) -> Posterior:
    options = estimate.options
    refits = refit_resamples(estimate)
    resamples = estimate.model.channels(refits.point)[refits.converged]
    n_failed = options.bootstrap - len(resamples)
    if n_failed:
        estimate.notes.append(f"{n_failed} of {options.bootstrap} bootstrap refits did not converge and were left out.")
    bars = ErrorBars("bootstrap", options.parametric, options.bootstrap, n_failed)
    if len(resamples) < 2:
        return replace(posterior, linear=None, error_bars=replace(bars, method=None))
    return replace(posterior, resamples=resamples, error_bars=bars)


def _caveats_of_fit(result: FitResult) -> Iterator[str]:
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


def _caveats_of_bars(posterior: Posterior, verdict: Verdict) -> Iterator[str]:
    if posterior.is_poor and posterior.linear is not None:
        yield (
            "The fit is poor, so the error bars shown count its misfit as noise; summary.json also has those of "
            "shot noise alone. Neither covers a fault that the model mistakes for a gate error."
        )
    elif posterior.error_bars.method and verdict.test.verdict == "poor":
        yield "Error bars cover shot noise only, not the misfit of the model."
