"""The estimate of an `ExtendedGateSet`. The usual figures describe its `qubit_view`, and `ExtraFigures` the rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgst.analysis.estimate import Verdict
from torchgst.analysis.figures.key import KeyFigures
from torchgst.analysis.gates import JudgedGates
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import ANGLE, PROBABILITY, Measurement, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.gates import GateResult, Gates
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.instruments import Instruments
from torchgst.analysis.sections.results import Sections
from torchgst.caching import cached_property
from torchgst.contraction.real_form import to_transfer
from torchgst.errors import InputError
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.geometry.batched import identity_like
from torchgst.models.register.errors.tangent import TangentLinearisation, is_affordable
from torchgst.models.register.estimate import RegisterEstimate, some_gauges
from torchgst.models.register.extended.figures import ExtraFigures, Name
from torchgst.models.register.extended.gauge import ExtendedGauge, inside_levels
from torchgst.models.register.extended.hidden_level import hides_level_2, read_as_in
from torchgst.models.register.extended.model import ExtendedModel
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.valley import settled
from torchgst.models.register.extended.view import View
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge.group import action
from torchgst.models.register.refit import Refitter
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors

_REASON = (
    "Very different errors give the same counts on these circuits. Add random circuits of many lengths, as "
    "`torchgst design` draws them."
)
_SEEPAGE_REASON = f"{_REASON} Seepage can be seen only after enough shots have leaked."
# From here on, a QND fidelity leaves the readout fidelity less room than an open figure has.
_BOUNDING_QND = 0.9
# A fit is testable once the frequencies exceed the parameters that they determine by this factor.
_TESTABLE = 1.2


class ExtendedEstimate(RegisterEstimate):
    linearisation: TangentLinearisation | None

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        super().__init__(session, result, options)
        fitted, device = result.model, session.device
        if not isinstance(result.target, ExtendedGateSet):
            raise InputError("an extended gate set can only be analysed against an extended target")
        self.model = ExtendedModel.around(fitted)
        self.likelihood = self.model.likelihood([result.data], device)
        self.qubits = fitted.roster.space.qubits
        if result.data.has_records:
            self.convention = " with every record"

        refitter, self.target = (
            Refitter(session, self.model, self.likelihood),
            result.target.double_factors().to(device),
        )
        if hides_level_2(fitted):
            self.target = read_as_in(self.target, fitted)
        self.gauge = ExtendedGauge(fitted, self.target, options.weights)
        estimate = refitter.shared(self.gauge.choose(refitter.shared(fitted.double_factors().to(device))))
        if result.status == "converged":
            estimate, self.prior = settled(refitter, fitted, estimate, self.target, result.deviance)
        self.point = refitter.shared(self.gauge.fix(estimate.take(None)))
        self.factors = self.point.take(0)
        self.transfer = to_transfer(self.factors)
        self.module = fitted.with_factors(self.factors)
        self.on_qubits = View(self.module, device)
        # A function that held this object would keep its large matrices alive until the collector runs.
        on_qubits, transfer = self.on_qubits, self.transfer
        self.view = lambda channels: on_qubits(transfer.like(channels))

        ideal = result.target.qubit_view()
        unitaries = ideal.double_factors().to(device)
        unitaries = unitaries._replace(kraus=channels.nearest_unitary(unitaries.kraus).unsqueeze(1))
        self.reference = GateSet(unitaries, ideal.labels, ideal.outcomes)
        self.linearisation = None
        if result.status == "converged" and is_affordable(self.factors, self.model.movable):
            is_inside = inside_levels(fitted, device)
            self.linearisation = TangentLinearisation(
                self.likelihood, self.factors, self.model.movable, session.memory, session.group, is_inside
            )

    def on_register(self, unitaries: Tensor) -> Tensor:
        space = self.module.roster.space
        inclusion = torch.eye(space.dim, dtype=unitaries.dtype, device=unitaries.device)[:, space.inside]
        return inclusion @ unitaries @ inclusion.mT + identity_like(inclusion.mT) - inclusion @ inclusion.mT

    def key_figures(self, channels: Tensor) -> KeyFigures:
        slots = self.transfer.like(channels).gates
        functions = ExtraFigures(self.module, self.target).functions.values()
        return super().key_figures(channels)._replace(special=torch.stack([each(slots) for each in functions], -1))

    def n_parameters(self) -> int:
        return max(0, self.model.n_parameters(self.point) - self.factors.dim**2)

    def n_to_outnumber(self, count: ParameterCount) -> int:
        """Much of a third level is never visited, so it is what the data do determine that they must outnumber."""
        return min(self.n_parameters(), math.ceil(_TESTABLE * count.effective))

    def fix_gauge(self, points: Factors) -> Factors:
        return self.gauge.fix(points)

    def without_gauge(self, changes: Tensor) -> Tensor:
        return self._remainder(changes)

    @cached_property
    def _remainder(self) -> Callable[[Tensor], Tensor]:
        return self.gauge.remainder_at(self.factors)

    def bytes_to_fix_gauge(self) -> int:
        return 200 * self.transfer.flat().numel()

    def describe(self, posterior: Posterior, verdict: Verdict) -> Sections:
        ideal = self.reference.double_factors()
        distances = self.on_qubits.diamond_distances(ideal.kraus[:, 0], self.session.memory)
        gauge_changes = action(self.gauge.target_transfer, some_gauges(self.gauge.generators(self.factors)))
        judged, spam = self.judge(posterior, distances, ideal.pauli(), self.on_qubits(gauge_changes), _REASON)
        by_name = self._extra_figures(posterior, judged)
        gates = tuple(self._with_extras(gate, by_name) for gate in judged.results())
        instruments = Instruments.of(self.module.roster.instruments, by_name)
        if hides_level_2(self.module):
            self.notes.append("The readout does not show level 2, so each leakage is the least that explains the data.")
        return Sections(
            run=verdict.run,
            test=verdict.test,
            gauge=GaugeFacts(
                reference="target",
                gauge_weights=self.options.weights._asdict(),
                far_gates=tuple(gates[index].label for index in self.gauge.far_gates),
            ),
            gates=Gates(gates=gates, error_bars=posterior.error_bars, rb_error_rate=Figure()),
            spam=spam,
            instruments=instruments,
            findings=Findings.of(gates, instruments.instruments, has_target=True),
            corrections=self.corrections,
        )

    def _extra_figures(self, posterior: Posterior, judged: JudgedGates) -> dict[Name, Figure]:
        functions = ExtraFigures(self.module, self.target).functions

        def values(rows: Tensor) -> list[Tensor]:
            slots = self.transfer.like(rows).gates
            return [function(slots) for function in functions.values()]

        measured = dict(zip(functions, posterior.measure(values), strict=True))
        figures = {}
        for name, measurement in measured.items():
            if name.figure == "readout_fidelity":
                measurement = _with_gauge_doubt(measurement, judged)
            reason = _SEEPAGE_REASON if name.figure == "seepage" else _REASON
            figures[name] = measurement.figures(PROBABILITY if name.is_probability else ANGLE, reason)
        for name in functions:
            if name.figure == "readout_fidelity":
                qnd = figures.get(name._replace(figure="qnd_fidelity"), Figure())
                figures[name] = _bounded_by(qnd, figures[name], float(measured[name].value))
        if self.module.levels == 3:
            leakages = [functions[Name(label, "leakage")] for label in judged.group.labels]
            averages = self._average_infidelities(posterior, judged, leakages)
            figures |= {
                Name(label, "average_infidelity"): own for label, own in zip(judged.group.labels, averages, strict=True)
            }
        return figures

    def _average_infidelities(self, posterior: Posterior, judged: JudgedGates, leakages: list[Any]) -> list[Figure]:
        """(d·e + L)/(d + 1): a leaked state has no fidelity left, where a depolarised one keeps 1/d."""
        dim = judged.merit.dim

        def values(rows: Tensor) -> list[Tensor]:
            infidelity = 1 - (self.view(rows).gates * judged.merit.ideal).sum((-2, -1)) / dim**2
            leakage = torch.stack([function(self.transfer.like(rows).gates) for function in leakages], -1)
            return [(dim * infidelity + leakage) / (dim + 1)]

        return posterior.measure(values)[0].figures(PROBABILITY, _REASON, judged.is_open)

    def _with_extras(self, gate: GateResult, by_name: dict[Name, Figure]) -> GateResult:
        own: dict[str, Any] = {name.figure: figure for name, figure in by_name.items() if name.operation == gate.label}
        facts = gate.facts
        for family in self.module.roster.families:
            if family.label == gate.label:
                own.setdefault("angle_scale", Figure(undetermined="All its gates have one angle; run some at another."))
                facts = replace(facts, reference_angle=family.reference_angle)
        return GateResult(gate.label, replace(gate.figures, **own), facts)


def _with_gauge_doubt(readout: Measurement, judged: JudgedGates) -> Measurement:
    """Where 1 lies is a choice of gauge, which positivity bounds only by the noise of the best gate that drives."""
    pairs = zip(judged.measured.stochastic_rate.value, judged.merit.is_idle, strict=True)
    rates = [rate for rate, is_idle in pairs if not is_idle]
    if not rates:
        return readout
    doubt = torch.stack(rates).nan_to_num().min() / 2
    return replace(readout, error=readout.error.hypot(doubt), robust_error=readout.robust_error.hypot(doubt))


def _bounded_by(qnd: Figure, readout: Figure, value: float) -> Figure:
    """A readout fidelity lies between the QND fidelity and 1, which a linear model cannot know."""
    if qnd.value is None or qnd.standard_error is None or qnd.value < _BOUNDING_QND:
        return readout
    half_gap = (1 - qnd.value) / 2
    if readout.value is not None and readout.error <= math.hypot(half_gap, qnd.error):
        return readout
    errors = (error and math.hypot(half_gap, error) for error in (qnd.standard_error, qnd.robust_error))
    return Figure.estimated(value, *errors, is_probability=True)
