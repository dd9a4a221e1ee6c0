"""The Z rotations, one on each qubit and after the gate, that leave the least infidelity.

A controller applies them for free, by shifting the phases of later pulses. With the error's Kraus operators E_k and
the diagonal z of ⊗_q Rz(φ_q), the process fidelity is

    F(φ) = Σ_k |Σ_i z_i (E_k)_ii|² / d² = zᵀ M z* / d²

F is a cosine in each φ_q, so each in turn can be set to its best value.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from torchgst.geometry.batched import tensor_like
from torchgst.quantum import channels

# The angles couple only through the entangling error, so each sweep gains a factor of its square.
_SWEEPS = 8


def diagonal_coherences(errors: Tensor) -> Tensor:
    """M (..., d, d) of the errors' transfer matrices (..., D, D)."""
    dim = math.isqrt(errors.shape[-1])
    basis = channels.operator_basis(dim, errors).flatten(1)
    # M_ab = ⟨a|E(|a⟩⟨b|)|b⟩ is one entry on the diagonal of the superoperator.
    return ((errors.to(basis.dtype) @ basis.conj()) * basis).sum(-2).unflatten(-1, (dim, dim))


def _signs(coherences: Tensor) -> Tensor:
    """The eigenvalue (qubits, d) of each qubit's Z in each basis state."""
    n_qubits = channels.qubit_count(coherences.shape[-1])
    return tensor_like(coherences.real, list(itertools.product((1, -1), repeat=n_qubits))).mT


def corrections(coherences: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The angles (..., qubits) of the optimum nearest to `start`, and the process infidelity (...) that remains."""
    signs = _signs(coherences)
    angles = start + torch.zeros_like(coherences.real[..., 0, :1])
    units = torch.eye(len(signs), dtype=signs.dtype, device=signs.device)

    def corrected() -> Tensor:
        diagonal = torch.exp(-0.5j * (angles @ signs))
        return diagonal[..., :, None] * coherences * diagonal.conj()[..., None, :]

    for _ in range(_SWEEPS):
        for sign, unit in zip(signs, units, strict=True):
            between_0_and_1 = (sign[:, None] > 0) & (sign < 0)
            angles = angles + (corrected() * between_0_and_1).sum((-2, -1)).angle()[..., None] * unit
    return angles, 1 - corrected().sum((-2, -1)).real / coherences.shape[-1] ** 2


def best_corrections(coherences: Tensor) -> Tensor:
    """The angles (n, qubits), each within ±π, of the best of all optima for n gates."""
    # With an entangling error, the optima lie about half a turn apart. The offset avoids starting on a saddle.
    starts = math.pi * (1 - _signs(coherences).mT) / 2 + 0.1
    angles, infidelities = corrections(coherences, starts[:, None])
    best = angles[infidelities.argmin(0), torch.arange(len(coherences), device=angles.device)]
    return (best + math.pi) % (2 * math.pi) - math.pi


def is_entangling(unitary: Tensor) -> bool:
    """Whether one unitary (d, d) on qubits is anything but a product of one-qubit gates."""
    n_qubits = channels.qubit_count(len(unitary))
    for qubit in range(n_qubits if n_qubits > 1 else 0):
        tensor = unitary.reshape((2,) * 2 * n_qubits).movedim((qubit, n_qubits + qubit), (0, 1))
        # A target that was typed with three digits is a product to about that precision.
        if float(torch.linalg.svdvals(tensor.reshape(4, -1))[1]) > 1e-2:
            return True
    return False
