"""Refit resampled data, many sets at a time, from the estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction import layout_of
from torchgst.fitting.loss.transfer_loss import Prior
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.records import Number, Resamples
from torchgst.fitting.runtime.resources import irreducible_bytes
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.stages import final_stage, minimise, safe_padding
from torchgst.fitting.starts import FixedParts, prepared
from torchgst.geometry import seeded
from torchgst.model.factors import Factors

# Larger batches are no faster per resample, and lose more work when a job is killed.
_LARGEST_BATCH = 256
# Per parameter. Resamples scatter by a deviance of 1 per parameter, so finer refits gain little.
_TOLERANCE = 1e-2
# Copies of one model's sweep that `TransferLoss` budgets for, so that a batch needs no chunks.
_SWEEP_COPIES = 24


def resample(shots: np.ndarray, probabilities: np.ndarray, seed: int, index: int) -> np.ndarray:
    """Counts (N, m) that depend on `seed` and `index` alone, and so not on batches or processes."""
    positive = probabilities.clip(0)
    whole_shots = np.maximum(1, shots.round()).astype(np.int64)
    return np.random.default_rng([seed, index]).multinomial(whole_shots, positive / positive.sum(1, keepdims=True))


def resample_records(circuit: np.ndarray, shots: np.ndarray, chances: np.ndarray, seed: int, index: int) -> np.ndarray:
    """The same for rows (R, m) that are records of the ascending `circuit` (R,). Only records that were seen recur."""
    _, first_rows, sizes = np.unique(circuit, return_index=True, return_counts=True)
    # Right-aligned, because the last category of a multinomial draw takes what rounding leaves over.
    exists = np.arange(sizes.max())[::-1] < sizes[:, None]
    by_circuit = np.zeros((*exists.shape, chances.shape[1]))
    by_circuit[exists] = chances
    drawn = resample(shots[first_rows], by_circuit.reshape(len(sizes), -1), seed, index)
    return drawn.reshape(by_circuit.shape)[exists]


class Resampler:
    """Draws data sets from the probabilities `source` (N, m), fits them, and passes each batch through `finish`."""

    def __init__(
        self,
        session: Session,
        problem: Problem,
        estimate: Factors,
        source: Tensor,
        prior: Prior | None,
        finish: Callable[[Factors], Factors],
    ) -> None:
        self.session = session
        self.problem = problem
        self.finish = finish
        self.shots = np.array(problem.shots[0, :, 0].tolist())
        self.source = np.array(session.group.broadcast(source).tolist())
        generator = seeded(session.options.seed, "bootstrap")
        fixed = FixedParts(problem.movable, estimate)
        self.start = prepared(estimate.take(None), estimate.ranks, safe_padding(problem), generator, fixed)
        self.stage = final_stage(session)._replace(
            name="bootstrap", shared=False, confirm=False, tolerance=_TOLERANCE, prior=prior
        )

    def run(self, count: int, name: str, finish_bytes: int) -> Resamples:
        """`name` tells stored batches from those that were drawn or finished in another way."""
        # The size is stored, so that a run resumed with other resources still finds its finished batches.
        size = int(self.session.once("bootstrap batch size", partial(self._batch_size, finish_bytes)).value)
        batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
        first, *others = (
            self.session.once(f"bootstrap {name} {batch.start} to {batch.stop}", partial(self._refit, batch))
            for batch in batches
        )
        return first.followed_by(*others)

    def _batch_size(self, finish_bytes: int) -> Number:
        start, circuits = self.start, self.problem.circuits
        fixed_bytes = irreducible_bytes(start.n_gates, start.n_outcomes, start.dim, start.ranks, len(circuits))
        each = fixed_bytes + _SWEEP_COPIES * layout_of(circuits, start.dim).sweep_bytes + finish_bytes
        per_process = min(_LARGEST_BATCH, max(1, self.session.memory // each))
        return Number(torch.tensor(per_process * self.session.group.size, device=self.session.device))

    def _refit(self, indices: range) -> Resamples:
        """Processes take turns through `indices`; the result is in their order."""
        session, group = self.session, self.session.group
        mine = indices[group.rank :: group.size]
        # A process with nothing to do refits one anyway, so that it has tensors of the right shape to give.
        records = self.problem.records
        draw = partial(resample_records, records.circuit) if records else resample
        drawn = [draw(self.shots, self.source, session.options.seed, index) for index in mine or indices[:1]]
        problem = self.problem._replace(counts=torch.from_numpy(np.stack(drawn)).to(self.problem.counts))
        starts = self.start.repeated(len(drawn))
        solution = minimise(session, f"refit by {group.rank} of {group.size}", problem, starts, self.stage)

        refits = Resamples(self.finish(solution.factors), solution.converged.double())
        gathered = refits.combine(lambda tensor: group.gather(tensor[: len(mine)]))
        positions = np.concatenate([np.arange(len(indices))[rank :: group.size] for rank in range(group.size)])
        return gathered.take(torch.from_numpy(np.argsort(positions)).to(session.device))
