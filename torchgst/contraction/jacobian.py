"""Rows of the Jacobian of the probabilities, from forward states and backward effects:

∂p_j/∂G = Σ_t λ_{j,t} ρ_{t−1}ᵀ   over the layers t that apply G,   λ_{j,t} = (E_j G_l ... G_{t+1})ᵀ
∂p_j/∂E_j = ρ_l,   ∂p_j/∂ρ = λ_{j,0}
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.chain import Sweep
from torchgst.contraction.einsum import contract
from torchgst.contraction.layout import Layout
from torchgst.contraction.plan import on_device
from torchgst.model.factors import Transfer


def jacobian_slabs(layout: Layout, sweep: Sweep, n_outcomes: int, slab_bytes: int) -> Iterator[tuple[Tensor, Transfer]]:
    """Yield circuit indices (C,) and ∂p/∂(gates, effects, state), with the leading dimensions (S, C, n_outcomes).

    Only the first `n_outcomes` are differentiated. The layout must hold no powers.
    Circuits come sorted by length, so that little is padded.
    """
    gates, effects, state = sweep.transfer
    n_models, n_gates, size, _ = gates.shape
    device = state.device
    backward = _backward_sweep(layout, sweep.transfer, n_outcomes)
    by_state = backward.finals.unflatten(0, (n_models, n_outcomes))
    # The extra last row is zero, for the layers that pad a short circuit.
    one_hot_gate = torch.eye(n_gates + 1, n_gates, dtype=state.dtype, device=device)
    one_hot_outcome = torch.eye(n_outcomes, effects.shape[1], dtype=state.dtype, device=device)

    numbers_per_circuit = n_outcomes * n_gates * size**2 + int(layout.lengths.max()) * size * (n_gates + n_outcomes)
    slab_size = max(1, slab_bytes // (n_models * numbers_per_circuit * state.element_size()))
    by_length = np.argsort(layout.lengths, kind="stable")
    for first in range(0, len(by_length), slab_size):
        circuits = by_length[first : first + slab_size]
        layers = _layers_of(layout, circuits)
        n_layers = layers.gate.shape[1]

        state_rows = on_device(layout.rows(layers.slot_before, n_models), device)
        states = sweep.rows.index_select(0, state_rows.flatten()).view(*state_rows.shape, 1, size)
        states_by_gate = states * one_hot_gate[on_device(layers.gate, device)].unsqueeze(-1)
        effect_rows = layout.mirrored.rows(layers.mirrored_slot_after, n_models * n_outcomes)
        effect_rows = effect_rows.reshape(n_models, n_outcomes, -1, n_layers).transpose(0, 2, 3, 1)
        pulled_effects = backward.rows.index_select(0, on_device(effect_rows, device).flatten())
        by_gate = contract(
            "cat,ctb->cab",
            pulled_effects.view(-1, n_layers, n_outcomes * size).mT,
            states_by_gate.view(-1, n_layers, n_gates * size),
        )

        index = on_device(circuits, device)
        finals = sweep.finals.index_select(1, index)
        derivatives = Transfer(
            gates=by_gate.view(n_models, -1, n_outcomes, size, n_gates, size).transpose(3, 4),
            effects=one_hot_outcome[:, :, None] * finals[:, :, None, None, :],
            state=by_state.index_select(2, index).transpose(1, 2),
        )
        yield index, derivatives


def _backward_sweep(layout: Layout, transfer: Transfer, n_outcomes: int) -> Sweep:
    """Each effect is the initial state of a model with transposed gates, which runs the reversed circuits."""
    mirrored_models = Transfer(
        gates=transfer.gates.mT.repeat_interleave(n_outcomes, 0),
        effects=transfer.state.repeat_interleave(n_outcomes, 0)[:, None],
        state=transfer.effects[:, :n_outcomes].flatten(0, 1),
    )
    return Sweep(layout.mirrored.plan(len(mirrored_models.state), transfer.state.device), mirrored_models)


class _Layers(NamedTuple):
    """Each of shape (C, longest)."""

    gate: np.ndarray  # n_gates past a circuit's end
    slot_before: np.ndarray  # of ρ_{t−1}
    mirrored_slot_after: np.ndarray  # of λ_t


def _layers_of(layout: Layout, circuits: np.ndarray) -> _Layers:
    lengths = layout.lengths[circuits, None]
    starts = layout.starts[circuits, None]
    time = np.arange(max(1, lengths.max()))
    is_inside = time < lengths
    n_later = lengths - time - 1
    # The position −1 stands for the initial state, and for no gate.
    return _Layers(
        gate=np.append(layout.tokens, layout.n_gates)[np.where(is_inside, starts + time, -1)],
        slot_before=layout.slots[np.where(is_inside & (time > 0), starts + time - 1, -1)],
        mirrored_slot_after=layout.mirrored.slots[np.where(n_later > 0, starts + n_later - 1, -1)],
    )
