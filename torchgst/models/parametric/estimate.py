"""The estimate of a user's module. Its figures are in the module's own frame."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchgst.analysis.estimate import Verdict
from torchgst.analysis.figures.diamond import diamond_distances
from torchgst.analysis.figures.key import KeyFigures
from torchgst.analysis.gates import DIAMOND_TOLERANCE, GateGroup, JudgedGates
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import ANGLE, Posterior
from torchgst.analysis.rivals import CLEARLY_WORSE
from torchgst.analysis.sections.figure import Figure
from torchgst.analysis.sections.findings import Findings
from torchgst.analysis.sections.gates import Gates
from torchgst.analysis.sections.gauge import GaugeFacts
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.tree_estimate import TreeEstimate
from torchgst.errors import InputError, listed
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Residuals
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import map_point
from torchgst.fitting.runtime.session import Session
from torchgst.geometry.batched import eigh
from torchgst.models.parametric.figures import ParameterFigures
from torchgst.models.parametric.linear import WIDE, ParametricLinearisation
from torchgst.models.parametric.model import ParametricModel
from torchgst.models.parametric.module import as_gate_set, ideal_spam, physical_factors
from torchgst.models.parametric.setup import model_of
from torchgst.models.parametric.stage import ParametricPoint
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge import group
from torchgst.models.register.spam import RegisterSpam
from torchgst.models.register.standard import qubit_names
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer

_REASON = "They depend on parameters that these circuits do not determine."
_USUAL_CAUSES = (
    "The module lacks a term, or started too far from the device. If free gates fit the same data well, "
    "their figures show what it lacks."
)
# A change of gauge that leaves the model by less than this share of itself stays within it.
_WITHIN_MODEL = 1e-6
# A Choi matrix with a lower eigenvalue is unphysical by more than the rounding of single precision.
_NEGATIVE = -1e-6
# Parameters up to which each is also tried with its sign reversed.
_MOST_MIRRORED = 100


class ParametricEstimate(TreeEstimate[ParametricPoint]):
    model: ParametricModel

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        super().__init__(session, result, options)
        if result.options.diagnose:
            raise InputError("--diagnose is not supported with a model of your own; use it on a fit of free gates")
        self.model, self.jacobian = model_of(result.model, result.data, session.device)
        self.likelihood = self.model.likelihood([result.data], session.device)
        self.point = map_point(session.group.broadcast, self.model.point_of(result.model, session.device))
        function = self.model.function
        self.n_entries = self.jacobian.shape[1]
        self.transfer = self.view(self.model.channels(self.point)[0])

        self.gates = [index for index, slot in enumerate(function.slots) if slot.result is None]
        self.labels = [function.slots[index].label for index in self.gates]
        self.kraus = physical_factors(self.transfer, function.slots).kraus[self.gates]
        coherent = self.kraus if result.target is None else result.target.double_factors().kraus.to(session.device)
        spam = ideal_spam(result.target, function.outcomes, self.transfer.dim).to(session.device)
        self.ideal = spam._replace(kraus=channels.nearest_unitary(coherent).unsqueeze(1))
        self.reference = GateSet(self.ideal, self.labels, function.outcomes)

        self._linearisation = ParametricLinearisation(
            session, self.likelihood, self.model.parametrisation, self.transfer, self.jacobian
        )
        self.linearisation = self._linearisation if result.status == "converged" else None
        self.gauge = self._gauge_within_model()

    def view(self, rows: Tensor) -> Transfer:
        return self.model.function.like(rows[..., : self.n_entries])

    def key_figures(self, channels: Tensor) -> KeyFigures:
        own = self.view(channels)
        of_gates = KeyFigures.of_gate_set(own._replace(gates=own.gates[..., self.gates, :, :]), self.ideal.pauli())
        return of_gates._replace(special=channels[..., self.n_entries :])

    def reported_module(self) -> GateSet:
        """An ordinary gate set, so that a run opens without the user's code."""
        return as_gate_set(self.transfer, self.model.function.slots, self.model.function.outcomes)

    def _gauge_within_model(self) -> Tensor:
        """The generators (G, D, D) whose change of gauge the parameters can make."""
        generators = group.all_generators(self.transfer.dim, self.transfer.state)
        changes = group.action(self.transfer, generators).flat()
        _, sizes, axes = torch.linalg.svd(self._linearisation.directions, full_matrices=False)
        reachable = axes[sizes > _WITHIN_MODEL * sizes[0]]
        _, leftovers, mixtures = torch.linalg.svd(
            (changes - changes @ reachable.mT @ reachable).mT, full_matrices=False
        )
        return torch.tensordot(mixtures[leftovers < _WITHIN_MODEL], generators, 1)

    def without_gauge(self, changes: Tensor) -> Tensor:
        """For the gates' figures. The parameters that a change of gauge would move stay open."""
        if not len(self.gauge):
            return changes
        entries, values = changes.tensor_split([self.n_entries], 1)
        metric = group.metric_of(self.options.weights, self.transfer)
        return torch.cat([group.without_gauge(entries, self.transfer, self.gauge, metric), values], 1)

    def residuals(self) -> Residuals:
        return replace(super().residuals(), usual_causes=_USUAL_CAUSES)

    def n_parameters(self) -> int:
        return self.model.parametrisation.dimension - len(self.gauge)

    def count_parameters(self) -> ParameterCount:
        return self._linearisation.count_parameters()

    def n_to_outnumber(self, count: ParameterCount) -> int:
        """A network may have more weights than its gates have entries."""
        return min(
            self.n_parameters(), int(torch.linalg.matrix_rank(self._linearisation.directions, rtol=_WITHIN_MODEL))
        )

    def describe(self, posterior: Posterior, verdict: Verdict) -> Sections:
        result, free, ideal = self.result, self.model.parametrisation, self.ideal.pauli()
        qubits, has_target = qubit_names(result.data, ideal.dim), result.target is not None
        gauge_changes = group.action(ideal, torch.cat([self.gauge, self.gauge.new_zeros(1, *self.gauge.shape[1:])]))
        gates = GateGroup(
            labels=self.labels,
            qubits=[qubits] * len(self.labels),
            kraus=self.kraus,
            targets=self.ideal.kraus[:, 0],
            gates_in=lambda rows: self.view(rows).gates[..., self.gates, :, :],
            distances=diamond_distances(self.kraus, self.ideal.kraus, DIAMOND_TOLERANCE, self.session.memory),
            gauge_errors=gauge_changes.gates @ ideal.gates.mT,
            has_target=has_target,
        )
        judged = JudgedGates(posterior, gates, _REASON)
        self.notes += [*judged.notes(), *self._positivity()]
        spam = RegisterSpam(self.view, ideal, self.reference.outcomes, qubits, free.fits_readout and free.fits_state)
        figures = ParameterFigures(posterior, free.function, self.jacobian)
        results = judged.results()
        return Sections(
            run=verdict.run,
            test=verdict.test,
            gauge=GaugeFacts(reference="target" if has_target else "nearest unitary", gauge_weights={}),
            parameters=figures.section(self._unseen() | self._mirrored(figures)),
            gates=Gates(gates=results, error_bars=posterior.error_bars, rb_error_rate=Figure()),
            spam=spam.judged(posterior, gauge_changes, _REASON),
            findings=Findings.of(results, has_target=has_target),
        )

    def _positivity(self) -> list[str]:
        lowest = eigh(channels.ptm_to_choi(self.transfer.gates))[0][:, 0].tolist()
        unphysical = [
            str(slot) for slot, value in zip(self.model.function.slots, lowest, strict=True) if value < _NEGATIVE
        ]
        if not unphysical:
            return []
        return [
            f"At the fitted values, the module's {listed(unphysical)} is not completely positive: a Choi matrix has "
            f"the eigenvalue {min(lowest):.1e}. The stored estimate has the nearest physical gates."
        ]

    def _unseen(self) -> dict[int, str]:
        """The numbers that have a share in the combinations which the linearisation has left out."""
        left_out = (1 - self._linearisation.axes.square().sum(0)).clamp_min(0).sqrt()
        indices = (WIDE * left_out > ANGLE.open_from).nonzero()[:, 0].tolist()
        return dict.fromkeys(indices, "The module has more numbers than its gates show.")

    def _mirrored(self, figures: ParameterFigures) -> dict[int, str]:
        """The numbers whose sign changes the gates but not the counts, as a detuning's may."""
        values, errors = self.point.values[0], figures.measured.error
        if not 0 < len(values) <= _MOST_MIRRORED:
            return {}
        # The tilts of a free state and readout would have to be mirrored too, so both sides go without them.
        povm, state = (factor.norm(dim=-2).diag_embed().to(factor) for factor in (self.point.povm, self.point.state))
        points = map_point(
            lambda part: part.expand(1 + len(values), *part.shape[1:]), self.point._replace(povm=povm, state=state)
        )
        points = points._replace(values=torch.cat([values[None], values - 2 * values.diag()]))
        deviances = self.likelihood.deviances(self.model.predict(self.likelihood, points, self.session.memory)).sum(1)
        entries = self.model.transfer(points).flat()
        moved = (entries[1:] - entries[0]).norm(dim=1)
        is_another = (values.abs() > 2 * errors) & (moved > 4 * errors / figures.scales)
        indices = (is_another & ((deviances[1:] - deviances[0]).abs() < CLEARLY_WORSE)).nonzero()[:, 0].tolist()
        return {
            index: f"{figures.names[index]} = ±{abs(float(values[index])):.3g} fit alike; short random circuits would "
            "show its sign."
            for index in indices
        }
