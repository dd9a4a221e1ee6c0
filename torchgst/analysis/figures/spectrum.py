"""What the eigenvalues of a gate's transfer matrix say. No gauge changes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor


class Spectrum(NamedTuple):
    infidelity: float  # 1 − mean Re λ μ*, with each eigenvalue λ matched to one μ of the target
    unitarity: float
    moduli: list[float]  # ordered by the size of the phase
    phases: list[float]


def spectrum(gate: Tensor, ideal: Tensor) -> Spectrum:
    """For two transfer matrices (D, D)."""
    from scipy.optimize import linear_sum_assignment

    ours, theirs = (np.linalg.eigvals(np.array(matrix.tolist())) for matrix in (gate, ideal))
    agreement = np.outer(ours, theirs.conj()).real
    matched = agreement[linear_sum_assignment(agreement, maximize=True)]
    # Rounding keeps a conjugate pair together.
    ours = ours[np.lexsort((-abs(ours), abs(np.angle(ours)).round(9)))]
    return Spectrum(
        infidelity=float(1 - matched.mean()),
        unitarity=float((np.sum(abs(ours) ** 2) - 1) / (len(ours) - 1)),
        moduli=abs(ours).tolist(),
        phases=np.angle(ours).tolist(),
    )
