"""The diamond distance ½‖G − H‖⋄, by maximising over the input state. For the difference J of the Choi matrices,

    ½‖G − H‖⋄ = max ½‖(1⊗X) J (1⊗X)†‖₁   over ‖X‖_F = 1

That is concave in X†X, so ascent finds the global maximum, and it is homogeneous in J, so tiny distances are as
accurate, in relative terms, as large ones. An ascent that is cut short gives a lower bound.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.errors import InputError
from torchgst.geometry.batched import eigenphases, eigh, identity_like, qr
from torchgst.lockstep import along_batch
from torchgst.quantum import channels
from torchgst.quantum.channels import as_complex

_STEP_LENGTHS = (1.0, 3.0, 0.3, 0.03)
# Random channels on up to three qubits need at most about 150.
_MAX_STEPS = 400
# The ascent has ended after this many steps in a row without gain. Each failure restarts with a shorter step.
_IDLE_STEPS = 3
_SHRINK_ON_FAILURE = 0.02
# One channel needs about this many complex D × D matrices: its decomposition, and BFGS's for each trial.
_MATRICES_PER_CHANNEL = 32
_DEFAULT_MEMORY = 1 << 30


class Distances(NamedTuple):
    values: Tensor
    converged: Tensor  # where false, the value is only a lower bound


@torch.no_grad()
def diamond_distance(kraus: Any, other: Any, *, tolerance: float = 1e-9) -> Tensor:
    """Half the diamond norm of the difference of two channels, so between 0 and 1.

    Both are Kraus operators (..., rank, d, d), or one unitary (d, d). The result has shape (...).
    The ascent stops once its steps gain less than the share `tolerance`. If it runs out of steps first,
    a `RuntimeWarning` says that the result is only a lower bound.
    """
    first = as_complex(kraus).to(torch.complex128)
    second = as_complex(other).to(first)
    first, second = (operators[None] if operators.ndim == 2 else operators for operators in (first, second))
    if first.ndim < 3 or second.ndim < 3 or len({*first.shape[-2:], *second.shape[-2:]}) > 1:
        raise InputError(f"expected two shapes (..., rank, d, d), got {tuple(first.shape)} and {tuple(second.shape)}")
    if not bool(first.isfinite().all() & second.isfinite().all()):
        raise InputError("the Kraus operators are not finite")
    distances = diamond_distances(first, second, tolerance, _DEFAULT_MEMORY)
    if n_short := int((~distances.converged).sum()):
        message = f"{n_short} diamond distance(s) did not converge in {_MAX_STEPS} steps, and are only lower bounds"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return distances.values


def diamond_distances(first: Tensor, second: Tensor, tolerance: float, memory: int) -> Distances:
    """Between Kraus operators (..., rank, d, d) that broadcast, in batches that fit `memory` bytes."""
    batch = torch.broadcast_tensors(first[..., 0, 0, 0], second[..., 0, 0, 0])[0].shape
    first, second = (x.expand(*batch, *x.shape[-3:]).reshape(-1, *x.shape[-3:]) for x in (first, second))
    size = max(1, memory // (_MATRICES_PER_CHANNEL * first.element_size() * first.shape[-1] ** 4))
    parts = [_one_batch(*pair, tolerance) for pair in zip(first.split(size), second.split(size), strict=True)]
    return Distances(*(torch.cat(tensors).view(batch) for tensors in zip(*parts, strict=True)))


@along_batch(0, 1)
def _one_batch(first: Tensor, second: Tensor, tolerance: float) -> Distances:
    if first.shape[1] == second.shape[1] == 1:
        values = _between_unitaries(first[:, 0], second[:, 0])
        return Distances(values, values.isfinite())
    difference = channels.kraus_to_choi(first) - channels.kraus_to_choi(second)
    norm = _TraceNorm(difference, rank=first.shape[1] + second.shape[1])
    logarithm, converged = _ascend(norm, tolerance)
    return Distances((logarithm.exp() * norm.scale / 2).clamp(0, 1), converged)


def _between_unitaries(first: Tensor, second: Tensor) -> Tensor:
    """sin(w/2), where w is the shortest arc that holds all eigenvalues of U†V; 1 beyond a half circle."""
    relative = first.mH @ second
    # If the arc is under half a circle, the trace points into it. The offset keeps ±1 off the singular point.
    centre = relative.diagonal(dim1=-2, dim2=-1).sum(-1).angle() + 1e-4
    phases, _ = eigenphases(relative, centre)
    arc = phases[..., -1] - phases[..., 0]
    return (arc.clamp_max(math.pi) / 2).sin()


class _TraceNorm:
    """log ‖(1⊗X) J (1⊗X)†‖₁ − log ‖X‖² for B matrices J, which are held as `scale` · F diag(signs) F†."""

    def __init__(self, difference: Tensor, rank: int) -> None:
        self.dim = dim = math.isqrt(difference.shape[-1])
        values, vectors = eigh(difference)
        sizes, kept = values.abs().topk(min(rank, dim**2))
        self.scale = sizes[:, 0]
        self.signs = torch.where(values.gather(1, kept) < 0, -1.0, 1.0).to(vectors.dtype)[:, None]
        # The floors give equal channels a finite logarithm; their scale of zero then gives the distance.
        weights = (sizes / sizes[:, :1].clamp_min(1e-300)).clamp_min(1e-30).sqrt()
        columns = vectors.take_along_dim(kept[:, None], 2) * weights[:, None]
        # With the input index first, X acts from the left: (B, d, d·rank).
        self.factor = columns.unflatten(1, (dim, dim)).transpose(1, 2).flatten(2)

    def start(self) -> Tensor:
        """The maximally entangled input, as real vectors (B, 2d²)."""
        matrix = torch.eye(self.dim, dtype=self.factor.dtype, device=self.factor.device) / math.sqrt(self.dim)
        return torch.view_as_real(matrix).flatten().repeat(len(self.factor), 1)

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Of shapes (..., B) and (..., B, 2d²)."""
        matrix = torch.view_as_complex(point.unflatten(-1, (self.dim, self.dim, 2)))
        columns = (matrix @ self.factor).unflatten(-1, (self.dim, -1)).flatten(-3, -2)
        # In the span of these columns, the eigenvalue problem has the size of the rank.
        is_full_rank = columns.shape[-1] == columns.shape[-2]
        frame, triangle = (identity_like(columns), columns) if is_full_rank else qr(columns)
        values, axes = eigh(triangle * self.signs @ triangle.mH)
        trace_norm = values.abs().sum(-1, keepdim=True)
        norm_squared = point.square().sum(-1, keepdim=True)
        matrix_sign = axes * values.sign().unsqueeze(-2) @ axes.mH
        column_gradient = frame @ (matrix_sign @ triangle * self.signs)
        matrix_gradient = column_gradient.reshape(*matrix.shape[:-1], -1) @ self.factor.mH
        gradient = torch.view_as_real(matrix_gradient).flatten(-3) / trace_norm - point / norm_squared
        return (trace_norm / norm_squared).log()[..., 0], 2 * gradient


