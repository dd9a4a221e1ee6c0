"""The estimate of a chip with Pauli noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchgst.analysis.estimate import Estimate
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.corrections import Corrections
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.gates import GateResult
from torchgst.analysis.stability import Entries
from torchgst.data.timeline import Timeline
from torchgst.errors import listed
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Comparison, Residuals, TermsByQubit
from torchgst.fitting.losses import circuit_deviances
from torchgst.fitting.null_deviance import NullDeviance, null_by_circuit
from torchgst.fitting.options import FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.analysis.description import DescribedChip
from torchgst.models.chip.analysis.estimate import ClusterEstimate
from torchgst.models.chip.analysis.findings import chip_findings, of_free_gates
from torchgst.models.chip.analysis.sections import Approximation, ChipSections
from torchgst.models.chip.clusters import checks
from torchgst.models.chip.paths.likelihood import PathLikelihood
from torchgst.models.chip.pauli.linear import PathLinearisation
from torchgst.models.chip.pauli.model import PathModel, PauliModel, pauli_model
from torchgst.models.chip.tied.linear import TiedLinearisation
from torchgst.models.chip.tied.stage import TiedPoint

_PARITY = ("even", "odd")
# More would not fit a line of the report.
_QUBITS_NAMED = 8
_ONLY_SUMS = (
    "They are single Pauli rates, of which these circuits show only sums. "
    "For rates that a gate turns into each other, no circuit shows more."
)


def pauli_estimate(session: Session, result: FitResult, options: AnalysisOptions) -> Estimate:
    model = pauli_model(result.data, result.options, result.model, result.target, held=result.model)
    if isinstance(model, PathModel):
        return _PathEstimate(session, result, options, model)
    return _PauliEstimate(session, result, options, model)


def _as_pauli_channel(gate: GateResult) -> GateResult:
    """Its rotations are zero by assumption, and not by measurement. Its diamond distance is its process infidelity."""
    groups = dict.fromkeys(("hamiltonian", "rotation_axis", "virtual_z"))
    angles = dict.fromkeys(
        ("rotation_angle", "over_rotation", "coherent_share", "infidelity_after_virtual_z"), Figure()
    )
    figures = replace(gate.figures, **groups, **angles)  # type: ignore[arg-type]
    rates = figures.stochastic
    if rates and figures.stochastic_rate.value is not None:
        rates = {term: Figure(undetermined=_ONLY_SUMS) if rate.undetermined else rate for term, rate in rates.items()}
    return replace(gate, figures=replace(figures, diamond_distance=figures.process_infidelity, stochastic=rates))


def _with_findings(sections: ChipSections) -> ChipSections:
    gates = replace(sections.gates, gates=tuple(map(_as_pauli_channel, sections.gates.gates)))
    sections = replace(sections, gates=gates, corrections=Corrections())
    return replace(sections, findings=chip_findings(sections, of_free_gates(sections)))


def _with_advice(residuals: Residuals, options: FitOptions) -> Residuals:
    left_out = ["rotations or crosstalk", "drift", "leakage"]
    left_out += ["noise that is not depolarising"] if options.noise == "depolarizing" else []
    left_out += ["gates of one name that differ"] if options.share else []
    causes = f"The chip has what this model leaves out: {', '.join(left_out[:-1])} or {left_out[-1]}."
    return replace(
        residuals, usual_causes=causes, smaller_models="--noise depolarizing --share, with some gates in --fix"
    )


class _PauliEstimate(ClusterEstimate[TiedPoint]):
    model: PauliModel
    has_free_rotations = False

    def _linearised(self) -> TiedLinearisation:
        return TiedLinearisation(self.loss, self.model.tying(self.session.device), self.model.values(self.point)[0])

    def residuals(self) -> Residuals:
        return _with_advice(super().residuals(), self.result.options)

    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        return _with_findings(sections)


class _PathEstimate(DescribedChip[TiedPoint]):
    likelihood: PathLikelihood
    has_free_rotations = False

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions, model: PathModel) -> None:
        super().__init__(session, result, options, model)
        self._linearisation = PathLinearisation(
            model.means(self.likelihood), self.likelihood, model.values(self.point)[0]
        )
        self.linearisation = self._linearisation if result.status == "converged" else None
        exists = self.likelihood.parities.exists
        self._each_alone = np.broadcast_to(np.arange(exists.shape[1]), exists.shape)
        if result.options.diagnose:
            self.notes.append(
                "--diagnose has no tests along Pauli paths; run circuits from `torchgst design` for them."
            )

    def residuals(self) -> Residuals:
        parities, counts, probabilities = (
            self.likelihood.parities,
            self.likelihood.counts,
            self._linearisation.probabilities,
        )
        mean, variance = (each.cpu().numpy() for each in null_by_circuit(probabilities, counts.sum(1)))
        names, circuit = self.chip.qubits, parities.paths.circuit

        def compare(index: int) -> Comparison:
            own = [names[qubit] for qubit in parities.qubits[index] if qubit >= 0]
            place = f"{self.result.data.place_of(circuit[index])}, parity of qubits {listed(own, _QUBITS_NAMED)}"
            observed = counts[index] / counts[index].sum()
            return Comparison(place, observed.cpu().numpy(), probabilities[index].cpu().numpy(), _PARITY)

        overlap = checks.overlap(self.likelihood.observed, self._each_alone)
        residuals = Residuals(
            circuit=circuit,
            deviance=circuit_deviances(probabilities, counts).cpu().numpy(),
            n_independent=np.ones(len(circuit), int),
            null=NullDeviance(float(mean.sum()), float(variance.sum()) + overlap),
            outcomes=(),
            compare=compare,
            # One qubit's mid-circuit results are correlated with each other, which that test does not allow for.
            by_qubit=None
            if len(self.chip.instruments)
            else TermsByQubit(names, parities.qubits.max(1, keepdims=True), mean, variance),
        )
        return _with_advice(residuals, self.result.options)

    def count_parameters(self) -> ParameterCount:
        return self._linearisation.count_parameters()

    def entries_in_time(self, timeline: Timeline) -> list[Entries]:
        return checks.entries_in_time(self.likelihood.observed, timeline, self._each_alone)

    def _approximation(self) -> Approximation:
        n_parities = len(self.likelihood.counts)
        return Approximation(exact=False, largest_cluster=0, merged=(), largest_error=0.0, parities=n_parities)

    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        return _with_findings(sections)
