"""Kraus gates on a whole register as a `Model`, and their stages: least squares on ever longer circuits, then the
likelihood (paper, Eq. 21)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchgst.contraction import layout_of
from torchgst.data.dataset import Dataset
from torchgst.fitting.losses import Deviance, LeastSquares
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Model, Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.resources import irreducible_bytes
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import STIFF_LENGTH
from torchgst.models.register.gateset import GateSet, movable_parts
from torchgst.models.register.mix_ups import mix_up_warnings
from torchgst.models.register.search.starts import COLD_PADDING, WARM_PADDING, FixedParts, prepared
from torchgst.models.register.stage import KrausStage
from torchgst.quantum.factors import Factors, Movable, Ranks, parameter_count

# A warm-up only has to reach the basin, which it has done once a step no longer removes a tenth of the loss.
WARM_UP = Stage("least-squares", LeastSquares, relative_tolerance=0.1)
# Once the shorter circuits fit nearly to shot noise, the next ones start close to their optimum. There the likelihood
# is as safe as least squares, and spares the last stage the way from the one optimum to the other.
_NEAR_SHOT_NOISE = 3.0
_CLOSING_IN = Stage("likelihood", Deviance, relative_tolerance=0.3)
# Larger batches are no faster per data set, and lose more work when a job is killed.
_LARGEST_BATCH = 256
# Copies of one model's sweep that `TransferLoss` budgets for, so that a batch needs no chunks.
_SWEEP_COPIES = 24


@dataclass(frozen=True)
class KrausModel(Model[Factors, TreeLikelihood]):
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
    def full_rank(self) -> int:
        return self.template.dim**2

    def point_of(self, module: GateSet, device: torch.device) -> Factors:
        return module.double_factors().to(device).take(None)

    def module(self, point: Factors) -> GateSet:
        return self.template.with_factors(point.take(0))

    def channels(self, points: Factors) -> Tensor:
        return points.pauli().flat()

    def padded(
        self, point: Factors, rank: int, padding: Padding, likelihood: TreeLikelihood, generator: Generator
    ) -> Factors:
        # The safe padding may cost the longest circuit 3% of its contrast.
        safe = min(1e-3, 0.03 / max(1, int(likelihood.lengths.max())))
        weights = {Padding.COLD: COLD_PADDING, Padding.WARM: WARM_PADDING, Padding.SAFE: safe}
        return prepared(point, self.ranks._replace(kraus=rank), weights[padding], generator, self.fixed)

    def n_parameters(self, point: Factors) -> int:
        return parameter_count(self.movable, point.n_outcomes, point.dim, point.ranks)

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> TreeLikelihood:
        return TreeLikelihood(data[0].circuits, torch.stack([each.counts for each in data]).to(device))

    def objective(self, session: Session, likelihood: TreeLikelihood, start: Factors, stage: Stage) -> KrausStage:
        return KrausStage(session, likelihood, start, self.movable, stage)

    def final_stage(self, session: Session) -> Stage:
        name = session.options.loss
        return Stage(name, Deviance if name == "likelihood" else LeastSquares, confirm=True)

    def screened(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> tuple[Self, list[str]]:
        if setup.target is None:
            return self, []
        return self, mix_up_warnings(setup.data, setup.target)

    def start(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> Start:
        return Start(self, self.point_of(setup.start, session.device), setup.padding)

    def refine(self, session: Session, likelihood: TreeLikelihood, start: Factors) -> Iterate[Factors]:
        stage, final = WARM_UP, self.final_stage(session)
        may_close_in = final.loss is Deviance and int(likelihood.lengths.max()) >= STIFF_LENGTH
        for cutoff in likelihood.length_cutoffs(start.dim):
            shorter = likelihood.up_to_length(cutoff)
            if stage is _CLOSING_IN and shorter is likelihood:
                break  # the last stage has the same loss, and would only build the same matrix again
            solution = minimise(session, f"length {cutoff}", self, shorter, start, stage)
            start = solution.point
            stage = WARM_UP
            if may_close_in and float(solution.deviance.max()) < _NEAR_SHOT_NOISE * shorter.shot_noise_limit():
                stage = _CLOSING_IN
        return minimise(session, "final", self, likelihood, start, final)

    def deviance(self, session: Session, likelihood: TreeLikelihood, point: Factors) -> float:
        return float(likelihood.deviances(predict(likelihood.circuits, point, session.memory)).sum())

    def batch_size(self, session: Session, likelihood: TreeLikelihood, point: Factors) -> int:
        circuits = likelihood.circuits
        each = irreducible_bytes(point.n_gates, point.n_outcomes, point.dim, point.ranks, len(circuits))
        each += _SWEEP_COPIES * layout_of(circuits, point.dim).sweep_bytes
        size = min(_LARGEST_BATCH, session.memory // each)
        if likelihood.records is not None:
            # A batch shares its rows. By Good and Turing, each data set adds as many as this one has seen just once.
            n_seen_once = int((likelihood.counts[0].sum(-1) == 1).sum())
            size = min(size, len(circuits) // max(1, n_seen_once))
        return max(1, size)
