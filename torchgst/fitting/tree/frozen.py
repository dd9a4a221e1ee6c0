"""One Gauss-Newton matrix for many steps.

Long circuits spread the curvatures so widely that every step needs the whole matrix. As a function of the entries
of the transfer matrices it hardly changes near an optimum: it is the parametrisation that keeps bending. So the
matrix is built in those entries, from a sample of the circuits, and each step only changes its coordinates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.losses import Loss
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import TransferExpansion
from torchgst.quantum.factors import Transfer

# Entries up to which the matrix is cheap enough to be built anew at every step: a dozen gates on one qubit.
FEW_ENTRIES = 220
# Entries up to which the matrix is kept: eleven gates on two qubits, in 72 MB.
_MOST_ENTRIES = 3000
# A sample with this many frequencies per entry gets most curvatures right to a factor of two, which steers well.
_FREQUENCIES_PER_ENTRY = 2
# On a small register that would be few circuits, and more cost next to nothing.
_FEWEST_CIRCUITS = 1000
# A fall of the deviance by this factor means that probabilities have moved by many standard errors. A new matrix
# any sooner costs more than the steps that it saves.
_STALE_RATIO = 6.0


def sample_of(likelihood: TreeLikelihood, n_entries: int) -> TreeLikelihood:
    """Some of the circuits, with as many shots as all of them have, and the same mix of lengths."""
    n_circuits, n_outcomes = likelihood.counts.shape[1:]
    size = max(_FEWEST_CIRCUITS, _FREQUENCIES_PER_ENTRY * n_entries // (n_outcomes - 1))
    if n_circuits <= size:
        return likelihood
    shuffled = np.random.default_rng(0).permutation(n_circuits)
    by_length = shuffled[np.argsort(likelihood.circuits.lengths[shuffled], kind="stable")]
    sample = likelihood.select(by_length[np.linspace(0, n_circuits - 1, size).astype(np.int64)])
    factor = n_circuits / size
    return replace(sample, counts=sample.counts * factor, records=sample.records and sample.records.scaled(factor))


class FrozenCurvature:
    """For one gate set. The matrix is a function of the anchor alone, so a resumed fit finds the same one."""

    def __init__(self, likelihood: TreeLikelihood, loss: type[Loss], like: Transfer, memory: int, group: Group) -> None:
        self._loss = sample_of(likelihood, like.flat().shape[-1]).loss(loss, like.dim, memory, group)

    def at(self, anchor: Transfer, precision: torch.dtype) -> Tensor:
        """Of shape (1, T, T)."""
        return TransferExpansion(self._loss, anchor, precision).curvature_by_entry()


def is_worthwhile(like: Transfer, memory: int) -> bool:
    """The matrix, and as much again twice over for its change of coordinates, may take half of the memory."""
    n_entries = like.flat().shape[-1]
    return FEW_ENTRIES < n_entries <= _MOST_ENTRIES and 3 * 8 * n_entries**2 <= memory // 2


def is_stale(anchor_deviance: Tensor, deviance: Tensor, failed_steps: Tensor) -> Tensor:
    """Whether the gate set has moved too far for the anchor's matrix to steer it."""
    return (anchor_deviance > _STALE_RATIO * deviance) | (failed_steps == 1)
