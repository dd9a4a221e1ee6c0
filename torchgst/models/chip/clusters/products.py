"""Products of small matrices with the states of B clusters, each with matrices of its own.

The clusters run along the last axis of every tensor. A product of 4 × 4 matrices is then four operations on long rows
of numbers, where a batched matrix product would set up each small one anew. States have the shape (r, 4^k, B).
Threads divide the first axis, so in a backward pass each keeps to its own rows r, and to its own cache.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.contraction.host import untraced
from torchgst.geometry.batched import constant

_I, _X, _Y, _Z = range(4)
# Numbers. Below this, a sixteenth of an outer product is too little work for two threads.
_LARGE_STATE = 1 << 19


def is_unrecorded() -> bool:
    """Whether tensors may be overwritten, as they may in the steps of a fit."""
    return not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()


def summed_products(left: Tensor, right: Tensor) -> Tensor:
    """Σ_j left[j] · right[j], with broadcasting."""
    if not left.is_cpu:  # there it is the launches that count, and here the memory
        return (left * right).sum(0)
    (first, other), *pairs = zip(left.unbind(), right.unbind(), strict=True)
    total = first * other
    add = Tensor.addcmul_ if is_unrecorded() else torch.addcmul
    for first, other in pairs:
        total = add(total, first, other)
    return total


def times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix products of (a, b, ...) and (b, c, ...)."""
    return summed_products(left.transpose(0, 1).unsqueeze(2), right.unsqueeze(1))


def looked_up(table: Tensor, index: Tensor) -> Tensor:
    """The entries `index` of a table (C, *shape), with the shape (*shape, *index.shape)."""
    columns = table.flatten(1).mT.contiguous()
    return columns.gather(1, index.flatten().expand(len(columns), -1)).view(*table.shape[1:], *index.shape)


def _on_index(matrix: Tensor, state: Tensor) -> Tensor:
    """`matrix` (a, b, B) on the second axis of a state (u, b, v, B)."""
    return summed_products(matrix.transpose(0, 1)[:, None, :, None], state.unsqueeze(2).transpose(0, 1))


def product(state: Tensor, matrices: Tensor, inputs: list[Tensor]) -> Tensor:
    """Apply (a, b, k, B), one to each index of the state (1, b^k, B). What the adjoint needs is added to `inputs`."""
    count = state.shape[2]
    for place, matrix in enumerate(matrices.unbind(2)):
        inputs.append(state)
        by_index = state.view(len(matrix) ** place, matrix.shape[1], -1, count)
        state = _on_index(matrix, by_index).reshape(1, -1, count)
    return state


def product_adjoint(
    adjoint: Tensor, matrices: Tensor, inputs: list[Tensor], gradients: Tensor, *, keeps_traces: bool = False
) -> Tensor:
    """The adjoint state before `product`. It uses up `inputs`, and fills in the `gradients` (a, b, r, k, B).

    With `keeps_traces`, each matrix has the first row (1, 0, 0, 0), and the gradients by that row are left alone.
    """
    n_outputs, n_inputs, _, count = matrices.shape
    n_rows, varying = len(adjoint), slice(int(keeps_traces), None)
    for place, matrix in reversed(list(enumerate(matrices[varying].unbind(2)))):
        by_output = adjoint.view(n_rows, n_outputs**place, n_outputs, -1, count)
        by_input = inputs.pop().view(1, n_outputs**place, n_inputs, -1, count)
        by_varying = by_output[:, :, varying]
        outer = _outer_products(by_varying.transpose(2, 3), by_input.transpose(2, 3))
        gradients[varying, :, :, place] = outer.permute(1, 2, 0, 3)
        before = _on_index(matrix.transpose(0, 1), by_varying.flatten(0, 1))
        if keeps_traces:
            before[:, 0] += by_output.flatten(0, 1)[:, 0]
        adjoint = before.reshape(n_rows, -1, count)
    return adjoint


def _outer_products(left: Tensor, right: Tensor) -> Tensor:
    """(r, a, b, B) of (r, u, v, a, B) and (1, u, v, b, B), summed over u and v."""
    left, right = left.unsqueeze(4), right.unsqueeze(3)
    if left.shape[1] < left.shape[2]:
        left, right = left.transpose(1, 2), right.transpose(1, 2)
    # Adding up parts on the way spares a tensor that is four times as large as the state.
    n_parts = min(left.shape[1], 16 if left.numel() > _LARGE_STATE else 4)
    if left.shape[1] % n_parts:
        n_parts = 1
    sums = _summed_parts(left, right, n_parts)
    in_memory_order = sums if sums.is_contiguous() else sums.transpose(1, 2)
    return _summed_rows(in_memory_order.flatten(1, 2))


