"""`analyze` for an `ExtendedGateSet`. The usual figures describe its `qubit_view`, and `ExtraFigures` the rest."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.extended.figures import ExtraFigures, Name
from torchgst.analysis.extended.fit_test import extended_fit_test
from torchgst.analysis.extended.gauge import ExtendedGauge, inside_levels
from torchgst.analysis.extended.valley import settled
from torchgst.analysis.extended.view import View
from torchgst.analysis.figures.merit import Figures, FigureValues
from torchgst.analysis.gauge.group import action
from torchgst.analysis.options import DIAMOND_TOLERANCE, AnalysisOptions, caveats_of_bars, caveats_of_fit
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.sections.gates import ErrorBars, GateResult, Gates
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.instruments import Instruments
from torchgst.analysis.sections.results import Caveats, Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.tabulate import GateTabulator, as_figures, spam_section
from torchgst.analysis.uncertainty.determinacy import Determinacy
from torchgst.analysis.uncertainty.error_bars import (
    RESAMPLE_TOLERANCE,
    Uncertain,
    errors_in_gauge,
    scatter_of,
    with_scatter,
)
from torchgst.analysis.uncertainty.propagation import mixed, responses, varies
from torchgst.contraction.real_form import to_transfer
from torchgst.errors import InputError
from torchgst.fitting.surface import FitResult, LikelihoodSurface, TangentModel
from torchgst.model import channels
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.factors import Transfer
from torchgst.model.gateset import GateSet

# A figure is open if the data leave it this share of the spread that large errors would give it. For an angle that
# is about 0.15 rad, as for plain gates, and for a probability about 0.02.
_OPEN_SHARE = 0.15
# A forward difference with this step is accurate to about 1e-7.
_STEP = 1e-7
_REASON = (
    "Very different errors give the same counts on these circuits. Add random circuits of many lengths, as "
    "`torchgst design` draws them."
)
_SEEPAGE_REASON = f"{_REASON} Seepage can be seen only after enough shots have leaked."
# From here on, a QND fidelity leaves the readout fidelity less room than an open figure has.
_BOUNDING_QND = 0.9


class _Extras(NamedTuple):
    """The extra figures, each of shape (K,); NaN where there is no such error."""

    values: Tensor
    corrected: Tensor
    errors: Tensor
    robust_errors: Tensor
    is_open: Tensor


class ExtendedAnalyst:
    def __init__(self, surface: LikelihoodSurface, result: FitResult, options: AnalysisOptions) -> None:
        if not isinstance(result.model, ExtendedGateSet) or not isinstance(result.target, ExtendedGateSet):
            raise InputError("an extended gate set can only be analysed against an extended target")
        self.surface = surface
        self.result = result
        self.options = options
        self.notes = [*result.warnings, *caveats_of_fit(result)]
        fitted = result.model
        target = result.target.double_factors().to(surface.device)
        self.gauge = ExtendedGauge(fitted, target, options.weights)
        estimate = surface.shared(self.gauge.choose(surface.shared(fitted.double_factors().to(surface.device))))
        self.prior = None
        if result.status == "converged":
            estimate, self.prior = settled(surface, fitted, estimate, target, result.deviance)
        self.factors = surface.shared(self.gauge.fix(estimate.take(None)).take(0))
        self.transfer = to_transfer(self.factors)
        self.model = fitted.with_factors(self.factors)

        self.view = View(self.model, surface.device)
        self.seen = self.model.qubit_view()
        ideal = result.target.qubit_view().double_factors().to(surface.device)
        self.reference = ideal._replace(kraus=channels.nearest_unitary(ideal.kraus).unsqueeze(1))
        spam_gauge = surface.movable.povm and surface.movable.state
        self.figures = Figures(self.reference, self.seen.double_factors(), fitted.outcomes, spam_gauge=spam_gauge)
        self.extra = ExtraFigures(self.model, target)
        is_inside = inside_levels(fitted, surface.device)
        self.linear = surface.tangent_model(self.factors, is_inside) if result.status == "converged" else None

    def analysis(self) -> tuple[GateSet, GateSet, Sections]:
        """The estimate, the reference and the results."""
        run = RunFacts.of(self.result)
        data, tolerance = self.result.data, self.result.options.tolerance
        test = extended_fit_test(self.surface, run, data, self.model, self.linear, self.prior, tolerance)
        point = self.seen.double_factors().pauli()
        distances = self.view.diamond_distances(
            self.factors.take(None), self.figures.targets, DIAMOND_TOLERANCE, self.surface.memory
        )
        values = self.figures(point)._replace(diamond_distance=distances.values[0])
        extra_values = self.extra(self.transfer.gates)
        missing = torch.full_like(extra_values, torch.nan)
        extras = _Extras(extra_values, extra_values, missing, missing, missing == 0)
        uncertain, known, bars = Uncertain(values), Determinacy.complete(values), ErrorBars(None)
        if self.linear is not None:
            known, is_open = self._determinacy(self.linear, values)
            extras = extras._replace(is_open=is_open)
        if self.linear is not None and test.verdict != "underdetermined":
            uncertain, extras, bars = self._linear_errors(self.linear, values, extras, test)
        elif not self.options.bootstrap:
            self.notes.append(
                "Hessian error bars, and the check of what the data determine, need a converged fit of enough "
                "circuits and a model of moderate size; --bootstrap works for any."
            )
        if self.options.bootstrap:
            uncertain, extras, bars = self._with_bootstrap(uncertain, values, extras)
        self.notes += [*caveats_of_bars(uncertain, test), *self._conventions()]

        by_name = self._by_name(extras)
        table: Any = as_figures(values, uncertain, known, _REASON)
        # At the target, a figure that has no gauge does not respond at all.
        moves = action(self.gauge.target_transfer, mixed(self.gauge.generators(self.factors)))
        dependent = varies(self.figures, self.reference.pauli(), self.view(moves).flat())
        qubits = self.model.roster.space.qubits
        tabulator = GateTabulator(self.seen, self.figures, table, qubits, has_target=True)
        gates = tuple(
            self._with_extras(tabulator.gate(index, dependent, known, _REASON), by_name)
            for index in range(len(self.seen.labels))
        )
        instruments = Instruments.of(self.model.roster.instruments, by_name)
        sections = Sections(
            run=run,
            test=test,
            gauge=GaugeFacts(
                reference="target",
                gauge_weights=self.options.weights._asdict(),
                far_gates=tuple(gates[index].label for index in self.gauge.far_gates),
            ),
            gates=Gates(gates=gates, error_bars=bars, rb_error_rate=Figure()),
            spam=spam_section(table, dependent, qubits),
            instruments=instruments,
            findings=Findings.of(gates, instruments.instruments, has_target=True),
            caveats=Caveats(warnings=tuple(self.notes)),
        )
        return self.model, GateSet(self.reference, self.seen.labels, self.seen.outcomes), sections

    def _in_gauge(self, *batches: Transfer) -> list[Transfer]:
        rows = self.gauge.remainder(torch.cat([batch.flat() for batch in batches]), self.factors)
        return [self.transfer.like(own) for own in rows.split([len(batch.state) for batch in batches])]

    def _extra_slopes(self, changes: Transfer) -> Tensor:
        """(C, K)."""
        gates = self.transfer.gates
        lengths = torch.linalg.vector_norm(changes.gates, dim=(1, 2, 3)).clamp_min(1e-300)
        moved = self.extra(gates + _STEP * changes.gates / lengths[:, None, None, None])
        return (moved - self.extra(gates)) * lengths[:, None] / _STEP

    def _determinacy(self, linear: TangentModel, values: FigureValues) -> tuple[Determinacy, Tensor]:
        before, after = self._in_gauge(*linear.openness())
        point = self.seen.double_factors().pauli()
        spreads = (responses(self.figures, point, self.view(changes).flat()) for changes in (after, before))
        is_open = FigureValues(*map(_is_open, *spreads))
        has_open_angle = is_open.hamiltonian.any(-1)
        has_open_noise = is_open.process_infidelity | is_open.stochastic_rate
        is_gate_open = has_open_angle | has_open_noise
        undetermined = is_open._replace(
            process_infidelity=is_gate_open,
            average_infidelity=is_gate_open,
            diamond_distance=is_gate_open,
            coherent_share=is_gate_open,
            infidelity_after_virtual_z=is_gate_open,
            unitarity=has_open_noise,
            stochastic_rate=has_open_noise,
            rotation_axis=has_open_angle[:, None].expand_as(is_open.rotation_axis),
        )
        known = Determinacy.complete(values)._replace(undetermined=undetermined)
        spectra = (has_open_noise | is_open.rotation_angle).tolist()
        extra_spreads = (self._extra_slopes(changes).norm(dim=0) for changes in (after, before))
        return known._replace(undetermined_spectra=spectra), _is_open(*extra_spreads)

    def _linear_errors(
        self, linear: TangentModel, values: FigureValues, extras: _Extras, test: FitTest
    ) -> tuple[Uncertain, _Extras, ErrorBars]:
        is_poor = self.surface.agree(test.verdict == "poor")
        batches = [batch for batch in linear.estimate(robust=is_poor) if batch is not None]
        if not self.surface.agree(batches[1].flat().isfinite().all()):
            self.notes.append("The Hessian could not be inverted, so it gives no error bars.")
            return Uncertain(values), extras, ErrorBars(None)
        batches = self._in_gauge(*batches)
        shift, deviations, *robust = map(self._extra_slopes, batches)
        extras = extras._replace(errors=deviations.norm(dim=0))
        if robust:
            extras = extras._replace(robust_errors=torch.maximum(robust[0].norm(dim=0), extras.errors))
        else:
            extras = extras._replace(corrected=extras.values + shift[0])
        seen = self.seen.double_factors()
        uncertain = errors_in_gauge(seen, self.figures, values, *(self.view(batch).flat() for batch in batches))
        return uncertain, extras, ErrorBars("hessian")

    def _with_bootstrap(
        self, uncertain: Uncertain, values: FigureValues, extras: _Extras
    ) -> tuple[Uncertain, _Extras, ErrorBars]:
        surface, options = self.surface, self.options
        refits = surface.refit_resamples(
            self.factors,
            surface.probabilities(self.factors) if options.parametric else surface.counts,
            options.bootstrap,
            prior=self.prior,
            finish=self.gauge.fix,
            finish_bytes=200 * self.transfer.flat().numel(),
            name=f"{options.parametric} {tuple(options.weights)}",
        )
        n_failed = options.bootstrap - len(refits.state)
        if n_failed:
            self.notes.append(f"{n_failed} of {options.bootstrap} bootstrap refits did not converge and were left out.")
        if len(refits.state) < 2:
            return uncertain, extras, ErrorBars(None, options.parametric, options.bootstrap, n_failed)
        transfer = to_transfer(refits)
        distances = self.view.diamond_distances(refits, self.figures.targets, RESAMPLE_TOLERANCE, surface.memory)
        scatter = scatter_of([self.figures(self.view(transfer))], distances, values)
        errors = torch.fmax(self.extra(transfer.gates).std(0), extras.errors)
        extras = extras._replace(errors=errors, robust_errors=torch.maximum(extras.robust_errors, errors))
        return (
            with_scatter(uncertain, scatter),
            extras,
            ErrorBars("bootstrap", options.parametric, options.bootstrap, n_failed),
        )

    def _by_name(self, extras: _Extras) -> dict[Name, Figure]:
        figures = {}
        for name, value, corrected, error, robust, is_open in zip(
            self.extra.functions, *(column.tolist() for column in extras), strict=True
        ):
            figure = Figure.estimated(value, error, robust, corrected, is_probability=name.is_probability)
            reason = _SEEPAGE_REASON if name.figure == "seepage" else _REASON
            figures[name] = Figure(undetermined=reason) if is_open else figure
        for name, value in zip(self.extra.functions, extras.values.tolist(), strict=True):
            if name.figure == "readout_fidelity":
                qnd = figures.get(name._replace(figure="qnd_fidelity"), Figure())
                figures[name] = _bounded_by(qnd, figures[name], value)
        return figures

    def _with_extras(self, gate: GateResult, by_name: dict[Name, Figure]) -> GateResult:
        own: dict[str, Any] = {name.figure: figure for name, figure in by_name.items() if name.operation == gate.label}
        facts = gate.facts
        for family in (family for family in self.model.roster.families if family.label == gate.label):
            own.setdefault("angle_scale", Figure(undetermined="All its gates have one angle; run some at another."))
            facts = replace(facts, reference_angle=family.reference_angle)
        if "leakage" in own:
            own["average_infidelity"] = _average_infidelity(
                gate.figures.process_infidelity, own["leakage"], self.seen.dim
            )
        return GateResult(gate.label, replace(gate.figures, **own), facts)

    def _conventions(self) -> list[str]:
        if self.model.levels == 3 and not any("2" in outcome for outcome in self.model.outcomes):
            return ["The readout does not show level 2, so each leakage is the least that explains the data."]
        return []


def _is_open(after: Tensor, before: Tensor) -> Tensor:
    """A figure that no error moves at first order, such as one of a fixed gate, is not open."""
    return (after > _OPEN_SHARE * before) & (after > 1e-3)


def _bounded_by(qnd: Figure, readout: Figure, value: float) -> Figure:
    """A readout fidelity lies between the QND fidelity and 1, which a linear model cannot know."""
    if qnd.value is None or qnd.standard_error is None or qnd.value < _BOUNDING_QND:
        return readout
    half_gap = (1 - qnd.value) / 2
    if readout.value is not None and readout.error <= math.hypot(half_gap, qnd.error):
        return readout
    errors = (error and math.hypot(half_gap, error) for error in (qnd.standard_error, qnd.robust_error))
    return Figure.estimated(value, *errors, is_probability=True)


def _average_infidelity(process: Figure, leakage: Figure, dim: int) -> Figure:
    """(d·e + L)/(d + 1): a leaked state has no fidelity left, where a depolarised one keeps 1/d.

    The two errors are nearly fully correlated, so they are added.
    """
    if process.value is None or leakage.value is None:
        return Figure(undetermined=process.undetermined or leakage.undetermined)

    def combined(of_process: float | None, of_leakage: float | None) -> float:
        return math.nan if of_process is None or of_leakage is None else (dim * of_process + of_leakage) / (dim + 1)

    error = combined(process.standard_error and process.error, leakage.standard_error and leakage.error)
    robust = combined(process.robust_error, leakage.robust_error)
    corrected = combined(process.bias_corrected, leakage.bias_corrected)
    shot_noise = combined(process.standard_error, leakage.standard_error) if math.isfinite(robust) else error
    value = combined(process.value, leakage.value)
    return Figure.estimated(
        value, shot_noise, robust, corrected if math.isfinite(corrected) else None, is_probability=True
    )
