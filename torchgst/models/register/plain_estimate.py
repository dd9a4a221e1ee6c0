"""The estimate of a plain gate set."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchgst.analysis.clifford_rates import clifford_error_rates
from torchgst.analysis.estimate import Verdict
from torchgst.analysis.figures import benchmarking
from torchgst.analysis.figures.diamond import diamond_distances
from torchgst.analysis.gates import DIAMOND_TOLERANCE, JudgedGates
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import PROBABILITY, Posterior
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.gates import Gates
from torchgst.analysis.sections.gauge import AMBIGUITY, GaugeFacts
from torchgst.analysis.sections.results import Sections
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.models.register.errors.advice import advice
from torchgst.models.register.errors.linear import PlainLinearisation
from torchgst.models.register.errors.open_changes import as_changes
from torchgst.models.register.errors.visibility import NoiselessGates
from torchgst.models.register.estimate import RegisterEstimate, some_gauges
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge import group
from torchgst.models.register.gauge.ambiguity import ambiguity
from torchgst.models.register.gauge.placement import place
from torchgst.models.register.gauge.valley import valley_prior
from torchgst.models.register.model import KrausModel
from torchgst.models.register.refit import Refitter
from torchgst.models.register.search.second_look import PRIOR_WEIGHT
from torchgst.models.register.standard import qubit_names
from torchgst.quantum.factors import Factors, parameter_count

# The dimension. On four qubits, each of the dozens of steps towards the bars takes 1e11 operations.
_LINEAR_BARS_UP_TO = 9
_TOO_FEW = "There are too few circuits to tell. Add random ones of many lengths, as `torchgst design` draws them."


class PlainEstimate(RegisterEstimate):
    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        super().__init__(session, result, options)
        self.model = KrausModel.around(result.model)
        self.likelihood = self.model.likelihood([result.data], session.device)
        self.placement = place(Refitter(session, self.model, self.likelihood), result, options.weights)
        self.factors, self.gauge = self.placement.choice.estimate, self.placement.choice.gauge
        self.point, self.transfer = self.factors.take(None), self.factors.pauli()
        self.view = self.transfer.like
        self.reference = GateSet(self.placement.reference, result.model.labels, result.model.outcomes)
        self.target = self.gauge.target
        self.qubits = qubit_names(result.data, self.factors.dim)

        is_held = self.placement.held_at is not None
        self.prior = valley_prior(result, self.factors, self.placement.held_at)
        if self.gauge.far_gates or is_held:
            self.convention = f" far {self.gauge.far_gates} held {is_held}"
        self.linearisation = None
        if result.status == "converged" and self.factors.dim <= _LINEAR_BARS_UP_TO:
            widest = PRIOR_WEIGHT**-0.5 if is_held else 1.0
            self.linearisation = PlainLinearisation(
                self.likelihood, self.factors, self.model.movable, session.memory, session.group, widest
            )

    def n_parameters(self) -> int:
        factors, data = self.factors, self.result.data
        gauge_size = len(self.gauge.generators(self.transfer))
        if factors.ranks.kraus < factors.dim**2:
            # Below full rank, only the unitary and depolarising parts of the gauge are sure to keep the rank.
            gauge_size = min(gauge_size, factors.dim**2)
        n_seen = 1 + data.n_independent // len(data)
        return max(0, parameter_count(self.model.movable, n_seen, factors.dim, factors.ranks) - gauge_size)

    def fix_gauge(self, points: Factors) -> Factors:
        return self.gauge.fix(points)

    def without_gauge(self, changes: Tensor) -> Tensor:
        return self.gauge.remainder(self.view(changes), self.transfer)

    def bytes_to_fix_gauge(self) -> int:
        return self.gauge.bytes_per_model()

    def open_errors(self) -> Tensor | None:
        errors = self.placement.open_errors
        if errors is None:
            self.notes.append("The model is too large to check which figures these circuits determine.")
        if errors is None or not errors.size:
            return None
        return as_changes(errors, self.gauge)

    def describe(self, posterior: Posterior, verdict: Verdict) -> Sections:
        reason, errors, anchor = _TOO_FEW, self.placement.open_errors, self.gauge.anchor
        if errors is not None and errors.size:
            reason = advice(errors, NoiselessGates.of(anchor), self.result.data.labels, self.qubits)
        targets = self.placement.reference.kraus
        distances = diamond_distances(self.factors.kraus, targets, DIAMOND_TOLERANCE, self.session.memory)
        gauge_changes = group.action(anchor.pauli(), some_gauges(self.gauge.generators(self.transfer)))
        judged, spam = self.judge(posterior, distances, anchor.pauli(), gauge_changes, reason)
        gates, has_target = judged.results(), self.result.target is not None

        rival = ambiguity(gates, spam, self.placement.reference, self.factors, self.placement.choice.rivals)
        if rival:
            self.notes.append(f"{AMBIGUITY} Both are shown; what you know of the device must decide.")
        return Sections(
            run=verdict.run,
            test=verdict.test,
            gauge=GaugeFacts(
                reference="target" if has_target else "nearest unitary",
                gauge_weights=self.options.weights._asdict(),
                far_gates=tuple(gates[index].label for index in self.gauge.far_gates),
                gauge_alternatives=(rival,) if rival else (),
            ),
            gates=Gates(
                gates=gates,
                error_bars=posterior.error_bars,
                rb_error_rate=self._rb_error_rate(judged),
                clifford_error_rates=clifford_error_rates(posterior, [judged], False) if has_target else {},
            ),
            spam=spam,
            findings=Findings.of(gates, has_target=has_target),
            corrections=self.corrections,
        )

    def _rb_error_rate(self, judged: JudgedGates) -> Figure:
        """Near the target it changes as the mean infidelity does, which lends it its bias and its errors."""
        rate, mean = benchmarking.error_rate(self.transfer.gates, judged.merit.ideal), judged.measured.mean_infidelity
        if not bool(rate.isfinite()):
            return Figure()
        measured = replace(mean, value=rate, corrected=rate + mean.corrected - mean.value)
        return measured.figures(PROBABILITY, judged.reason, judged.is_open.any())
