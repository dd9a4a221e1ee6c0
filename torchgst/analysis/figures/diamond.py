"""The diamond distance ½‖G − H‖⋄, by maximising over the input state.

The distance is the largest ½‖(1⊗X) J (1⊗X)†‖₁ over ‖X‖_F = 1, for the difference J of the Choi
matrices. That is concave in X†X, so ascent finds the global maximum, and it is homogeneous in J, so
tiny distances are as accurate, in relative terms, as large ones.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchgst.errors import InputError
from torchgst.model import channels
from torchgst.model.gateset import as_complex

_STEP_LENGTHS = (1.0, 3.0, 0.3, 0.03)
_MAX_STEPS = 400


@torch.no_grad()
def diamond_distance(kraus: Any, other: Any, *, tolerance: float = 1e-9) -> Tensor:
    """Half the diamond norm of the difference of two channels, so between 0 and 1.

    Both are Kraus operators (..., rank, d, d), or one unitary (d, d). The result has shape (...).
    The ascent stops once its steps gain less than the share `tolerance`.
    """
    a, b = (as_complex(x).to(torch.complex128) for x in (kraus, other))
    a, b = (x[None] if x.ndim == 2 else x for x in (a, b.to(a.device)))
    if a.ndim < 3 or b.ndim < 3 or not a.shape[-2] == a.shape[-1] == b.shape[-2] == b.shape[-1]:
        raise InputError(f"expected two shapes (..., rank, d, d), got {tuple(a.shape)} and {tuple(b.shape)}")
    if not bool(a.isfinite().all() & b.isfinite().all()):
        raise InputError("the Kraus operators are not finite")
    if a.shape[-3] == b.shape[-3] == 1:
        return _between_unitaries(a[..., 0, :, :], b[..., 0, :, :])
    difference = channels.kraus_to_choi(a) - channels.kraus_to_choi(b)
    flat = difference.reshape(-1, *difference.shape[-2:])
    return _maximise(flat, a.shape[-3] + b.shape[-3], tolerance).view(difference.shape[:-2]).clamp(0, 1)


def _between_unitaries(a: Tensor, b: Tensor) -> Tensor:
    """sin(w/2), where w is the shortest arc that holds all eigenvalues of U†V; 1 beyond a half circle."""
    phases = torch.linalg.eigvals(a.mH @ b).angle().sort().values
    widest_gap = torch.diff(phases, append=phases[..., :1] + 2 * math.pi).amax(-1)
    arc = torch.minimum(phases[..., -1] - phases[..., 0], (2 * math.pi - widest_gap).clamp_min(0))
    return (arc.clamp_max(math.pi) / 2).sin()


def _maximise(difference: Tensor, rank: int, tolerance: float) -> Tensor:
    """BFGS on log ‖(1⊗X) J (1⊗X)†‖₁ − log ‖X‖², within the range of J."""
    dim = math.isqrt(difference.shape[-1])
    values, vectors = torch.linalg.eigh(difference)
    sizes, kept = values.abs().topk(min(rank, dim**2))
    scale = sizes[:, :1].clamp_min(1e-300)
    signs = torch.where(values.gather(1, kept) < 0, -1.0, 1.0).to(vectors.dtype)[:, None]
    weights = (sizes / scale).clamp_min(1e-30).sqrt()
    factor = (
        (vectors.take_along_dim(kept[:, None], 2) * weights[:, None])
        .unflatten(1, (dim, dim))
        .transpose(1, 2)
        .flatten(2)
    )

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        matrix = torch.view_as_complex(point.unflatten(-1, (dim, dim, 2)))
        q, r = torch.linalg.qr((matrix @ factor).unflatten(-1, (dim, -1)).flatten(-3, -2))
        spectrum, axes = torch.linalg.eigh(r * signs @ r.mH)
        norm, squared = spectrum.abs().sum(-1, keepdim=True), point.square().sum(-1, keepdim=True)
        pull = (q @ (axes * spectrum.sign().unsqueeze(-2) @ axes.mH @ r * signs)).reshape(
            *matrix.shape[:-1], -1
        ) @ factor.mH
        return (norm / squared).log()[..., 0], 2 * (torch.view_as_real(pull).flatten(-3) / norm - point / squared)

    start = torch.eye(dim, dtype=vectors.dtype, device=vectors.device) / math.sqrt(dim)
    point = torch.view_as_real(start).flatten().repeat(len(values), 1)
    identity = torch.eye(point.shape[1], dtype=point.dtype, device=point.device)
    inverse, lengths = identity.expand(len(point), -1, -1) / 2, point.new_tensor(_STEP_LENGTHS).view(-1, 1, 1)
    value, gradient = evaluate(point)
    calm = torch.zeros_like(value)
    for _ in range(_MAX_STEPS):
        direction = (inverse @ gradient[..., None])[..., 0]
        steps = (
            lengths
            * direction
            / (2 * direction.norm(dim=-1, keepdim=True) / point.norm(dim=-1, keepdim=True)).clamp_min(1)
        )
        trials, gradients = evaluate(point + steps)
        highest, best = trials.max(0)
        improved = (highest > value)[:, None]
        calm = (calm + 1) * (highest - value < tolerance)
        step, new_gradient = (x.take_along_dim(best[None, :, None], 0)[0] for x in (steps, gradients))
        updated = _bfgs(inverse, step, gradient - new_gradient)
        inverse = torch.where(improved[..., None], updated, identity * 0.02 ** calm.clamp_max(3)[:, None, None])
        point, gradient = point + step * improved, torch.where(improved, new_gradient, gradient)
        value = torch.maximum(value, highest)
        if bool((calm >= 3).all()):
            break
    return value.exp() * sizes[:, 0] / 2


def _bfgs(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    curvature = (step * change).sum(-1)[:, None, None]
    weight = torch.where(curvature > 1e-20, 1 / curvature, 0)
    step, image = step[..., None], inverse @ change[..., None]
    stretch = weight * (1 + weight * (change[:, None] @ image))
    return inverse + stretch * step @ step.mT - weight * (step @ image.mT + image @ step.mT)
