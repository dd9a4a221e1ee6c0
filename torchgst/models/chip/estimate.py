"""The estimate of a chip under the likelihood of its clusters."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.stability import Entries
from torchgst.data.timeline import Timeline
from torchgst.errors import listed
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Residuals
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import Point
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters import checks
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.schedule import strongest_first
from torchgst.models.chip.description import DescribedChip
from torchgst.models.chip.diagnosis.score_tests import missing_terms
from torchgst.models.chip.diagnosis.term_sizes import with_refined_sizes
from torchgst.models.chip.diagnosis.verdict import with_diagnosis
from torchgst.models.chip.findings import chip_findings, of_free_gates
from torchgst.models.chip.linear import ChipLinearisation, ClusterLinearisation
from torchgst.models.chip.model import ChipModel, ClusterModel
from torchgst.models.chip.parts import Points
from torchgst.models.chip.sections import Approximation, ChipSections


class ClusterEstimate(DescribedChip[Point]):
    """What all models share whose likelihood is that of the clusters."""

    likelihood: ClusterLikelihood

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions, model: ClusterModel) -> None:
        super().__init__(session, result, options, model)
        self.loss = self.likelihood.loss(session, session.group, strongest_first(self.chip, self.channels.zz.tolist()))

        self._linearisation = self._linearised()
        self._derivatives = self._linearisation.derivatives
        self.linearisation = self._linearisation if result.status == "converged" else None

    @abstractmethod
    def _linearised(self) -> ClusterLinearisation: ...

    def residuals(self) -> Residuals:
        return checks.cluster_residuals(
            self.loss, self.likelihood.marginals, self.channels, self._derivatives.probabilities
        )

    def _approximation(self) -> Approximation:
        return checks.approximation(self.loss, self.channels, self.session.memory)

    def count_parameters(self) -> ParameterCount:
        return self._linearisation.count_parameters()

    def entries_in_time(self, timeline: Timeline) -> list[Entries]:
        return checks.entries_in_time(self.likelihood.marginals, timeline, self.loss.network.partition)

    def diagnosed(self, sections: Any, timeline: Timeline | None) -> ChipSections:
        if self.result.status != "converged" or sections.test.verdict == "underdetermined":
            return sections
        is_thorough = self.result.options.diagnose
        terms = missing_terms(
            self.loss,
            self.likelihood.marginals,
            self.channels,
            self._derivatives,
            timeline,
            is_thorough,
            self.has_free_rotations,
        )
        return with_diagnosis(sections, with_refined_sizes(terms, self._linearisation), is_asked=is_thorough)


class ChipEstimate(ClusterEstimate[Points]):
    has_free_rotations = True

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        model = ChipModel(result.model, result.target, held=result.model, is_shared=result.options.share)
        super().__init__(session, result, options, model)

    def _linearised(self) -> ChipLinearisation:
        is_free, prior = self.result.model.free_entries(self.session.device), self.model.final_stage(self.session).prior
        linearisation = ChipLinearisation(self.loss, self.points, is_free, prior)
        if shared := [self.chip.qubits[qubit] for qubit in linearisation.objective.gauge.shared_drives]:
            self.notes.append(
                f"The neighbours of qubit(s) {listed(shared)} are never idle, so no data can tell a gate's own "
                "rotation from their drives. What all their gates have in common is counted as the gate's own."
            )
        return linearisation

    def residuals(self) -> Residuals:
        smaller = "--share, which gives all gates of one name the same noise, or --noise pauli or depolarizing"
        return replace(super().residuals(), smaller_models=smaller)

    def n_parameters(self) -> int:
        """Each qubit has three angles of gauge, unless all share them."""
        return super().n_parameters() - 3 * (1 if self.model.is_shared else len(self.chip.qubits))

    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        return replace(sections, findings=chip_findings(sections, of_free_gates(sections)))
