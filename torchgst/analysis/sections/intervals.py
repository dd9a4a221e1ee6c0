"""95% intervals for a Gaussian measurement x of a figure μ that cannot be negative.

Feldman and Cousins (Phys. Rev. D 57, 3873) accept μ if the likelihood ratio against the best allowed value,

    (x − μ)² − min(x, 0)²,   in units of the variance

is below a threshold that is calibrated for each μ. The interval then covers 95% right up to the boundary, and turns
from an upper bound into x ± 1.96 by itself.
"""

from __future__ import annotations

from functools import cache
from statistics import NormalDist

import numpy as np

Z95 = 1.959964
# Far below zero the bound would shrink to nothing, though such an x says more about the model than about μ.
_LOWEST_MEASUREMENT = -2.0


@cache
def _acceptance_limits() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values of μ up to where the boundary stops mattering, and the lowest and highest x that each accepts."""
    ndtr = np.vectorize(NormalDist().cdf)
    means = np.linspace(1e-6, Z95, 100)
    too_small, too_large = np.zeros_like(means), np.full_like(means, Z95)
    for _ in range(30):
        reach = (too_small + too_large) / 2
        lowest = np.where(means >= reach, means - reach, (means**2 - reach**2) / (2 * means))
        covers = ndtr(reach) - ndtr(lowest - means) >= 0.95
        too_small, too_large = np.where(covers, too_small, reach), np.where(covers, reach, too_large)
    return means, lowest, means + reach


def non_negative_interval(value: float, error: float) -> tuple[float, float]:
    measured = max(value / error, _LOWEST_MEASUREMENT)
    means, lowest, highest = _acceptance_limits()
    low = measured - Z95 if measured >= highest[-1] else float(np.interp(measured, highest, means, left=0))
    high = measured + Z95 if measured >= 0 else float(np.interp(measured, lowest, means))
    return low * error, high * error


def probability_interval(value: float, error: float) -> tuple[float, float]:
    """For a figure between 0 and 1, by the nearer boundary."""
    if value > 0.5:
        low, high = probability_interval(1 - value, error)
        return 1 - high, 1 - low
    low, high = non_negative_interval(value, error)
    return low, min(1.0, high)
