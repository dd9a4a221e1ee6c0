"""From complex factors to real transfer matrices, and back for derivatives.

A Hermitian X is stored as the real matrix Re X + Im X. That is an orthonormal basis like Pauli's, but
in it a transfer matrix is a rearrangement of the Gram matrix F†F of the Kraus rows F, with no products.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.model.channels import operator_basis
from torchgst.model.factors import Factors, Transfer


class RealForm(NamedTuple):
    """A linear map from Gram matrices to real arrays, and its adjoint."""

    fold: Callable[[Tensor], Tensor]
    unfold: Callable[[Tensor], Tensor]


def _four_indices(matrix: Tensor) -> Tensor:
    dim = math.isqrt(matrix.shape[-1])
    return matrix.reshape(-1, dim, dim, dim, dim)


def _fold_gates(gram: Tensor) -> Tensor:
    split = _four_indices(gram)
    return (split.real - split.imag.transpose(2, 4)).transpose(2, 3).reshape(gram.shape)


def _unfold_gates(gates: Tensor) -> Tensor:
    split = _four_indices(gates).transpose(2, 3)
    return torch.complex(split, -split.transpose(2, 4)).reshape(gates.shape)


def _square(vector: Tensor) -> Tensor:
    return vector.unflatten(-1, (math.isqrt(vector.shape[-1]), -1))


GATES = RealForm(_fold_gates, _unfold_gates)
EFFECTS = RealForm(lambda gram: (gram.real + gram.imag).flatten(-2), lambda e: _square(e) * (1 + 1j))
STATE = RealForm(lambda gram: (gram.real - gram.imag).flatten(-2), lambda rho: _square(rho) * (1 - 1j))


def to_transfer(factors: Factors) -> Transfer:
    kraus, povm, state = factors.kraus.flatten(-2), factors.povm, factors.state
    return Transfer(GATES.fold(kraus.mH @ kraus), EFFECTS.fold(povm.mH @ povm), STATE.fold(state.mH @ state))


def to_pauli(transfer: Transfer) -> Transfer:
    basis = operator_basis(math.isqrt(transfer.state.shape[-1]), transfer.state)
    change = (basis.real + basis.imag).flatten(1)
    return Transfer(change @ transfer.gates @ change.mT, transfer.effects @ change.mT, transfer.state @ change.mT)


def factor_gradient(form: RealForm, rows: Tensor, gradient: Tensor) -> Tensor:
    """The Euclidean gradient with respect to `rows`, from that with respect to their real form."""
    unfolded = form.unfold(gradient)
    return rows @ (unfolded + unfolded.mH)
