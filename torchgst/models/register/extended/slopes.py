"""How far a family's noise turns about the family's own axis, as a straight line in the angle θ.

For the generator H, a channel's angle φ follows from what it does to the coherences between H's two eigenspaces:

    Σ ⟨a| N(|a⟩⟨b|) |b⟩ ∝ exp(−iφ),   over a in the upper and b in the lower one
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgst.models.register.extended.roster import Roster
from torchgst.models.register.extended.space import Space


def real_form(operators: np.ndarray) -> np.ndarray:
    """Hermitian operators (..., d, d) as vectors (..., D), as the contraction holds states and effects."""
    return (operators.real + operators.imag).reshape(*operators.shape[:-2], -1)


class Slopes:
    def __init__(self, roster: Roster, device: torch.device) -> None:
        self.slots = [roster.slots_of(family.label) for family in roster.families]
        self.quadratures = [
            torch.from_numpy(_quadratures(each, roster.space)).to(device) for each in roster.generators()[:-1]
        ]
        self.lines = [torch.from_numpy(_line_through(family.knots)).to(device) for family in roster.families]

    def __call__(self, gates: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes and the offsets (..., F), from all slots (..., n, D, D) in the real form."""
        lines = []
        for slots, quadratures, line in zip(self.slots, self.quadratures, self.lines, strict=True):
            cosine, sine = torch.einsum("...kij,cij->c...k", gates[..., slots.start : slots.stop, :, :], quadratures)
            lines.append(torch.atan2(sine, cosine) @ line.mT)
        slopes, offsets = torch.stack(lines, -1).unbind(-2)
        return slopes, offsets


def _quadratures(generator: np.ndarray, space: Space) -> np.ndarray:
    """(2, D, D): their overlaps with a transfer matrix are proportional to cos φ and sin φ."""
    inclusion = np.eye(space.dim)[:, space.inside]
    energies, axes = np.linalg.eigh(inclusion.T @ generator @ inclusion)
    axes = inclusion @ axes
    is_upper = energies > energies.mean()
    coherences = np.einsum("ia,jb->abij", axes[:, is_upper], axes[:, ~is_upper].conj()).reshape(-1, *generator.shape)
    adjoints = coherences.conj().swapaxes(1, 2)
    x, y = real_form(coherences + adjoints), real_form(-1j * coherences + 1j * adjoints)
    return np.stack([x.T @ x + y.T @ y, y.T @ x - x.T @ y])


def _line_through(knots: tuple[float, ...]) -> np.ndarray:
    """(2, knots): the weights that give the slope between the outer knots, and the offset that has the right mean."""
    if len(knots) == 1:
        return np.array([[0.0], [1.0]])
    first, last = np.eye(len(knots))[[0, -1]]
    slope = (last - first) / (knots[-1] - knots[0])
    gaps = np.diff(knots) / (knots[-1] - knots[0])
    mean = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    return np.stack([slope, mean - (knots[0] + knots[-1]) / 2 * slope])
