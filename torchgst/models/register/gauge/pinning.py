"""Whether positivity leaves the non-unitary gauge any room.

On the null space of a gate's Choi matrix, a gauge generator X must cause a change B(X) ≥ 0. If there is a Y > 0 with

    Σ_gates tr Y B(X) = 0   for every X

then B(X) = 0, which is a linear condition. It usually leaves only rotations and depolarising. The likelihood's
gradient is such a Y, so nearly every fit on two qubits is pinned, and this shows it at the cost of one Newton step.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.geometry.batched import eigh, identity_like
from torchgst.models.register.gauge import group
from torchgst.quantum import channels
from torchgst.quantum.factors import Movable, Transfer
from torchgst.vectorise import uniform

# An eigenvalue below this share of the mean one, the leading one aside, leaves the gauge no room to speak of.
_AS_GOOD_AS_ZERO = 0.05
# A generator that disturbs the null spaces less than this, relative to the one that does so most, counts as free.
_FREE = 1e-4
# Alternating projections that look for Y. Fits need up to about ten.
_PROJECTIONS = 40


def is_pinned(transfer: Transfer, rank: int, generators: Tensor, movable: Movable) -> bool:
    """Whether none of S gate sets can move along `generators` (G, D, D), but for rotations and depolarising."""
    values, vectors = eigh(channels.ptm_to_choi(transfer.gates))
    is_zero = values < _AS_GOOD_AS_ZERO * values[..., :-1].mean(-1, keepdim=True)
    is_zero[..., : values.shape[-1] - rank] = True
    if uniform(is_zero.sum(-1).square().sum(-1).min() < len(generators)):
        return False

    # Single precision resolves `_FREE` a thousand times over, in half of the time.
    null_vectors = (vectors * is_zero.unsqueeze(-2)).to(torch.complex64)
    changes = channels.ptm_to_choi(group.action(transfer.map(Tensor.float), generators.float()).gates)
    rows = _as_real(torch.einsum("sgai,skgab,sgbj->skgij", null_vectors.conj(), changes, null_vectors)).flatten(2)
    disturbances, combinations = eigh(rows @ rows.mT)
    is_free = disturbances < _FREE * disturbances[:, -1:]
    always_free = group.unitary_and_depolarizing(transfer.dim, transfer.state)
    if uniform(is_free.sum(-1).max() > len(group.allowed(transfer.map(lambda part: part[0]), always_free, movable))):
        return False
    scales = torch.where(is_free, 0, disturbances.rsqrt())
    return _has_positive_normal((combinations * scales[:, None]).mT @ rows, is_zero)


def _as_real(hermitian: Tensor) -> Tensor:
    return hermitian.real + hermitian.imag


def _has_positive_normal(rows: Tensor, is_zero: Tensor) -> bool:
    """Whether a Y > 0 on the null spaces (S, n, D) is orthogonal to the orthonormal `rows` (S, G, n·D²)."""
    inside = is_zero.unsqueeze(-1) & is_zero.unsqueeze(-2)
    normal = identity_like(rows[..., : is_zero.shape[-1]]) * inside
    outside = torch.diag_embed(~is_zero).to(rows.dtype)
    for _ in range(_PROJECTIONS):
        flat = normal.flatten(1).unsqueeze(1)
        normal = (flat - flat @ rows.mT @ rows).view(normal.shape) + outside
        values, vectors = eigh(torch.complex(normal + normal.mT, normal - normal.mT) / 2)
        if uniform((values > 1e-3).all()):
            return True
        # Lifting the low eigenvalues well above zero gets there in far fewer rounds than clipping them.
        normal = _as_real(vectors * values.clamp_min(1).unsqueeze(-2) @ vectors.mH) * inside
    return False
