"""Conversions between representations of channels. All functions take leading batch dimensions.

Kraus operators (..., rank, d, d)    G(ρ) = Σ_k K_k ρ K_k†      (paper, Eq. 5)
Choi matrix (..., d², d²)            J = Σ_k vec(K_k) vec(K_k)†, of trace d, with the output as the left factor
transfer matrix (..., d², d²)        R_ij = tr[B_i G(B_j)], for the B of `operator_basis`
"""

from __future__ import annotations

import itertools
import math
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.geometry.batched import eigh

# Beyond this dimension, all products of two basis elements would fill hundreds of megabytes.
_GENERATORS_AT_ONCE = 9

PAULIS = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}


def qubit_count(dim: int) -> int:
    """How many qubits have this dimension; 0 if it is no power of two."""
    return dim.bit_length() - 1 if dim.bit_count() == 1 else 0


def pauli(word: str) -> np.ndarray:
    """The Pauli string, such as "XZ", with its first letter as the left factor."""
    return reduce(np.kron, [PAULIS[letter] for letter in word])


def pauli_weight(name: str, dim: int) -> int:
    """On how many qubits the basis element `name` acts. A qudit counts as one."""
    return len(name.replace("I", "")) if qubit_count(dim) else int(name != "I")


def _gell_mann_matrices(dim: int) -> dict[str, np.ndarray]:
    identity = np.eye(dim, dtype=complex)
    matrices = {"I": identity}
    for lower, upper in itertools.combinations(range(dim), 2):
        jump = np.outer(identity[lower], identity[upper])
        matrices[f"X{lower}{upper}"] = jump + jump.T
        matrices[f"Y{lower}{upper}"] = 1j * (jump.T - jump)
    for level in range(1, dim):
        matrices[f"Z{level}"] = np.diag([1] * level + [-level] + [0] * (dim - level - 1)).astype(complex)
    return matrices


@cache
def _named_basis(dim: int) -> tuple[list[str], np.ndarray]:
    words = map("".join, itertools.product("IXYZ", repeat=qubit_count(dim)))
    matrices = {word: pauli(word) for word in words} if qubit_count(dim) else _gell_mann_matrices(dim)
    return list(matrices), np.stack([matrix / np.linalg.norm(matrix) for matrix in matrices.values()])


def basis_names(dim: int) -> list[str]:
    return list(_named_basis(dim)[0])


def operator_basis(dim: int, like: Tensor) -> Tensor:
    """Orthonormal Hermitian operators (d², d, d), identity first: Pauli strings, or else Gell-Mann's."""
    dtype = like.dtype.to_complex()
    if like.is_cpu:
        return torch.from_numpy(_named_basis(dim)[1]).to(dtype, copy=True)
    return _uploaded_basis(dim, like.device).to(dtype, copy=True)


