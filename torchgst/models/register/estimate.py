"""What the estimates of all gate sets on a whole register share."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgst.analysis.estimate import Rival
from torchgst.analysis.figures.diamond import Distances
from torchgst.analysis.figures.key import KeyFigures
from torchgst.analysis.figures.merit import Merit
from torchgst.analysis.gates import GateGroup, JudgedGates
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.corrections import Corrections
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.sections.spam import Spam
from torchgst.analysis.tree_estimate import TreeEstimate
from torchgst.data.timeline import Timeline
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry import seeded
from torchgst.models.corrections import corrections_of
from torchgst.models.register.errors.count import KrausLinearisation, count_parameters
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.model import KrausModel
from torchgst.models.register.refit import Refitter
from torchgst.models.register.rivals import rival_points
from torchgst.models.register.spam import RegisterSpam
from torchgst.quantum.factors import Factors, Transfer

# So many random generators stand for the whole gauge: a figure's response to them is right to a factor of two.
_RANDOM_GAUGES = 8


class RegisterEstimate(TreeEstimate[Factors]):
    model: KrausModel
    likelihood: TreeLikelihood
    linearisation: KrausLinearisation | None
    reference: GateSet
    target: Factors
    """With the model's own slots."""
    qubits: tuple[str, ...]
    view: Callable[[Tensor], Transfer]
    """From channels (..., T) to what the figures describe, `GateSet.qubit_view`, in the Pauli basis."""
    corrections = Corrections()
    """Of a pair, once its gates have been judged."""

    def key_figures(self, channels: Tensor) -> KeyFigures:
        return KeyFigures.of_gate_set(self.view(channels), self.reference.double_factors().pauli())

    def count_parameters(self) -> ParameterCount:
        factors, movable = self.point.take(0), self.model.movable
        return count_parameters(self.session, self.likelihood, movable, factors, self.prior, self.linearisation)

    def judge(
        self, posterior: Posterior, distances: Distances, anchor: Transfer, gauge_changes: Transfer, reason: str
    ) -> tuple[JudgedGates, Spam]:
        """`gauge_changes` are what changes of gauge do to the noiseless gate set `anchor`, both as in `view`."""
        seen, ideal = self.model.module(self.point).qubit_view(), self.reference.double_factors()
        view = self.view
        group = GateGroup(
            labels=seen.labels,
            qubits=[self.qubits] * len(seen.labels),
            kraus=seen.double_factors().kraus,
            targets=ideal.kraus[:, 0],
            gates_in=lambda rows: view(rows).gates,
            distances=distances,
            gauge_errors=gauge_changes.gates @ anchor.gates.mT,
            fixed=seen.fixed,
            has_target=self.result.target is not None,
            has_only_angles=self.point.ranks.kraus == 1 and seen.rank == 1,
        )
        gates = JudgedGates(posterior, group, reason)
        self.notes += gates.notes()
        if group.has_target and ideal.dim == 4 and len(self.qubits) == 2:
            self.corrections = corrections_of(posterior, [group])
        movable = self.model.movable
        spam = RegisterSpam(self.view, ideal.pauli(), seen.outcomes, self.qubits, movable.povm and movable.state)
        return gates, spam.judged(posterior, gauge_changes, reason)

    def on_register(self, unitaries: Tensor) -> Tensor:
        """From unitaries (..., d, d) on the qubits to those on the model's whole space."""
        return unitaries

    def rivals(self, sections: Sections) -> list[Rival]:
        if self.linearisation is None or self.result.target is None:
            return []
        refitter = Refitter(self.session, self.model, self.likelihood)
        targets = self.reference.double_factors().kraus[:, 0]
        found = []
        for factors, deviance in rival_points(refitter, self.point.take(0), self.target, sections, self.on_register):
            module = self.model.module(self.fix_gauge(factors.take(None)))
            seen = module.qubit_view()
            angles = Merit(targets, seen.double_factors().kraus)(seen.double_factors().pauli().gates).hamiltonian
            found.append(Rival(module, deviance, dict(zip(seen.labels, angles.tolist(), strict=True))))
        return found

    def diagnosed(self, sections: Sections, timeline: Timeline | None) -> Sections:
        if not self.result.options.diagnose:
            return sections
        # The diagnosis needs SciPy, which takes longer to import than a small fit.
        from torchgst.models.register.diagnosis.bench import Bench
        from torchgst.models.register.diagnosis.diagnose import diagnosed

        model = self.model.around(self.model.module(self.point))
        bench = Bench(self.session.alone(), model, self.likelihood)
        return diagnosed(bench, self.result, timeline, self.reference, sections)


def some_gauges(generators: Tensor) -> Tensor:
    """A few random combinations of gauge generators (G, D, D)."""
    shape = _RANDOM_GAUGES, len(generators)
    mixing = torch.randn(shape, generator=seeded(0, "dependence"), dtype=torch.float64, device="cpu")
    return torch.tensordot(mixing.to(generators), generators, 1)
