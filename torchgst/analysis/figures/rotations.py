"""The angle and axis of a gate whose target is a rotation, exp(−iθA/2) with A² = 1.

That covers X(π/2), H, CZ and CNOT. The angle is the distance between the gate's two groups of eigenphases, so no
gauge changes it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.angles import phase_cuts
from torchgst.geometry.batched import eigenphases, identity_like
from torchgst.quantum import channels
from torchgst.vectorise import Stackable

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


class RotationCharts(Stackable):
    """Measures unitaries near n gates (n, d, d), whose `targets` are rotations or None.

    Around each gate's `centre`, its lowest eigenphases belong to A = +1. Gates that are no rotation have no `is_valid`.
    """

    def __init__(self, targets: Sequence[Rotation | None], unitaries: Tensor) -> None:
        dim, device = unitaries.shape[-1], unitaries.device
        stand_in = Rotation(0.0, identity_like(unitaries), 1)
        axes = torch.stack([(target or stand_in).axis for target in targets])
        n_lower = torch.tensor([(target or stand_in).n_positive for target in targets], device=device)
        self.is_lower = torch.arange(dim, device=device) < n_lower[:, None]  # (n, d)

        # Every gap between eigenphases that is wide enough is tried as the cut.
        gaps, centres = phase_cuts(unitaries)
        widest = gaps.max(1, keepdim=True)
        centres = torch.where(
            gaps >= widest.values.clamp_max(_NARROWEST_GAP), centres, centres.gather(1, widest.indices)
        )
        phases, vectors = eigenphases(unitaries[:, None], centres)
        is_lower = self.is_lower[:, None]
        lower_width = torch.where(is_lower, phases, -torch.inf).amax(-1) - phases[..., 0]
        upper_width = phases[..., -1] - torch.where(is_lower, torch.inf, phases).amin(-1)
        widths = torch.maximum(lower_width, upper_width)
        alignments = _mean_where(is_lower, (vectors.mH @ axes[:, None] @ vectors).diagonal(dim1=-2, dim2=-1).real)
        # θ about A is 2π − θ about −A. Of the two, take the axis that is nearer to the target's.
        best = (widths - 0.1 * alignments).argmin(1, keepdim=True)
        self.centre = centres.gather(1, best)[:, 0]
        has_target = torch.tensor([target is not None for target in targets], device=device)
        self.is_valid = has_target & (widths.gather(1, best)[:, 0] < _WIDEST_GROUP)

    def angle_and_axis(self, unitaries: Tensor) -> tuple[Tensor, Tensor]:
        """The angles (..., n), from 0 to 2π, and the axes (..., n, D − 1) of unitaries (..., n, d, d)."""
        phases, _ = eigenphases(unitaries, self.centre)
        lower, upper = _mean_where(self.is_lower, phases), _mean_where(~self.is_lower, phases)
        # Without its global phase, the gate is cos(θ/2) − i sin(θ/2) A.
        centred = unitaries * torch.exp(-0.5j * (lower + upper))[..., None, None]
        return upper - lower, channels.operator_to_vector(1j * centred)[..., 1:]


def _mean_where(is_counted: Tensor, values: Tensor) -> Tensor:
    return torch.where(is_counted, values, 0).sum(-1) / is_counted.sum(-1)
