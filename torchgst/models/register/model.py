"""Kraus gates on a whole register as a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.data.dataset import Dataset
from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.resources import irreducible_bytes
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.model import TreeModel
from torchgst.models.register.gateset import GateSet, movable_parts
from torchgst.models.register.kraus.stage import KrausStage
from torchgst.models.register.mix_ups import mix_up_warnings
from torchgst.models.register.search.starts import COLD_PADDING, WARM_PADDING, FixedParts, prepared
from torchgst.quantum.factors import Factors, Movable, Ranks, Transfer, parameter_count
from torchgst.vectorise import vectorised


@dataclass(frozen=True)
class KrausModel(TreeModel[Factors]):
    """The fixed parts have the values of `fixed`, and the state and the measurement the ranks of `ranks`."""

    template: GateSet
    fixed: FixedParts
    ranks: Ranks

    @classmethod
    def around(cls, estimate: GateSet) -> Self:
        """For refits that keep the estimate's ranks and fixed parts."""
        factors = estimate.double_factors()
        return cls(estimate, FixedParts(movable_parts(estimate), factors), factors.ranks)

    @property
    def movable(self) -> Movable:
        return self.fixed.movable

    @property
    def batch_key(self) -> Movable:
        return self.movable

    @property
    def full_rank(self) -> int:
        return self.template.dim**2

    def point_of(self, module: GateSet, device: torch.device) -> Factors:
        return module.double_factors().to(device).take(None)

    def module(self, point: Factors) -> GateSet:
        return self.template.with_factors(point.take(0))

    def channels(self, points: Factors) -> Tensor:
        return points.pauli().flat()

    def transfer(self, points: Factors) -> Transfer:
        return to_transfer(points)

    def bytes_beside_sweeps(self, point: Factors, n_circuits: int) -> int:
        return irreducible_bytes(point.n_gates, point.n_outcomes, point.dim, point.ranks, n_circuits)

    def padded(
        self, point: Factors, rank: int, padding: Padding, likelihood: TreeLikelihood, generator: Generator
    ) -> Factors:
        # The safe padding may cost the longest circuit 3% of its contrast.
        safe = min(1e-3, 0.03 / max(1, int(likelihood.lengths.max())))
        weights = {Padding.COLD: COLD_PADDING, Padding.WARM: WARM_PADDING, Padding.SAFE: safe}
        return vectorised(prepared)(point, self.ranks._replace(kraus=rank), weights[padding], generator, self.fixed)

    def n_parameters(self, point: Factors) -> int:
        return parameter_count(self.movable, point.n_outcomes, point.dim, point.ranks)

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> TreeLikelihood:
        return TreeLikelihood(data[0].circuits, torch.stack([each.counts for each in data]).to(device))

    def objective(self, session: Session, likelihood: TreeLikelihood, start: Factors, stage: Stage) -> KrausStage:
        return KrausStage(session, likelihood, start, self.movable, stage)

    def screened(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> tuple[Self, list[str]]:
        if setup.target is None:
            return self, []
        return self, mix_up_warnings(setup.data, setup.target)

    def start(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> Start:
        return Start(self, self.point_of(setup.start, session.device), setup.padding)
