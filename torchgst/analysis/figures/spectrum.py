"""What the eigenvalues of a gate's transfer matrix say. No gauge changes them."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from torch import Tensor

# Equal eigenvalues of a target differ by rounding alone.
_DEGENERATE = 1e-12


class Spectrum(NamedTuple):
    infidelity: float  # 1 − mean Re λ μ*, with each eigenvalue λ matched to one μ of the target
    unitarity: float
    moduli: list[float]  # ordered by the size of the phase
    phases: list[float]


def spectrum(gate: Tensor, ideal: Tensor) -> Spectrum:
    """For two transfer matrices (D, D)."""
    ours, theirs = (np.linalg.eigvals(np.array(matrix.tolist())) for matrix in (gate, ideal))
    matched = _best_matches(np.outer(ours, theirs.conj()).real)
    # Rounding keeps a conjugate pair together.
    ours = ours[np.lexsort((-abs(ours), abs(np.angle(ours)).round(9)))]
    return Spectrum(
        infidelity=float(1 - matched.mean()),
        unitarity=float((np.sum(abs(ours) ** 2) - 1) / (len(ours) - 1)),
        moduli=abs(ours).tolist(),
        phases=np.angle(ours).tolist(),
    )


def _best_matches(agreement: np.ndarray) -> np.ndarray:
    """One entry from each row and each column, with the largest sum."""
    # For a good gate every row can have its own best, since those are the copies of one degenerate eigenvalue.
    is_best = agreement > agreement.max(1, keepdims=True) - _DEGENERATE
    n_rows = Counter(map(bytes, is_best))  # for each choice of columns
    choices = np.array(list(map(list, n_rows)))
    if (choices.sum(0) == 1).all() and choices.sum(1).tolist() == list(n_rows.values()):
        return agreement.max(1)
    from scipy.optimize import linear_sum_assignment  # takes longer to import than a small fit

    return agreement[linear_sum_assignment(agreement, maximize=True)]
