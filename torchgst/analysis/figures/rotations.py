"""The angle and axis of a gate whose target is a rotation, exp(−iθA/2) with A² = 1.

That covers X(π/2), H, CZ and CNOT. The angle is the distance between the gate's two groups of eigenphases, so no
gauge changes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.angles import phase_cuts
from torchgst.geometry.batched import eigenphases, identity_like
from torchgst.model import channels

# Eigenvalues of a target this close are equal; targets are unitary to about 1e-15.
_DEGENERATE = 1e-7
# Radians. A gate whose eigenphases scatter more within a group is no rotation, and has no one angle.
_WIDEST_GROUP = 0.3
# Radians. Resamples must not carry an eigenphase across the cut.
_NARROWEST_GAP = 0.5


class Rotation(NamedTuple):
    angle: float
    axis: Tensor  # A, of shape (d, d)
    n_positive: int  # how many of A's eigenvalues are +1


def as_rotation(unitary: Tensor) -> Rotation | None:
    """The rotation by at most π that `unitary` is, if it has exactly two distinct eigenvalues."""
    values = torch.linalg.eigvals(unitary)
    first = values[0]
    second = values[(values * first.conj()).angle().abs().argmax()]
    is_first = (values - first).abs() < _DEGENERATE
    is_second = (values - second).abs() < _DEGENERATE
    if bool(is_first.all()) or not bool((is_first | is_second).all()):
        return None
    axis = (2 * unitary - (first + second) * identity_like(unitary)) / (first - second)
    angle = float((second * first.conj()).angle())
    is_reversed = angle < 0
    if math.pi - abs(angle) < _DEGENERATE:
        # Both senses give the same gate, so the leading Pauli term is taken positive.
        terms = channels.operator_to_vector(axis)[1:].tolist()
        is_reversed = next(term for term in terms if abs(term) > 1e-6) < 0
    if is_reversed:
        return Rotation(abs(angle), -axis, int(is_second.sum()))
    return Rotation(abs(angle), axis, int(is_first.sum()))


class RotationChart(NamedTuple):
    """Measures unitaries near one gate. Around `centre`, their lowest eigenphases belong to A = +1."""

    target: Rotation
    centre: Tensor

    def angle_and_axis(self, unitary: Tensor) -> tuple[Tensor, Tensor]:
        """The angle (...), from 0 to 2π, and the axis (..., D − 1) of unitaries (..., d, d)."""
        phases, _ = eigenphases(unitary, self.centre)
        lower = phases[..., : self.target.n_positive].mean(-1)
        upper = phases[..., self.target.n_positive :].mean(-1)
        # Without its global phase, the gate is cos(θ/2) − i sin(θ/2) A.
        centred = unitary * torch.exp(-0.5j * (lower + upper))[..., None, None]
        return upper - lower, channels.operator_to_vector(1j * centred)[..., 1:]


def rotation_chart(target: Rotation, unitary: Tensor) -> RotationChart | None:
    """For one gate (d, d), unless it is no rotation."""
    gaps, centres = phase_cuts(unitary)
    centres = centres[gaps >= gaps.max().clamp_max(_NARROWEST_GAP)]
    phases, vectors = eigenphases(unitary, centres)
    split = target.n_positive
    widths = torch.maximum(phases[:, split - 1] - phases[:, 0], phases[:, -1] - phases[:, split])
    lower = vectors[..., :split]
    alignments = (lower.mH @ target.axis @ lower).diagonal(dim1=-2, dim2=-1).real.mean(-1)
    # θ about A is 2π − θ about −A. Of the two, take the axis that is nearer to the target's.
    best = (widths - 0.1 * alignments).argmin()
    return RotationChart(target, centres[best]) if float(widths[best]) < _WIDEST_GROUP else None
