"""One Gauss-Newton matrix for many steps.

As a function of the entries of the transfer matrices, the matrix hardly changes near an optimum: it is the
parametrisation that keeps bending. So it is built in those entries, from a sample of the circuits. With short circuits
it stands in for them in all cheap steps. Long ones spread the curvatures so widely that it only preconditions them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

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
# A fall of the deviance by this factor means that probabilities have moved by many standard errors. A new matrix
# any sooner costs more than the steps that it saves.
_STALE_RATIO = 6.0
# Random gradients for a diagonal preconditioner.
_SAMPLES = 8


def sample_of(likelihood: TreeLikelihood, n_entries: int) -> TreeLikelihood:
    """Some of the circuits, with as many shots as all of them have."""
    sample = likelihood.thinned(n_entries)
    if sample is likelihood:
        return likelihood
    factor = len(likelihood.circuits) / len(sample.circuits)
    return replace(sample, counts=sample.counts * factor, records=sample.records and sample.records.scaled(factor))


def saves_time(likelihood: TreeLikelihood, n_entries: int) -> bool:
    """Whether the matrix should stand in for short circuits.

    On a CPU, a product with it takes as long as a pass through the circuits of the smallest sample, and building it
    as long as 200. On a GPU it is the launches that count, and a product needs one in place of four for each level.
    """
    return not likelihood.counts.is_cpu or 2 * likelihood.sample_size(n_entries) <= len(likelihood.circuits)


class Frozen(NamedTuple):
    matrix: Tensor  # (1, T, T)
    samples: Transfer  # random gradients (1, count, ...) with that covariance

    def value_of_best(self, expansion: TransferExpansion, candidates: Transfer) -> Tensor:
        """The loss (K, 1) of the candidate near `expansion` that the matrix expects to be best, and else infinity."""
        loss, flat = expansion.loss, candidates.flat()
        changes = flat - expansion.transfer.flat()
        responses = changes.to(self.matrix.dtype) @ self.matrix[0]
        if loss.prior is not None:
            responses = responses + loss.prior.pull(candidates.like(changes))
        predicted = torch.linalg.vecdot(changes, torch.add(expansion.gradient.flat(), responses, alpha=0.5))
        best = predicted.nan_to_num(torch.inf).argmin(0)  # all processes then evaluate the choice of the first
        value = loss.values(candidates.like(flat.index_select(0, best)))
        return torch.full_like(predicted, torch.inf).index_copy_(0, best, value)


class FrozenCurvature:
    """For one gate set. The matrix is a function of the anchor alone, so a resumed fit finds the same one."""

    def __init__(self, likelihood: TreeLikelihood, loss: type[Loss], like: Transfer, memory: int, group: Group) -> None:
        self._loss = sample_of(likelihood, like.n_entries).loss(loss, like.dim, memory, group)

    def at(self, anchor: Transfer, precision: torch.dtype) -> Frozen:
        expansion = TransferExpansion(self._loss, anchor, precision)
        return Frozen(expansion.curvature_by_entry(), expansion.random_gradients(_SAMPLES))


def is_worthwhile(like: Transfer, memory: int) -> bool:
    """The matrix, and as much again twice over for its change of coordinates, may take half of the memory."""
    n_entries = like.n_entries
    return FEW_ENTRIES < n_entries <= _MOST_ENTRIES and 3 * 8 * n_entries**2 <= memory // 2


def is_stale(anchor_deviance: Tensor, deviance: Tensor, failed_steps: Tensor, n_parameters: int) -> Tensor:
    """Whether the gate set has moved too far for the anchor's matrix to steer it.

    After a rejected step, a new matrix helps only if the anchor lies further away than shot noise moves an estimate.
    """
    has_moved = anchor_deviance - deviance > n_parameters
    return (anchor_deviance > _STALE_RATIO * deviance) | ((failed_steps == 1) & has_moved)
