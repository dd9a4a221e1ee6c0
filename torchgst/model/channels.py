"""Conversions between representations of channels. All functions take leading batch dimensions.

Kraus operators have shape (..., rank, d, d). The Choi matrix Σ vec(K) vec(K)† has trace d, with the
output as the left factor. The transfer matrix is R_ij = tr[B_i G(B_j)] in `operator_basis`.
"""

from __future__ import annotations

import itertools
import math
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

PAULIS = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}


@cache
def _named_basis(dim: int) -> dict[str, np.ndarray]:
    if dim & (dim - 1) == 0:
        words = itertools.product("IXYZ", repeat=dim.bit_length() - 1)
        elements = {"".join(word): reduce(np.kron, [PAULIS[letter] for letter in word]) for word in words}
    else:
        unit = np.eye(dim, dtype=complex)
        elements = {"I": unit}
        for i, j in itertools.combinations(range(dim), 2):
            jump = np.outer(unit[i], unit[j])
            elements[f"X{i}{j}"], elements[f"Y{i}{j}"] = jump + jump.T, 1j * (jump.T - jump)
        for k in range(1, dim):
            elements[f"Z{k}"] = np.diag([1] * k + [-k] + [0] * (dim - k - 1)).astype(complex)
    return {name: element / np.linalg.norm(element) for name, element in elements.items()}


def basis_names(dim: int) -> list[str]:
    return list(_named_basis(dim))


def operator_basis(dim: int, like: Tensor) -> Tensor:
    """Orthonormal Hermitian operators (d², d, d), identity first: Pauli strings, or else Gell-Mann's."""
    elements = torch.from_numpy(np.stack(list(_named_basis(dim).values())))
    return elements.to(dtype=like.dtype.to_complex(), device=like.device)


def operator_to_vector(operator: Tensor) -> Tensor:
    """The real coefficients (..., d²) of Hermitian operators (..., d, d)."""
    return (operator.flatten(-2) @ operator_basis(operator.shape[-1], operator).flatten(1).mH).real


def vector_to_operator(vector: Tensor) -> Tensor:
    dim = math.isqrt(vector.shape[-1])
    basis = operator_basis(dim, vector)
    return (vector.to(basis.dtype) @ basis.flatten(1)).unflatten(-1, (dim, dim))


def reshuffle(matrix: Tensor) -> Tensor:
    """Exchange a Choi matrix and the superoperator that acts on ρ flattened row by row."""
    dim = math.isqrt(matrix.shape[-1])
    return matrix.reshape(*matrix.shape[:-2], dim, dim, dim, dim).transpose(-3, -2).reshape(matrix.shape)


def kraus_to_choi(kraus: Tensor) -> Tensor:
    rows = kraus.flatten(-2)
    return rows.mT @ rows.conj()


def choi_to_kraus(choi: Tensor, rank: int | None = None) -> Tensor:
    """The `rank` heaviest Kraus operators, heaviest first. Negative eigenvalues count as zero."""
    dim = math.isqrt(choi.shape[-1])
    return positive_factor(choi, rank).unflatten(-1, (dim, dim))


def positive_factor(matrix: Tensor, rank: int | None = None) -> Tensor:
    """Rows f_k of shape (..., rank, q), heaviest first, with Σ f_k f_k† closest to `matrix`."""
    weights, vectors = torch.linalg.eigh(matrix)
    return (vectors * weights.clamp_min(0).sqrt().unsqueeze(-2)).mT.flip(-2)[..., :rank, :].contiguous()


def choi_to_ptm(choi: Tensor) -> Tensor:
    basis = operator_basis(math.isqrt(choi.shape[-1]), choi).flatten(1)
    return (basis.conj() @ reshuffle(choi) @ basis.mT).real


def ptm_to_choi(ptm: Tensor) -> Tensor:
    basis = operator_basis(math.isqrt(ptm.shape[-1]), ptm).flatten(1)
    return reshuffle(basis.mT @ ptm.to(basis.dtype) @ basis.conj())


def kraus_to_ptm(kraus: Tensor) -> Tensor:
    return choi_to_ptm(kraus_to_choi(kraus))


def unitary_to_ptm(unitary: Tensor) -> Tensor:
    return kraus_to_ptm(unitary.unsqueeze(-3))


def nearest_unitary(kraus: Tensor) -> Tensor:
    """The coherent part (..., d, d) of a channel: the polar factor of its heaviest Kraus operator."""
    left, _, right = torch.linalg.svd(choi_to_kraus(kraus_to_choi(kraus), 1).squeeze(-3))
    return left @ right
