"""Products of small matrices with the states (B, r, 4^k) of B clusters, each with matrices of its own.

A matrix acts on the first index of a state and moves it to the back, so k of them restore the order with no copy.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.contraction.einsum import contract

# From this many qubits on, BLAS takes less time for two matrices as one Kronecker product than for either alone.
_PAIRED_FROM = 4


def _factors(matrices: Tensor) -> list[Tensor]:
    """The k matrices (B, k, a, b) one by one, or in pairs."""
    if matrices.shape[1] < _PAIRED_FROM:
        return list(matrices.unbind(1))
    first, second = matrices[:, 0:-1:2], matrices[:, 1::2]
    pairs = (first[..., :, None, :, None] * second[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
    return [*pairs.unbind(1), *matrices[:, 2 * pairs.shape[1] :].unbind(1)]


def product(state: Tensor, matrices: Tensor, inputs: list[Tensor]) -> Tensor:
    """Apply (B, k, a, b), one to each index of the state (B, 1, b^k). What the adjoint needs is added to `inputs`."""
    for factor in _factors(matrices):
        inputs += [state := state.reshape(len(state), factor.shape[-1], -1), factor]
        state = torch.bmm(state.mT, factor.mT)
    return state.reshape(len(state), 1, -1)


def product_adjoint(adjoint: Tensor, matrices: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The adjoint state before `product`, and the gradients (B, k, r, a, b) by its matrices. It uses up `inputs`."""
    count, n_rows = adjoint.shape[:2]
    gradients: list[Tensor] = []
    while (n_left := matrices.shape[1] - len(gradients)) > 0:
        factor, state = inputs.pop(), inputs.pop()
        n_outputs = factor.shape[1]
        by_output = adjoint.reshape(count, n_rows, -1, n_outputs).mT.reshape(count, n_rows * n_outputs, -1)
        gradient = contract("nkj,nij->nki", by_output, state).unflatten(1, (n_rows, n_outputs))
        is_pair = n_outputs > matrices.shape[2]
        gradients += _of_pair(gradient, *matrices[:, n_left - 2 : n_left].unbind(1))[::-1] if is_pair else [gradient]
        # Products of small matrices are several times faster if the summed index is the last one of both factors.
        adjoint = contract("nik,njk->nij", factor.mT.contiguous(), adjoint.reshape(count, -1, n_outputs))
        adjoint = adjoint.unflatten(2, (n_rows, -1)).transpose(1, 2).flatten(2)
    return adjoint, torch.stack(gradients[::-1], 1)


def _of_pair(gradient: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """From the gradients (B, r, a², b²) by first ⊗ second to those (B, r, a, b) by each."""
    count, n_outputs, n_inputs = first.shape
    by_factor = gradient.reshape(count, -1, n_outputs, n_outputs, n_inputs, n_inputs).permute(0, 2, 4, 1, 3, 5)
    by_factor = by_factor.reshape(count, n_outputs * n_inputs, -1)
    by_second = torch.bmm(first.reshape(count, 1, -1), by_factor).view(count, -1, n_outputs, n_inputs)
    by_first = torch.bmm(second.reshape(count, 1, -1), by_factor.view(count, -1, n_outputs * n_inputs).mT)
    return by_first.view(count, n_outputs, n_inputs, -1).permute(0, 3, 1, 2), by_second


def to_front(state: Tensor, size: int, places: tuple[int, int]) -> Tensor:
    """(b, r, 16, 4^(k − 2))."""
    axes = state.unflatten(2, (4,) * size).movedim((2 + places[0], 2 + places[1]), (2, 3))
    return axes.reshape(*state.shape[:2], 16, -1)


def from_front(state: Tensor, size: int, places: tuple[int, int]) -> Tensor:
    axes = state.reshape(*state.shape[:2], *(4,) * size)
    return axes.movedim((2, 3), (2 + places[0], 2 + places[1])).flatten(2)


def from_left(matrices: Tensor, states: Tensor) -> Tensor:
    """(b, 16, 16) times each of the r states (b, r, 16, rest), as one product."""
    by_input = states.mT.flatten(1, 2)
    return contract("njk,nki->nji", by_input, matrices.mT).view_as(states.mT).mT