def _summed_parts(left: Tensor, right: Tensor, n_parts: int) -> Tensor:
    """The product of two tensors, with its second axis cut into parts that are added up."""
    left, right = (each.unflatten(1, (n_parts, -1)).transpose(0, 1) for each in (left, right))
    return summed_products(left, right)


def _summed_rows(terms: Tensor) -> Tensor:
    """Over the second axis. On a CPU, a product with ones is faster than `sum`."""
    n_rows, n_terms, *shape = terms.shape
    total = terms if n_terms == 1 else torch.bmm(terms.new_ones(n_rows, 1, n_terms), terms.flatten(2))
    return total.view(n_rows, *shape)


class Bond(NamedTuple):
    """ZZ between two places of each cluster. Its generator L exchanges XI with YZ, and so on:

    exp(θL) ρ = keep·ρ + mix·(ρ with I ↔ Z and X ↔ Y on both places)
    """

    places: tuple[int, int]
    keep: Tensor  # (4, 1, 4, 1, B)
    mix: Tensor

    @classmethod
    def of(cls, places: tuple[int, int], angles: Tensor) -> Bond:
        sign = _zz_signs(angles)
        return cls(places, 1 + sign.abs() * (angles.cos() - 1), sign * angles.sin())

    def of_clusters(self, clusters: slice) -> Bond:
        return Bond(self.places, self.keep[..., clusters], self.mix[..., clusters])

    def _by_place(self, state: Tensor) -> Tensor:
        first, second = self.places
        return state.view(len(state) * 4**first, 4, 4 ** (second - first - 1), 4, -1, state.shape[-1])

    def applied(self, state: Tensor, direction: int) -> Tensor:
        """This may overwrite `state`."""
        by_place = self._by_place(state)
        exchanged = by_place.flip(1, 3)
        if is_unrecorded():
            return by_place.mul_(self.keep).addcmul_(exchanged, self.mix, value=direction).view(state.shape)
        return torch.addcmul(by_place * self.keep, exchanged, self.mix, value=direction).reshape(state.shape)

    def slope(self, adjoint: Tensor, state: Tensor) -> Tensor:
        """λ · Lρ of shape (r, B)."""
        generated = (self._by_place(state).flip(1, 3) * _zz_signs(state)).reshape(state.shape)
        return _summed_rows(_summed_parts(adjoint, generated, 4))


@untraced
def _zz_signs(like: Tensor) -> Tensor:
    return constant(_zz_sign_table(), like.dtype, like.device).view(4, 1, 4, 1, 1)


@cache
def _zz_sign_table() -> tuple[float, ...]:
    letters = np.indices((4, 4))
    anticommutes = ((letters == _X) | (letters == _Y)).sum(0) == 1
    return tuple((anticommutes * np.where((letters == _Y).any(0), 1.0, -1.0)).ravel().tolist())


def taken_out(state: Tensor, clusters: Tensor, places: tuple[int, int]) -> Tensor:
    """Some clusters as matrices (b, r·16, 4^(k − 2)), whose rows belong to two places.

    Gates on two qubits are rare and large enough for a batched matrix product.
    """
    return _clusters_first(state, places)[clusters].contiguous().view(len(clusters), 16 * len(state), -1)


def put_back(state: Tensor, clusters: Tensor, places: tuple[int, int], matrices: Tensor) -> Tensor:
    """Undo `taken_out`. This may overwrite `state`."""
    state = state if is_unrecorded() else state.clone()
    by_cluster = _clusters_first(state, places)
    by_cluster[clusters] = matrices.view(len(clusters), *by_cluster.shape[1:])
    return state


def _clusters_first(state: Tensor, places: tuple[int, int]) -> Tensor:
    size = state.shape[1].bit_length() // 2
    return state.unflatten(1, (4,) * size).movedim((-1, 0, places[0] + 1, places[1] + 1), (0, 1, 2, 3))


def from_left(gates: Tensor, matrices: Tensor) -> Tensor:
    """`gates` (b, 16, 16) times each of the r matrices of `taken_out`."""
    count, _, width = matrices.shape
    if matrices.shape[1] == 16:
        return contract("nki,nij->nkj", gates, matrices)
    if width == 1:  # then the r columns make one matrix
        return contract("nri,nik->nrk", matrices.view(count, -1, 16), gates.mT).view(matrices.shape)
    return (gates[:, None] @ matrices.view(count, -1, 16, width)).view(matrices.shape)


def by_gates(adjoints: Tensor, states: Tensor, out: Tensor) -> None:
    """The gradients `out` (b, r, 240) by those gates below their first row, from the adjoints after them and the
    states before."""
    below_first = adjoints.unflatten(1, (-1, 16))[:, :, 1:].flatten(1, 2)
    multiply = torch.mul if states.shape[2] == 1 else torch.bmm
    multiply(below_first, states.mT, out=out.view(len(states), -1, 16))
