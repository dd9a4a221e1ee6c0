"""Rows of the Jacobian of the probabilities, from forward states and backward effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.chain import Sweep
from torchgst.contraction.einsum import contract
from torchgst.contraction.plan import Layout
from torchgst.model.factors import Transfer


def jacobian_slabs(layout: Layout, sweep: Sweep, n_outcomes: int, slab_bytes: int) -> Iterator[tuple[Tensor, Transfer]]:
    """Yield circuit indices (C) and ∂p/∂(gates, effects, state), with leading dimensions (S, C, n_outcomes).

    Only the first `n_outcomes` are differentiated. The layout must hold no powers.
    Circuits come sorted by length, so that little is padded.
    """
    gates, effects, state = sweep.transfer
    n_models, n_gates, dim, _ = gates.shape
    mirrored = layout.mirrored
    backward = Sweep(
        mirrored.plan(n_models * n_outcomes, state.device),
        Transfer(
            gates.mT.repeat_interleave(n_outcomes, 0),
            state.repeat_interleave(n_outcomes, 0)[:, None],
            effects[:, :n_outcomes].flatten(0, 1),
        ),
    )
    longest = int(layout.lengths.max())
    numbers = n_outcomes * n_gates * dim**2 + longest * dim * (n_gates + n_outcomes)
    count = max(1, slab_bytes // (n_models * numbers * state.element_size()))
    order = np.argsort(layout.lengths, kind="stable")
    selector = torch.eye(n_gates + 1, n_gates, dtype=state.dtype, device=state.device)
    outcome = torch.eye(n_outcomes, effects.shape[1], dtype=state.dtype, device=state.device)

    def on_device(indices: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(indices)).to(state.device)

    for first in range(0, len(order), count):
        circuits = order[first : first + count]
        lengths, starts = layout.lengths[circuits, None], layout.starts[circuits, None]
        time = np.arange(max(1, lengths.max()))
        inside = time < lengths
        before = layout.slots[np.where(inside & (time > 0), starts + time - 1, -1)]
        after = mirrored.slots[np.where(time < lengths - 1, starts + lengths - time - 2, -1)]
        applied = np.append(layout.tokens, n_gates)[np.where(inside, starts + time, -1)]

        states = sweep.rows.index_select(0, on_device(layout.rows(before, n_models)).flatten())
        states = states.view(n_models, *before.shape, 1, dim) * selector[on_device(applied)].unsqueeze(-1)
        after = mirrored.rows(after, n_models * n_outcomes).reshape(n_models, n_outcomes, *after.shape)
        pulled = backward.rows.index_select(0, on_device(after.transpose(0, 2, 3, 1)).flatten())
        outer = contract(
            "cat,ctb->cab", pulled.view(-1, len(time), n_outcomes * dim).mT, states.view(-1, len(time), n_gates * dim)
        )
        index = on_device(circuits)
        finals = sweep.finals.index_select(1, index)
        yield (
            index,
            Transfer(
                outer.view(n_models, -1, n_outcomes, dim, n_gates, dim).transpose(3, 4),
                outcome[:, :, None] * finals[:, :, None, None, :],
                backward.finals.unflatten(0, (n_models, n_outcomes)).index_select(2, index).transpose(1, 2),
            ),
        )