def _ascend(function: _TraceNorm, tolerance: float) -> tuple[Tensor, Tensor]:
    """BFGS. Returns the highest values, and whether each has converged."""
    point = function.start()
    value, gradient = function.value_and_gradient(point)
    identity = identity_like(point)
    inverse_hessian = identity.expand(len(point), -1, -1) / 2
    lengths = point.new_tensor(_STEP_LENGTHS).view(-1, 1, 1)
    idle_steps = torch.zeros_like(value)
    for _ in range(_MAX_STEPS):
        direction = (inverse_hessian @ gradient[..., None])[..., 0]
        overshoot = 2 * direction.norm(dim=-1, keepdim=True) / point.norm(dim=-1, keepdim=True)
        steps = lengths * direction / overshoot.clamp_min(1)
        values, gradients = function.value_and_gradient(point + steps)
        highest, best = values.max(0)
        step = steps.take_along_dim(best[None, :, None], 0)[0]
        new_gradient = gradients.take_along_dim(best[None, :, None], 0)[0]

        has_gained = (highest > value)[:, None]
        idle_steps = torch.where(highest - value < tolerance, idle_steps + 1, 0)
        restart = identity * _SHRINK_ON_FAILURE ** idle_steps.clamp_max(_IDLE_STEPS)[:, None, None]
        updated = _bfgs_update(inverse_hessian, step, gradient - new_gradient)
        inverse_hessian = torch.where(has_gained[..., None], updated, restart)
        point = torch.where(has_gained, point + step, point)
        gradient = torch.where(has_gained, new_gradient, gradient)
        value = torch.where(has_gained[:, 0], highest, value)
        if bool((idle_steps >= _IDLE_STEPS).all()):
            break
    return value, idle_steps >= _IDLE_STEPS


def _bfgs_update(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The inverse Hessian (B, p, p) after `step` changed the slope by `change`; unless that bends the wrong way."""
    curvature = (step * change).sum(-1)[:, None, None]
    weight = torch.where(curvature > 1e-20, 1 / curvature, 0)
    column = step[..., None]
    image = inverse @ change[..., None]
    stretch = weight * (1 + weight * (change[:, None] @ image))
    return inverse + stretch * column @ column.mT - weight * (column @ image.mT + image @ column.mT)
