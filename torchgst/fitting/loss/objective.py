"""A loss over circuits, split into chunks that fit a memory budget and shared among processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction import Layout, Sweep
from torchgst.contraction.chain import layout_of
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.loss.expansion import Expansion
from torchgst.fitting.loss.kraus import FreeFactors
from torchgst.fitting.loss.losses import Loss, circuit_deviances
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.model.circuits import Circuits
from torchgst.model.factors import Factors, Transfer

_LIVE_COPIES = 12  # of the states, during a Hessian-vector product or a line search
_CHOLESKY_LIMIT = 2000
_CPU_SLAB = 24 << 20  # larger blocks come fresh from the system on every call, at a page fault each


class Chunk(NamedTuple):
    layout: Layout
    loss: Loss

    def sweep(self, transfer: Transfer) -> Sweep:
        return Sweep(self.layout.plan(len(transfer.state), transfer.state.device), transfer)


def split_circuits(circuits: Circuits, dim: int, limit: int, group: Group = ALONE) -> list[tuple[np.ndarray, Layout]]:
    """This process's share of the circuits, as (indices, layout) pairs whose sweeps fit `limit` bytes."""
    whole = layout_of(circuits, dim)
    count = min(len(circuits), group.size * -(-whole.sweep_bytes // (max(1, limit) * group.size)))
    if count == 1 and group.size == 1:
        return [(np.arange(len(circuits)), whole)]
    key = dim, count, group
    if key not in circuits._plans:
        # Neighbours in sorted order share their prefixes.
        order = np.array(sorted(range(len(circuits)), key=circuits.codes.__getitem__))
        shares = np.array_split(order, max(count, group.size))[group.rank :: group.size]
        circuits._plans[key] = [(share, layout_of(circuits.select(share), dim)) for share in shares]
    return circuits._plans[key]


def predict(circuits: Circuits, factors: Factors, memory: int) -> Tensor:
    """Probabilities (S, N, m) of S gate sets, in chunks, without gradients."""
    transfer = to_transfer(factors.map(Tensor.detach))
    n_models, device = len(transfer.state), transfer.state.device
    shares = split_circuits(circuits, factors.dim, memory // (4 * n_models))
    parts = [Sweep(layout.plan(n_models, device), transfer).probabilities for _, layout in shares]
    order = torch.from_numpy(np.argsort(np.concatenate([share for share, _ in shares]))).to(device)
    return torch.cat(parts, 1).index_select(1, order)


class GSTObjective:
    """The `Objective` of S gate sets on the same circuits, for counts (S or 1, N, m).

    If `exact` is switched off, the Hessian omits the chain's second derivative, which is its dearest part and
    averages out near a good fit.
    """

    def __init__(
        self,
        circuits: Circuits,
        counts: Tensor,
        free: FreeFactors,
        loss: type[Loss],
        *,
        memory: int,
        curvature_dtype: torch.dtype = torch.float64,
        group: Group = ALONE,
    ) -> None:
        n_models, dim = len(free.template.state), free.template.dim
        # Repeated germs make the Hessian too stiff for float32 and for a diagonal preconditioner.
        stiff = layout_of(circuits, dim).amplifies
        self.free, self.curvature_dtype, self.exact = free, torch.float64 if stiff else curvature_dtype, True
        self.dense_preconditioner = stiff and free.dimension <= _CHOLESKY_LIMIT
        self.group = group if len(circuits) >= group.size else ALONE
        shares = split_circuits(circuits, dim, memory // (2 * _LIVE_COPIES * n_models), self.group)
        self.chunks = [
            Chunk(layout, loss(counts.index_select(1, torch.from_numpy(share).to(counts.device))))
            for share, layout in shares
        ]
        whole = n_models * layout_of(circuits, dim).sweep_bytes // self.group.size
        self.keep_sweeps = 4 * whole < memory // 2
        self.slab_bytes = memory // 16 if counts.is_cuda else min(memory // 16, _CPU_SLAB)
        self.direction_batch = max(1, self.slab_bytes * len(shares) // max(1, whole))

    def expand(self, points: Sequence[Tensor]) -> Expansion:
        return Expansion(self, points)

    def deviance(self, points: Sequence[Tensor]) -> Tensor:
        transfer = to_transfer(self.free.factors(points))
        terms = [circuit_deviances(chunk.sweep(transfer).probabilities, chunk.loss.counts) for chunk in self.chunks]
        return self.group.sum(torch.cat(terms, 1).sum(1))

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        batch = candidates[0].shape[:2]
        transfer = to_transfer(self.free.factors(candidates).map(lambda factor: factor.flatten(0, 1)))
        terms = [chunk.loss.value(chunk.sweep(transfer).probabilities.unflatten(0, batch)) for chunk in self.chunks]
        return self.group.sum(torch.stack(terms).sum(0))
