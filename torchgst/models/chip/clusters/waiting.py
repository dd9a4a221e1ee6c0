"""What time does to a qubit beside its gates.

*Waiting* for s idles is the s-th power of that part of the idle which commutes with rotations about Z:

    x + iy  →  λˢ (x + iy),     z  →  μˢ z + t (1 − μˢ)/(1 − μ)

A neighbour with the population p that decays at the rate γ during a ZZ angle θ multiplies x + iy by

    exp(iθ) [1 − 2iθ p (1 − exp(−K))/K],     K = γT + 2iθ
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.geometry.batched import eye
from torchgst.quantum.channels import unitary_generators

_I, _X, _Y, _Z = range(4)
# Keeps quotients by 1 − μ and by K accurate to 1e-9, and moves them by less than 1e-7.
_NEARLY_ZERO = 1e-7
# A trial step may leave an idle anywhere, but its logarithm must exist.
_SMALLEST = 1e-6


class Waits(NamedTuple):
    """W different waits, on n qubits."""

    table: Tensor  # (W, 8): Re λˢ, Im λˢ, μˢ, the offset of z; s; the slopes of μˢ and the offset by μ; its slope by t
    by_entries: Tensor  # (n, 4, 16): how log|λ|, arg λ, μ and t change with the idle's transfer matrix

    @classmethod
    def of(cls, idles: Tensor, qubit: Tensor, time: Tensor) -> Waits:
        """From each qubit's idle (n, 4, 4), and each wait's qubit and time (W,)."""
        identity = eye(4, idles)
        xx_yy = identity[_X].outer(identity[_X]) + identity[_Y].outer(identity[_Y])
        yx_xy = identity[_Y].outer(identity[_X]) - identity[_X].outer(identity[_Y])
        slope = torch.complex(xx_yy, yx_xy).flatten() / 2  # of λ
        transverse = (idles.flatten(1) * slope).sum(1)
        relative = slope / transverse[:, None]
        units = eye(16, idles).view(4, 4, 16)
        of_z = torch.stack([units[_Z, _Z], units[_Z, _I]]).expand(len(idles), -1, -1)
        by_entries = torch.cat([torch.stack([relative.real, relative.imag], 1), of_z], 1)

        phase = (time * transverse.log()[qubit]).exp()
        kept, offset = idles[qubit, _Z, _Z].clamp_min(_SMALLEST), idles[qubit, _Z, _I]
        apart = torch.where((kept - 1).abs() < _NEARLY_ZERO, kept - 2 * _NEARLY_ZERO, kept)
        series = torch.expm1(time * apart.log()) / (apart - 1)
        growth = time * apart ** (time - 1)
        slopes = growth, offset * (growth - series) / (apart - 1), series
        return cls(torch.stack([phase.real, phase.imag, kept**time, offset * series, time, *slopes], 1), by_entries)


def relaxed(matrices: Tensor, waits: Tensor) -> Tensor:
    """Transfer matrices (4, 4, ...), followed by what the entries `waits` (8, ...) of the table do to z."""
    _, _, kept, offset, *_ = waits
    last_row = kept * matrices[_Z] + offset * matrices[_I]
    return torch.cat([matrices[:_Z], last_row[None]])


def pull_back_relaxation(by_matrix: Tensor, matrices: Tensor, waits: Tensor) -> Tensor:
    """From the gradients (4, 4, r, ...) by `relaxed` to those by `matrices`, in place, and by μ and t (2, r, ...)."""
    by_last_row = by_matrix[_Z]
    by_kept, by_offset = ((by_last_row * matrices[row]).sum(0) for row in (_Z, _I))
    _, _, kept, offset, _, *slopes = waits
    by_matrix[_I] += offset * by_last_row
    by_last_row *= kept
    return torch.stack([slopes[0] * by_kept + slopes[1] * by_offset, slopes[2] * by_offset])


def decaying_neighbour(angle: Tensor, z: Tensor, final_z: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on x + iy, and its slope by the angle, if the neighbour's ⟨Z⟩ relaxes from `z` to `final_z`."""
    population, final = ((1 - each.double()).clamp_min(_SMALLEST) / 2 for each in (z, final_z))
    turn = 1j * angle.double()
    exponent = (population / final).log().clamp_min(_NEARLY_ZERO) + 2 * turn
    mean = -torch.expm1(-exponent) / exponent
    mean_slope = 2j * (torch.exp(-exponent) - mean) / exponent
    factor = turn.exp() * (1 - 2 * turn * population * mean)
    return factor, 1j * factor - 2 * turn.exp() * population * (1j * mean + turn * mean_slope)


def half_pulses(turns: Tensor) -> tuple[Tensor, Tensor]:
    """For pulses (n₁, 3), by the numbers that a context gives its gate: the ideal rotation that follows the gate
    (2n₁ + 1, 4, 4), and the mean of a rotation's axis over the pulse, as seen from its middle (2n₁ + 1, 3, 3)."""
    nothing = turns.new_zeros(1, 3)
    halves = torch.cat([-turns, nothing, turns]) / 2
    rotations = torch.linalg.matrix_exp(torch.tensordot(halves, unitary_generators(2, turns) / 2**0.5, 1))
    axes = torch.nn.functional.normalize(halves, dim=1)
    along = axes[:, :, None] * axes[:, None]
    across = torch.sinc(halves.norm(dim=1) / torch.pi)[:, None, None] * (eye(3, turns) - along)
    return rotations, along + across
