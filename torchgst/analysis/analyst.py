"""The one analysis: test the fit, find the posterior, and let the model describe itself under it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from torchgst.analysis.bootstrap import refit_resamples
from torchgst.analysis.estimate import Estimate, Verdict
from torchgst.analysis.fit_test import fit_test
from torchgst.analysis.linear import LinearEstimate, linear_estimate
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.rivals import alike_but_different, as_rival, nearest_to_target, with_other_solutions
from torchgst.analysis.sections.findings import Findings, turns_the_wrong_way
from torchgst.analysis.sections.gates import ErrorBars
from torchgst.analysis.sections.gauge import AMBIGUITY
from torchgst.analysis.sections.results import Caveats, Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.stability import Stability
from torchgst.data.timeline import Timeline
from torchgst.errors import listed
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.result import FitResult


def interpret(estimate_of: Callable[[FitResult], Estimate], result: FitResult) -> tuple[Estimate, Sections]:
    """Of several solutions that fit alike, the one nearest to the target."""
    estimate = estimate_of(result)
    sections = described(estimate)
    rivals = alike_but_different(sections, estimate.rivals(sections))
    if nearer := nearest_to_target(sections, rivals):
        rivals = [as_rival(result.model, sections), *(rival for rival in rivals if rival is not nearer)]
        estimate = estimate_of(replace(result, model=nearer.module, deviance=nearer.deviance))
        sections = replace(described(estimate), run=sections.run)
    sections = with_other_solutions(sections, rivals)

    timeline = Timeline.of(result.data)
    stability = Stability.of(estimate.entries_in_time(timeline) if timeline else [])
    sections = replace(sections, stability=stability, test=stability.judged(sections.test))
    return estimate, estimate.diagnosed(sections, timeline)


def described(estimate: Estimate) -> Sections:
    """Every figure of this one solution."""
    result = estimate.result
    verdict = _verdict(estimate)
    posterior = _posterior(estimate, verdict)
    sections = estimate.describe(posterior, verdict)
    if verdict.test.verdict == "underdetermined":
        with_bars = (finding for finding in sections.findings.findings if finding.standard_error is not None)
        sections = replace(sections, findings=Findings(findings=tuple(with_bars)))
    notes = (*result.warnings, *_caveats_of_fit(result), *estimate.notes, *_caveats_of_bars(posterior, verdict))
    return replace(sections, caveats=Caveats(warnings=(*notes, *_caveats_of_gates(sections))))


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
    # These are few rows, so they come first: both need a factorisation, and that sets the peak of memory.
    open_errors = estimate.open_errors()
    linear = _linear_estimate(estimate, is_poor)
    posterior = Posterior(
        channels=estimate.model.channels(estimate.point)[0],
        open_errors=open_errors,
        is_underdetermined=group.agree(verdict.test.verdict == "underdetermined"),
    )
    if linear is not None:
        posterior = replace(posterior, linear=linear, is_poor=is_poor, error_bars=ErrorBars("hessian"))
    elif not options.bootstrap:
        estimate.notes.append(
            "Hessian error bars need a converged fit, and a model of moderate size; --bootstrap works for any."
        )
    return _with_bootstrap(estimate, posterior) if options.bootstrap else posterior


def _linear_estimate(estimate: Estimate, is_poor: bool) -> LinearEstimate | None:
    linearisation = estimate.linearisation
    if linearisation is None:
        return None
    linear = linear_estimate(
        linearisation, linearisation.prior(), sandwich=is_poor or linearisation.shares_shots, average=True
    )
    if not estimate.session.group.agree(linear.deviations.isfinite().all()):
        estimate.notes.append(
            "The Hessian could not be inverted, so it gives no error bars; try more --memory, or --bootstrap."
        )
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


def _caveats_of_gates(sections: Sections) -> Iterator[str]:
    if swapped := [gate.label for gate in sections.gates.gates if gate.facts.qubits_reversed]:
        yield (
            f"{listed(swapped)} act(s) as the target would with the two qubits in reverse order. A label names the "
            "control first, but Qiskit's matrices and bit strings put it last; check the order."
        )
    backwards = [gate.label for gate in sections.gates.gates if turns_the_wrong_way(gate)]
    if backwards and not sections.gauge.gauge_alternatives:
        yield (
            f"{AMBIGUITY} Reversing the rotations about two axes of a qubit changes no count, unless it is the target "
            f"of a CNOT. So in place of {listed(backwards)}, it may be other gates that turn the wrong way."
        )