@cache
def _uploaded_basis(dim: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(_named_basis(dim)[1]).to(device)


def operator_to_vector(operator: Tensor) -> Tensor:
    """The real coefficients (..., d²) of the Hermitian part of operators (..., d, d)."""
    basis = operator_basis(operator.shape[-1], operator).flatten(1)
    return (operator.flatten(-2) @ basis.mH).real


def vector_to_operator(vector: Tensor) -> Tensor:
    dim = math.isqrt(vector.shape[-1])
    basis = operator_basis(dim, vector).flatten(1)
    return (vector.to(basis.dtype) @ basis).unflatten(-1, (dim, dim))


def reshuffle(matrix: Tensor) -> Tensor:
    """Exchange a Choi matrix and the superoperator that acts on ρ flattened row by row."""
    dim = math.isqrt(matrix.shape[-1])
    four_indices = matrix.reshape(*matrix.shape[:-2], dim, dim, dim, dim)
    return four_indices.transpose(-3, -2).reshape(matrix.shape)


def kraus_to_choi(kraus: Tensor) -> Tensor:
    rows = kraus.flatten(-2)
    return rows.mT @ rows.conj()


def choi_to_kraus(choi: Tensor, rank: int | None = None) -> Tensor:
    """The `rank` heaviest Kraus operators, heaviest first. Negative eigenvalues count as zero."""
    dim = math.isqrt(choi.shape[-1])
    return positive_factor(choi, rank).unflatten(-1, (dim, dim))


def positive_factor(matrix: Tensor, rank: int | None = None) -> Tensor:
    """Rows f_k of shape (..., rank, q), heaviest first, with Σ f_k f_k† closest to `matrix`."""
    weights, vectors = eigh(matrix)
    lightest_first = (vectors * weights.clamp_min(0).sqrt().unsqueeze(-2)).mT
    return lightest_first.flip(-2)[..., :rank, :].contiguous()


def choi_to_ptm(choi: Tensor) -> Tensor:
    basis = operator_basis(math.isqrt(choi.shape[-1]), choi).flatten(1)
    return (basis.conj() @ reshuffle(choi) @ basis.mT).real


def ptm_to_choi(ptm: Tensor) -> Tensor:
    if ptm.shape[-1] > 4 or ptm.ndim <= 3 or ptm.is_complex():
        return _choi_by_products(ptm)
    # For many gate sets on one qubit, a single real product with all 16 entries takes a fifth of the time.
    parts = ptm.flatten(-2) @ _choi_of_entries(ptm.shape[-1], ptm.dtype, ptm.device)
    return torch.view_as_complex(parts.unflatten(-1, (*ptm.shape[-2:], 2)))


@cache
def _choi_of_entries(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(D², 2D²): the real and imaginary parts of the Choi matrix that each entry of a transfer matrix gives."""
    basis = _named_basis(math.isqrt(size))[1]
    by_entry = np.einsum("iab,jce->ijacbe", basis, basis.conj()).reshape(size**2, size**2).copy()
    with torch.inference_mode(False):
        return torch.from_numpy(by_entry.view(float)).to(device, dtype)


def _choi_by_products(ptm: Tensor) -> Tensor:
    basis = operator_basis(math.isqrt(ptm.shape[-1]), ptm).flatten(1)
    # Multiplying from the right makes one large product of a whole batch.
    return reshuffle(((ptm.to(basis.dtype) @ basis.conj()).mT.contiguous() @ basis).mT)


def kraus_to_ptm(kraus: Tensor) -> Tensor:
    return choi_to_ptm(kraus_to_choi(kraus))


def unitary_to_ptm(unitary: Tensor) -> Tensor:
    return kraus_to_ptm(unitary.unsqueeze(-3))


def nearest_unitary(kraus: Tensor) -> Tensor:
    """The coherent part (..., d, d) of a channel: the polar factor of its heaviest Kraus operator."""
    heaviest = choi_to_kraus(kraus_to_choi(kraus), 1).squeeze(-3)
    left, _, right = torch.linalg.svd(heaviest)
    return left @ right


def unitary_generators(dim: int, like: Tensor) -> Tensor:
    """The maps ρ ↦ −i[B_a, ρ] for the traceless basis elements, of shape (D − 1, D, D)."""
    basis = operator_basis(dim, like)
    # The Hermitian part of −2i B_a B_j is the commutator.
    if dim <= _GENERATORS_AT_ONCE:
        return operator_to_vector(-2j * basis[1:, None] @ basis).mT.contiguous()
    return torch.stack([operator_to_vector(-2j * element @ basis).mT for element in basis[1:]])


def as_complex(value: Any) -> Tensor:
    """A complex tensor keeps its precision; anything else becomes complex128."""
    if not isinstance(value, Tensor):
        return torch.from_numpy(np.array(value, dtype=np.complex128))
    least_precision = torch.complex64 if value.is_complex() else torch.complex128
    return value.detach().to(torch.promote_types(value.dtype, least_precision))
