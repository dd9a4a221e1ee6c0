"""The wildcard budget (Blume-Kohout et al., arXiv:2012.12231): the least unmodelled error that excuses the misfit.

A circuit that uses gate g n_g times may be off by W = w_spam + Σ_g n_g w_g in total variation distance. Within that,
its prediction p moves to the q that suits its frequencies f best:

    q = p, but at least f/α and at most f/β,   with α and β such that W is moved

The deviance d(W) that is left is convex, with the slope −2n(α − β). The budget has the least Σ w for which the total
deviance, and that of every single circuit, could be shot noise. Shapes: N circuits, M outcomes, G gates.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

# Shared equally by the test of the total and those of the single circuits, as in that paper.
_FALSE_ALARMS = 0.05
# Cutting planes end once the total deviance is this share of its spread above the limit.
_CLOSE = 0.02
_MOST_PLANES = 300
# A bisection of [0, 1] to below 1e-9.
_BISECTIONS = 32


class Reconciliation:
    """Probabilities and counts (N, M) of all outcomes."""

    def __init__(self, probabilities: np.ndarray, counts: np.ndarray) -> None:
        self.shots = counts.sum(1)
        frequencies, probabilities = counts / self.shots[:, None], probabilities.clip(1e-15)
        order = np.argsort(-frequencies / probabilities, axis=1)
        self.f, self.p = (np.take_along_axis(each, order, 1) for each in (frequencies, probabilities))
        self.distance = abs(self.f - self.p).sum(1) / 2

    def left(self, budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """d (N,) and its slope (N,)."""
        moved = np.minimum(budgets, self.distance)[:, None]
        alpha = (self.f.cumsum(1) / (self.p.cumsum(1) + moved)).max(1, keepdims=True)
        room = self.p[:, ::-1].cumsum(1) - moved
        beta = np.where(room > 0, self.f[:, ::-1].cumsum(1) / room.clip(1e-300), np.inf).min(1, keepdims=True)
        ratios = (self.f / self.p).clip(np.minimum(beta, alpha), alpha)
        deviances = 2 * self.shots * special.xlogy(self.f, ratios).sum(1)
        return deviances, -2 * self.shots * (alpha - beta)[:, 0] * (budgets < self.distance)

    def needed(self, limits: np.ndarray) -> np.ndarray:
        """(N,): the least W that brings each circuit's deviance down to its limit."""
        low, high = np.zeros(len(limits)), self.distance * (self.left(np.zeros(len(limits)))[0] > limits)
        for _ in range(_BISECTIONS if high.any() else 0):
            middle = (low + high) / 2
            is_enough = self.left(middle)[0] <= limits
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return high


def wildcard_budget(
    circuits: Reconciliation, uses: np.ndarray, dofs: np.ndarray, null_mean: float, null_spread: float
) -> np.ndarray:
    """w (G + 1,) with that of SPAM last, from `uses` (N, G) and each circuit's degrees of freedom (N,)."""
    uses = np.column_stack([uses, np.ones(len(uses))])
    # The χ² distribution, scaled to the mean and the spread.
    scale = null_spread**2 / (2 * null_mean)
    limit = scale * special.chdtri(null_mean / scale, _FALSE_ALARMS / 2)
    needed = circuits.needed(special.chdtri(dofs, _FALSE_ALARMS / 2 / len(uses)))
    planes, heights = list(uses[needed > 0]), list(needed[needed > 0])
    budget = np.zeros(uses.shape[1])
    for _ in range(_MOST_PLANES):
        if planes:
            # In millionths, because the solver's tolerances are absolute.
            solution = optimize.linprog(np.ones(len(budget)), -np.array(planes), -1e6 * np.array(heights))
            budget = solution.x.clip(0) / 1e6
        deviances, slopes = circuits.left(uses @ budget)
        surplus, descent = deviances.sum() - limit, -slopes @ uses
        if surplus <= _CLOSE * null_spread:
            break
        planes.append(descent / descent.max())
        heights.append((surplus + descent @ budget) / descent.max())
    return budget
