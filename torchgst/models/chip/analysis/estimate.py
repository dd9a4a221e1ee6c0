"""The estimate of a chip under the likelihood of its clusters."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgst.analysis.figures.key import KeyFigures, gate_errors
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior, slopes_of
from torchgst.analysis.stability import Entries
from torchgst.data.dataset import Dataset, bit_strings
from torchgst.data.timeline import Timeline
from torchgst.errors import listed
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Residuals
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import Point
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.models.chip.analysis.description import DescribedChip
from torchgst.models.chip.analysis.findings import chip_findings, of_free_gates
from torchgst.models.chip.analysis.linear import ChipLinearisation, ClusterLinearisation
from torchgst.models.chip.analysis.pair import layers_of_pair
from torchgst.models.chip.analysis.sections import Approximation, ChipSections
from torchgst.models.chip.clusters import checks
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.schedule import strongest_first
from torchgst.models.chip.diagnosis.score_tests import missing_terms
from torchgst.models.chip.diagnosis.verdict import with_diagnosis
from torchgst.models.chip.fitting.model import ChipModel, ClusterModel
from torchgst.models.chip.parts import Points
from torchgst.quantum.factors import Transfer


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
        marginals = self.likelihood.marginals
        terms = missing_terms(self._linearisation, marginals, timeline, is_thorough, self.has_free_rotations)
        return with_diagnosis(sections, terms, is_asked=is_thorough)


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

    def key_figures(self, channels: Tensor) -> KeyFigures:
        own, ideal = self.channels.like(channels), self.model.target_channels(self.session.device)
        infidelities, angles, commuting = zip(
            gate_errors(own.single, ideal.single), gate_errors(own.double, ideal.double), strict=True
        )
        return KeyFigures(
            infidelities=torch.cat(infidelities, -1),
            angles=torch.cat([*angles, own.zz, own.drives.flatten(-2)], -1),
            commuting_angles=torch.cat([*commuting, own.zz], -1),
            readout=own.spam_errors()[0].flatten(-2),
            special=own.zz[..., :0],
        )

    def as_register(self, data: Dataset, changes: Tensor) -> tuple[TreeLikelihood, Transfer, Tensor]:
        """For a chip of two qubits."""

        def flat_layers(rows: Tensor) -> Tensor:
            return layers_of_pair(self.chip, self.channels.like(rows), data.labels).flat()

        counts = data.counts[:, [data.outcomes.index(name) for name in bit_strings(2)]]
        likelihood = TreeLikelihood(data.circuits, counts[None].to(self.session.device))
        layers = layers_of_pair(self.chip, self.channels, data.labels)
        return likelihood, layers, slopes_of(flat_layers, self.channels.flat(), changes)

    def n_parameters(self) -> int:
        """Each qubit has three angles of gauge, unless all share them."""
        return super().n_parameters() - 3 * (1 if self.model.is_shared else len(self.chip.qubits))

    def _sections(self, posterior: Posterior, sections: ChipSections) -> ChipSections:
        return replace(sections, findings=chip_findings(sections, of_free_gates(sections)))
