"""`analyze`: from a fit to figures of merit, error bars and advice."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchgst import threads
from torchgst.analysis.diagnosis.stability import Entries, Stability
from torchgst.analysis.extended.analyst import ExtendedAnalyst
from torchgst.analysis.figures import benchmarking
from torchgst.analysis.figures.diamond import diamond_distances
from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.gauge.group import DEFAULT_WEIGHTS
from torchgst.analysis.local.analyst import chip_sections, refuse_unsupported
from torchgst.analysis.local.sections import sections_of
from torchgst.analysis.options import DIAMOND_TOLERANCE, AnalysisOptions, caveats_of_bars, caveats_of_fit
from torchgst.analysis.placement import place
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.fit_test import FitTest, fit_test
from torchgst.analysis.sections.gates import ErrorBars, GateResult, Gates
from torchgst.analysis.sections.gauge import AMBIGUITY, GaugeFacts
from torchgst.analysis.sections.results import Caveats, Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.sections.spam import Spam
from torchgst.analysis.tabulate import GateTabulator, ambiguity, as_figures, spam_section
from torchgst.analysis.uncertainty.determinacy import Determinacy, advice, determinacy
from torchgst.analysis.uncertainty.error_bars import Estimate, Uncertain, bootstrap_errors, linear_errors, with_scatter
from torchgst.analysis.uncertainty.null_deviance import null_deviance
from torchgst.analysis.uncertainty.propagation import gauge_dependence
from torchgst.analysis.uncertainty.visibility import NoiselessGates
from torchgst.errors import InputError
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.surface import Callback, FitResult, LikelihoodSurface, ParameterCount
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.factors import Factors, parameter_count
from torchgst.model.gateset import GateSet
from torchgst.model.local.module import LocalGateSet
from torchgst.model.standard import qubit_names
from torchgst.model.timeline import Timeline

# The dimension. On four qubits, each of the dozens of steps towards the bars takes 1e11 operations.
_LINEAR_BARS_UP_TO = 9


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
        return sections_of(self.summary)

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
    return run_analysis(result, options, callbacks, Progress(), distributed=distributed)


@torch.inference_mode(False)
@torch.no_grad()
def run_analysis(
    result: FitResult, options: AnalysisOptions, callbacks: Iterable[Callback], progress: Progress, *, distributed: bool
) -> Analysis:
    """Analyse, adding to `progress` and skipping what it holds already."""
    if not all(bool(parameter.isfinite().all()) for parameter in result.model.parameters()):
        raise InputError("the estimate is not finite, so it cannot be analysed")
    if not isinstance(result.model, LocalGateSet):
        return _of_gate_set(LikelihoodSurface(result, callbacks, progress, distributed=distributed), result, options)
    refuse_unsupported(options, result.options)
    session = Session(result.options, callbacks, progress, Group.world() if distributed else ALONE)
    with threads.managed(math.inf):
        sections = session.within_memory(lambda: chip_sections(session, result))
    return Analysis(result.model, result.target, sections.to_json())


def _of_gate_set(surface: LikelihoodSurface, result: FitResult, options: AnalysisOptions) -> Analysis:
    surface.require_same("analysis options", repr((options, result.status, result.target is None)))
    with threads.managed(len(result.data) * result.model.dim**4):
        analyst = ExtendedAnalyst if isinstance(result.model, ExtendedGateSet) else _Analyst
        model, reference, sections = surface.within_memory(lambda: analyst(surface, result, options).analysis())
        timeline = Timeline.of(result.data)
        stability = Stability.of([Entries.of(result.data, timeline)] if timeline else [])
        sections = replace(sections, stability=stability, test=stability.judged(sections.test))
        if result.options.diagnose:
            from torchgst.analysis.diagnosis.diagnose import diagnosed  # it needs SciPy, which is slow to import

            sections = diagnosed(surface, result, timeline, (model, reference), sections)
    return Analysis(model, reference, sections.to_json())


class _Analyst:
    """Holds what the steps of one analysis share. Each step adds its own caveats to `notes`."""

    def __init__(self, surface: LikelihoodSurface, result: FitResult, options: AnalysisOptions) -> None:
        self.surface = surface
        self.result = result
        self.options = options
        self.notes = [*result.warnings, *caveats_of_fit(result)]
        self.placement = place(surface, result, options.weights)
        self.factors = self.placement.choice.estimate
        self.gauge = self.placement.choice.gauge
        self.qubits = qubit_names(result.data, self.factors.dim)
        self.probabilities = surface.probabilities(self.factors)
        has_bars = result.status == "converged" and self.factors.dim <= _LINEAR_BARS_UP_TO
        self.linear = surface.linear_model(self.factors) if has_bars else None

    def analysis(self) -> tuple[GateSet, GateSet, Sections]:
        """The estimate, the reference and the results."""
        run = RunFacts.of(self.result)
        test = self._fit_test(run)
        at_anchor = self._figures_near(self.gauge.anchor)
        known, reason = self._determinacy(at_anchor)
        figures = self._figures_near(self.factors, known)
        estimate = Estimate(self.factors, self.gauge, self.placement.held_at, figures, self._values(figures))
        uncertain, error_bars = self._errors(estimate, test)

        model = self.result.model.with_factors(self.factors)
        has_target = self.result.target is not None
        table: Any = as_figures(estimate.values, uncertain, known, reason)
        anchor = self.gauge.anchor.pauli()
        dependent = gauge_dependence(at_anchor, anchor, self.gauge.generators(self.factors.pauli()))
        tabulator = GateTabulator(model, figures, table, self.qubits, has_target)
        gates = tuple(tabulator.gate(index, dependent, known, reason) for index in range(len(model.labels)))
        spam = spam_section(table, dependent, self.qubits)
        rb_error_rate = table.rb_error_rate if bool(estimate.values.rb_error_rate.isfinite()) else Figure()
        sections = Sections(
            run=run,
            test=test,
            gauge=self._gauge_facts(gates, spam, estimate.values),
            gates=Gates(gates=gates, error_bars=error_bars, rb_error_rate=rb_error_rate),
            spam=spam,
            findings=Findings.of(gates, has_target=has_target),
            caveats=Caveats(warnings=tuple(self.notes)),
        )
        return model, GateSet(self.placement.reference, model.labels, model.outcomes), sections

    def _figures_near(self, point: Factors, known: Determinacy | None = None) -> Figures:
        movable = self.surface.movable
        return Figures(
            self.placement.reference,
            point,
            self.result.data.outcomes,
            spam_gauge=movable.povm and movable.state,
            prepared_states=known and known.prepared_states,
        )

    def _fit_test(self, run: RunFacts) -> FitTest:
        factors, data = self.factors, self.result.data
        gauge_size = len(self.gauge.generators(factors.pauli()))
        if factors.ranks.kraus < factors.dim**2:
            # Below full rank, only the unitary and depolarising parts of the gauge are sure to keep the rank.
            gauge_size = min(gauge_size, factors.dim**2)
        n_seen = 1 + data.n_independent // len(data)
        parameters = max(0, parameter_count(self.surface.movable, n_seen, factors.dim, factors.ranks) - gauge_size)
        count = self.surface.count_parameters(factors, self.surface.prior(factors, self.placement.held_at), self.linear)
        if not math.isfinite(count.absorbed_deviance):
            self.notes.append("The count of determined parameters failed, so the fit test counts all of them.")
            count = ParameterCount(parameters, parameters)
        deviances = np.array(self.surface.circuit_deviances(self.probabilities).tolist())
        null = null_deviance(self.probabilities, self.surface.counts.sum(-1))
        return fit_test(run, data, np.array(self.probabilities.tolist()), deviances, null, parameters, count)

    def _determinacy(self, at_anchor: Figures) -> tuple[Determinacy, str]:
        errors = self.placement.open_errors
        if errors is None:
            self.notes.append("The model is too large to check which figures these circuits determine.")
        if errors is None or not errors.size:
            return Determinacy.complete(at_anchor(self.gauge.anchor.pauli())), ""
        reason = advice(errors, NoiselessGates.of(self.gauge.anchor), self.result.data.labels, self.qubits)
        return determinacy(errors, self.gauge, at_anchor), reason

    def _values(self, figures: Figures) -> FigureValues:
        targets = self.placement.reference.kraus
        distances = diamond_distances(self.factors.kraus, targets, DIAMOND_TOLERANCE, self.surface.memory)
        for label, has_converged in zip(self.result.data.labels, distances.converged.tolist(), strict=True):
            if not has_converged:
                self.notes.append(f"The diamond distance of {label} did not converge, and is only a lower bound.")
        point = self.factors.pauli()
        rb_error_rate = benchmarking.error_rate(point.gates, figures.reference.gates)
        return figures(point)._replace(diamond_distance=distances.values, rb_error_rate=rb_error_rate)

    def _errors(self, estimate: Estimate, test: FitTest) -> tuple[Uncertain, ErrorBars]:
        uncertain, bars = Uncertain(estimate.values), ErrorBars(None)
        if self.linear is not None and test.verdict != "underdetermined":
            is_poor = self.surface.agree(test.verdict == "poor")
            linear = self.surface.linear_estimate(self.linear, estimate.anchor, robust=is_poor)
            if self.surface.agree(linear.deviations.flat().isfinite().all()):
                uncertain, bars = linear_errors(estimate, linear), ErrorBars("hessian")
            else:
                self.notes.append("The Hessian could not be inverted, so it gives no error bars.")
        elif not self.options.bootstrap:
            self.notes.append(
                "Hessian error bars need a converged fit of enough circuits, on at most three qubits; "
                "--bootstrap works for any."
            )
        if self.options.bootstrap:
            scatter, bars = self._bootstrap(estimate)
            uncertain = with_scatter(uncertain, scatter) if scatter else Uncertain(estimate.values)

        self.notes += caveats_of_bars(uncertain, test)
        return uncertain, bars

    def _bootstrap(self, estimate: Estimate) -> tuple[FigureValues | None, ErrorBars]:
        options = self.options
        source = self.probabilities if options.parametric else self.surface.counts
        # Stored batches are reused only if they were drawn and gauge-fixed in the same way.
        name = f"{options.parametric} {tuple(options.weights)}"
        if self.gauge.far_gates or estimate.anchor is not None:
            name += f" far {self.gauge.far_gates} held {estimate.anchor is not None}"
        errors, n_failed = bootstrap_errors(self.surface, estimate, source, options.bootstrap, name)
        if n_failed:
            self.notes.append(f"{n_failed} of {options.bootstrap} bootstrap refits did not converge and were left out.")
        return errors, ErrorBars(errors and "bootstrap", options.parametric, options.bootstrap, n_failed)

    def _gauge_facts(self, gates: tuple[GateResult, ...], spam: Spam, values: FigureValues) -> GaugeFacts:
        rivals = (self._figures_near(rival)(rival.pauli()) for rival in self.placement.choice.rivals)
        # The most plausible rival that makes a difference; any others are nearly always its mirror images.
        found = next(filter(None, (ambiguity(gates, spam, values, theirs) for theirs in rivals)), None)
        if found:
            self.notes.append(f"{AMBIGUITY} Both are shown; what you know of the device must decide.")
        return GaugeFacts(
            reference="nearest unitary" if self.result.target is None else "target",
            gauge_weights=self.options.weights._asdict(),
            far_gates=tuple(gates[index].label for index in self.gauge.far_gates),
            gauge_alternatives=(found,) if found else (),
        )
