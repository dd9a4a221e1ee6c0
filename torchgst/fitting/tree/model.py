"""What all models of a whole register share: least squares on ever longer circuits, then the likelihood (paper,
Eq. 21)."""

from __future__ import annotations

from abc import abstractmethod

from torch import Tensor

from torchgst.fitting.losses import Deviance, LeastSquares
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Model
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Iterate, Point
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import sweep_bytes
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import STIFF_LENGTH
from torchgst.quantum.factors import Transfer

# A warm-up only has to reach the basin, which it has done once a step no longer removes a tenth of the loss.
WARM_UP = Stage("least-squares", LeastSquares, relative_tolerance=0.1)

# Once the shorter circuits fit nearly to shot noise, the next ones start close to their optimum. There the likelihood
# is as safe as least squares, and spares the last stage the way from the one optimum to the other.
_NEAR_SHOT_NOISE = 3.0

_CLOSING_IN = Stage("likelihood", Deviance, relative_tolerance=0.3)

# Up to here, planning the contraction of a part would take as long as it saves.
_MANY_CIRCUITS = 5000
# Larger batches are no faster per data set, and lose more work when a job is killed.
_LARGEST_BATCH = 256

# Copies of one model's sweep that `TransferLoss` budgets for, so that a batch needs no chunks.
_SWEEP_COPIES = 24


class TreeModel(Model[Point, TreeLikelihood]):
    @abstractmethod
    def transfer(self, points: Point) -> Transfer:
        """In any orthonormal basis."""

    @abstractmethod
    def bytes_beside_sweeps(self, point: Point, n_circuits: int) -> int:
        """What a step of one model needs however finely its circuits are chunked."""

    def predict(self, likelihood: TreeLikelihood, points: Point, memory: int, group: Group = ALONE) -> Tensor:
        """The probabilities (S, N, m)."""
        return likelihood.predicted(self.transfer(points), memory, group)

    def final_stage(self, session: Session) -> Stage:
        name = session.options.loss
        return Stage(name, Deviance if name == "likelihood" else LeastSquares, confirm=True)

    def refine(self, session: Session, likelihood: TreeLikelihood, start: Point) -> Iterate[Point]:
        stage, final = WARM_UP, self.final_stage(session)
        is_stiff = int(likelihood.lengths.max()) >= STIFF_LENGTH
        may_close_in = final.loss is Deviance and is_stiff
        # Short circuits leave no doubt about the basin, so a part of very many finds it.
        warming = likelihood
        if not is_stiff and len(likelihood.circuits) > _MANY_CIRCUITS:
            warming = likelihood.thinned(self.transfer(start).n_entries)
        for cutoff in likelihood.length_cutoffs(self.template.dim):
            shorter = warming.up_to_length(cutoff)
            if stage is _CLOSING_IN and shorter is likelihood:
                break  # the last stage has the same loss, and would only build the same matrix again
            solution = minimise(session, f"length {cutoff}", self, shorter, start, stage)
            start = solution.point
            stage = WARM_UP
            if may_close_in and float(solution.deviance.max()) < _NEAR_SHOT_NOISE * shorter.shot_noise_limit():
                stage = _CLOSING_IN
        return minimise(session, "final", self, likelihood, start, final)

    def deviance(self, session: Session, likelihood: TreeLikelihood, point: Point) -> float:
        return float(likelihood.deviances(self.predict(likelihood, point, session.memory)).sum())

    def batch_size(self, session: Session, likelihood: TreeLikelihood, point: Point) -> int:
        circuits = likelihood.circuits
        each = self.bytes_beside_sweeps(point, len(circuits))
        each += _SWEEP_COPIES * sweep_bytes(circuits, self.template.dim)
        size = min(_LARGEST_BATCH, session.memory // each)
        if likelihood.records is not None:
            # A batch shares its rows. By Good and Turing, each data set adds as many as this one has seen just once.
            n_seen_once = int((likelihood.counts[0].sum(-1) == 1).sum())
            size = min(size, len(circuits) // max(1, n_seen_once))
        return max(1, size)
