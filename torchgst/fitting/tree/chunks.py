"""Split circuits into chunks that fit a memory budget. The same split shares them among processes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction import Layout, Sweep, final_probabilities, layout_of
from torchgst.contraction.real_form import to_transfer
from torchgst.data.circuits import Circuits
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.quantum.factors import Factors, Transfer

# A forward pass holds at most one sweep's states; as much again is left for the caller.
_FORWARD_COPIES = 2
# On a CPU, the states of one level should stay in the cache. But fewer circuits would make its products too thin.
_LEVEL_BYTES, _FEWEST_IN_CHUNK = 1 << 20, 4000


class Chunk(NamedTuple):
    indices: np.ndarray  # of its circuits, among all
    layout: Layout

    def sweep(self, transfer: Transfer) -> Sweep:
        return Sweep(self.layout.plan(len(transfer.state), transfer.state.device), transfer)

    def probabilities(self, transfer: Transfer) -> Tensor:
        return final_probabilities(self.layout.plan(len(transfer.state), transfer.state.device), transfer)

    def rows_of(self, values: Tensor) -> Tensor:
        """The chunk's part of `values` (S, N, m)."""
        return values.index_select(1, torch.from_numpy(self.indices).to(values.device))


def _fitting_the_cache(dim: int) -> int:
    """Circuits in a chunk on a CPU."""
    return max(_FEWEST_IN_CHUNK, _LEVEL_BYTES // (8 * dim**2))


def sweep_bytes(circuits: Circuits, dim: int) -> int:
    """`Layout.sweep_bytes`. Of many circuits it is estimated from a part, so that they need no layout as a whole."""
    stride = math.ceil(len(circuits) / _fitting_the_cache(dim))
    if stride <= 1:
        return layout_of(circuits, dim).sweep_bytes
    if (key := ("sweep bytes", dim)) not in circuits._plans:
        circuits._plans[key] = stride * layout_of(circuits.select(range(0, len(circuits), stride)), dim).sweep_bytes
    return circuits._plans[key]


def split_circuits(circuits: Circuits, dim: int, limit: int, device: torch.device, group: Group = ALONE) -> list[Chunk]:
    """This process's chunks, whose sweeps each fit `limit` bytes. All processes must pass the same limit."""
    needed = sweep_bytes(circuits, dim) / max(1, limit)
    if device.type == "cpu":
        needed = max(needed, len(circuits) / _fitting_the_cache(dim))
    n_chunks = max(group.size, min(len(circuits), group.size * math.ceil(needed / group.size)))
    if n_chunks == 1:
        return [Chunk(np.arange(len(circuits)), layout_of(circuits, dim))]

    key = dim, n_chunks, group
    if key not in circuits._plans:
        # Neighbours in sorted order share their prefixes.
        order = np.array(sorted(range(len(circuits)), key=circuits.codes.__getitem__))
        mine = np.array_split(order, n_chunks)[group.rank :: group.size]
        circuits._plans[key] = [Chunk(indices, layout_of(circuits.select(indices), dim)) for indices in mine]
    return circuits._plans[key]


def predict(circuits: Circuits, factors: Factors, memory: int) -> Tensor:
    """Probabilities (S, N, m) of S gate sets, without gradients."""
    return predict_from(circuits, to_transfer(factors.map(Tensor.detach)), memory)


def predict_from(circuits: Circuits, transfer: Transfer, memory: int, group: Group = ALONE) -> Tensor:
    """The processes of `group` share the circuits, and each gets all probabilities."""
    group = group if len(circuits) >= group.size else ALONE
    n_models, n_outcomes, _ = transfer.effects.shape
    limit, device = memory // (_FORWARD_COPIES * n_models), transfer.state.device
    found = transfer.state.new_zeros(n_models, len(circuits), n_outcomes)
    for chunk in split_circuits(circuits, transfer.dim, limit, device, group):
        found.index_copy_(1, torch.from_numpy(chunk.indices).to(device), chunk.probabilities(transfer))
    return group.sum(found)
