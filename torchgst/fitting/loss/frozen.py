"""One Gauss-Newton matrix for many steps.

Long circuits spread the curvatures so widely that every step needs the whole matrix. As a function of the entries
of the transfer matrices it hardly changes near an optimum: it is the parametrisation that keeps bending. So the
matrix is built in those entries, from a sample of the circuits, and each step only changes its coordinates.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.loss.losses import Loss
from torchgst.fitting.loss.objective import FEW_ENTRIES
from torchgst.fitting.loss.transfer_loss import TransferExpansion, TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.group import Group
from torchgst.model.factors import Transfer

# Entries up to which the matrix is kept: eleven gates on two qubits, in 72 MB.
_MOST_ENTRIES = 3000
# A sample with this many frequencies per entry gets most curvatures right to a factor of two, which steers well.
_FREQUENCIES_PER_ENTRY = 2
# On a small register that would be few circuits, and more cost next to nothing.
_FEWEST_CIRCUITS = 1000
# A fall of the deviance by this factor means that probabilities have moved by many standard errors. A new matrix
# any sooner costs more than the steps that it saves.
_STALE_RATIO = 6.0


def sample_of(problem: Problem, n_entries: int) -> Problem:
    """Some of the circuits, with as many shots as all of them have, and the same mix of lengths."""
    n_circuits, n_outcomes = problem.counts.shape[1:]
    size = max(_FEWEST_CIRCUITS, _FREQUENCIES_PER_ENTRY * n_entries // (n_outcomes - 1))
    if n_circuits <= size:
        return problem
    shuffled = np.random.default_rng(0).permutation(n_circuits)
    by_length = shuffled[np.argsort(problem.circuits.lengths[shuffled], kind="stable")]
    sample = problem.select(by_length[np.linspace(0, n_circuits - 1, size).astype(np.int64)])
    factor = n_circuits / size
    return sample._replace(counts=sample.counts * factor, records=sample.records and sample.records.scaled(factor))


class FrozenCurvature:
    """For one gate set. The matrix is a function of the anchor alone, so a resumed fit finds the same one."""

    def __init__(self, problem: Problem, loss: type[Loss], like: Transfer, memory: int, group: Group) -> None:
        sample = sample_of(problem, like.flat().shape[-1])
        self._loss = TransferLoss(
            sample.circuits,
            sample.counts,
            loss,
            dim=like.dim,
            n_models=1,
            memory=memory,
            group=group,
            shots=sample.record_shots,
        )

    def at(self, anchor: Transfer, precision: torch.dtype) -> Tensor:
        """Of shape (1, T, T)."""
        return TransferExpansion(self._loss, anchor, precision).curvature_by_entry()


def is_worthwhile(like: Transfer, memory: int) -> bool:
    return FEW_ENTRIES < like.flat().shape[-1] <= _MOST_ENTRIES and has_room(like, memory)


def has_room(like: Transfer, memory: int) -> bool:
    """The matrix, and as much again twice over for its change of coordinates, may take half of the memory."""
    return 3 * 8 * like.flat().shape[-1] ** 2 <= memory // 2


def is_stale(anchor_deviance: Tensor, deviance: Tensor, failed_steps: Tensor) -> Tensor:
    """Whether the gate set has moved too far for the anchor's matrix to steer it."""
    return (anchor_deviance > _STALE_RATIO * deviance) | (failed_steps == 1)
