"""From complex factors to real transfer matrices, and back for derivatives.

A Hermitian X is stored as the real matrix Re X + Im X. That is an orthonormal basis like Pauli's, but in it a
transfer matrix is a rearrangement of the Gram matrix F†F of the flattened Kraus operators F, with no products:

    G[(a, b), (c, e)] = Re (F†F)[(a, c), (b, e)] − Im (F†F)[(a, e), (b, c)]
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.quantum.channels import operator_basis
from torchgst.quantum.factors import Factors, Transfer


class RealForm(NamedTuple):
    """A linear map from Gram matrices (..., q, q) to real arrays, and its adjoint up to an anti-Hermitian part."""

    fold: Callable[[Tensor], Tensor]
    unfold: Callable[[Tensor], Tensor]


def fold(gram: Tensor, n_outputs: int | None = None) -> Tensor:
    """The transfer matrices (..., outputs², inputs²) of maps. By default they have as many outputs as inputs."""
    n_outputs = n_outputs or math.isqrt(gram.shape[-1])
    n_inputs = gram.shape[-1] // n_outputs
    split = gram.reshape(-1, n_outputs, n_inputs, n_outputs, n_inputs)
    folded = (split.real - split.imag.transpose(2, 4)).transpose(2, 3)
    return folded.reshape(*gram.shape[:-2], n_outputs**2, n_inputs**2)


def unfold(maps: Tensor) -> Tensor:
    n_outputs, n_inputs = map(math.isqrt, maps.shape[-2:])
    split = maps.reshape(-1, n_outputs, n_outputs, n_inputs, n_inputs)
    unfolded = torch.complex(split.permute(0, 2, 4, 1, 3), split.permute(0, 2, 3, 1, 4))
    return unfolded.reshape(*maps.shape[:-2], n_outputs * n_inputs, n_outputs * n_inputs)


def _as_square(vector: Tensor) -> Tensor:
    return vector.unflatten(-1, (math.isqrt(vector.shape[-1]), -1))


GATES = RealForm(fold, unfold)
EFFECTS = RealForm(
    fold=lambda gram: (gram.real + gram.imag).flatten(-2),
    unfold=lambda effects: _as_square(effects) * (1 + 1j),
)
# The Gram matrix of the state's rows is the conjugate of ρ.
STATE = RealForm(
    fold=lambda gram: (gram.real - gram.imag).flatten(-2),
    unfold=lambda state: _as_square(state) * (1 - 1j),
)


def to_transfer(factors: Factors) -> Transfer:
    """The real form of gate sets with any leading dimensions."""
    kraus_rows = factors.kraus.flatten(-2)
    return Transfer(
        GATES.fold(kraus_rows.mH @ kraus_rows),
        EFFECTS.fold(factors.povm.mH @ factors.povm),
        STATE.fold(factors.state.mH @ factors.state),
    )


def to_pauli(transfer: Transfer) -> Transfer:
    """From the real form to the Pauli basis."""
    return _in_basis(_paulis_in_real_form(transfer), transfer)


def from_pauli(transfer: Transfer) -> Transfer:
    return _in_basis(_paulis_in_real_form(transfer).mT, transfer)


def _paulis_in_real_form(like: Transfer) -> Tensor:
    basis = operator_basis(like.dim, like.state)
    return (basis.real + basis.imag).flatten(1)


def _in_basis(rows: Tensor, transfer: Transfer) -> Transfer:
    gates = contract("pi,...ij,qj->...pq", rows, transfer.gates, rows)
    return Transfer(gates, transfer.effects @ rows.mT, transfer.state @ rows.mT)


def gram_gradient(form: RealForm, gradient: Tensor) -> Tensor:
    """The Hermitian W (..., q, q) for which a gradient with respect to the real form is F W with respect to F."""
    unfolded = form.unfold(gradient)
    return unfolded + unfolded.mH


def factor_gradient(form: RealForm, rows: Tensor, gradient: Tensor) -> Tensor:
    """The Euclidean gradient with respect to `rows` (..., rank, q), from that with respect to their real form."""
    return rows @ gram_gradient(form, gradient)


def by_kraus_operators(kraus: Tensor, shares: Tensor, states: Tensor, effects: Tensor) -> Tensor:
    """A `jacobian.Pairing` in the real form: the gradients 2 Σ_t Λ_t K ρ_t (S, C, r, n, rank, d²) by the operators
    `kraus` (S, n, rank, d, d). For a low rank, these are far fewer numbers than a transfer matrix has."""
    n_models, n_gates, rank, dim, _ = kraus.shape
    _, n_circuits, n_rows, n_steps, _ = effects.shape
    states, effects = _hermitian(states), _hermitian(effects)
    operators = 2 * kraus.to(states.dtype).permute(0, 4, 3, 1, 2).flatten(2)  # (S, d, d·n·rank)
    # Kρ under every gate, with the indices (S, C, l, row, column, gate, operator).
    images = states.mT.flatten(1, 3) @ operators
    images = images.view(n_models, n_circuits, n_steps, dim, dim, n_gates, rank).transpose(3, 4)
    under_own_gate = images * shares[:, :, None, None, :, None]
    # One product for each circuit sums over its steps, and over the index that Λ and Kρ share.
    left = effects.transpose(3, 4).reshape(-1, n_rows * dim, n_steps * dim)
    right = under_own_gate.reshape(-1, n_steps * dim, dim * n_gates * rank)
    sums = torch.bmm(left, right)
    return sums.view(n_models, n_circuits, n_rows, dim**2, n_gates, rank).movedim(3, -1)


def _hermitian(real_forms: Tensor) -> Tensor:
    """X (..., d, d) from Re X + Im X (..., d²)."""
    halves = _as_square(real_forms) / 2
    return torch.complex(halves + halves.mT, halves - halves.mT)
