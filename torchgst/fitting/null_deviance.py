"""The mean and variance of each circuit's deviance, if the model is right.

With k counts where μ = np are expected, an outcome adds t = 2[k log(k/μ) − (k − μ)]. For large μ a circuit's sum
follows χ² with m − 1 degrees of freedom. A rare outcome adds far less than 1, and one with μ near 1 adds more.
So the mean of t is summed over the binomial distribution of k, and its variance over Poisson's, less the 2 that
belongs to the fixed total.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.lockstep import along_batch

# From this μ on, the series in 1/μ is right to 0.1%. Below it, counts beyond the last have no weight.
_MANY = 15.0
_LAST_COUNT = 48


class NullDeviance(NamedTuple):
    mean: float
    variance: float


def null_deviance(probabilities: Tensor, shots: Tensor) -> NullDeviance:
    """Of all circuits together, for probabilities (N, m) and shots (N,), before anything is fitted."""
    return NullDeviance(*(float(each.sum()) for each in null_by_circuit(probabilities, shots)))


@along_batch(0, 1)
def null_by_circuit(probabilities: Tensor, shots: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the variances, each (N,)."""
    means, variances = (each.sum(1) for each in null_by_outcome(probabilities, shots))
    return means, with_fixed_total(means, variances)


def with_fixed_total(means: Tensor, variances: Tensor) -> Tensor:
    """With a handful of shots the total takes less than 2, so no circuit is given less than its mean."""
    return torch.maximum(variances - 2, means)


def null_by_outcome(probabilities: Tensor, shots: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the variances (N, m) of t."""
    shots = shots[:, None].expand_as(probabilities)
    probabilities = probabilities.clamp(1e-30, 1 - 1e-15)
    expected = shots * probabilities
    means = (1 - probabilities) * (1 + (1 + probabilities) / (6 * expected) + 1 / (6 * expected**2))
    variances = 2 + 2 / (3 * expected) + 4 / (3 * expected**2)

    is_rare = expected < _MANY
    mean, chance, n = expected[is_rare], probabilities[is_rare], shots[is_rare].round().clamp_min(1)
    binomial = (n * torch.log1p(-chance)).exp()
    poisson = (-mean).exp()
    binomial_mean, first_moment, second_moment = (torch.zeros_like(mean) for _ in range(3))
    for count in range(_LAST_COUNT + 1):
        term = 2 * (torch.xlogy(count, count / mean) - (count - mean))
        binomial_mean += binomial * term
        first_moment += poisson * term
        second_moment += poisson * term.square()
        binomial = binomial * (n - count).clamp_min(0) / (count + 1) * chance / (1 - chance)
        poisson = poisson * mean / (count + 1)
    means[is_rare] = binomial_mean
    variances[is_rare] = second_moment - first_moment.square()
    return means, variances


def chi_squared_tail(dof: float | np.ndarray, value: float | np.ndarray) -> np.ndarray:
    """The chance that χ² exceeds `value`. SciPy has it too, but takes a tenth of a second to import."""
    halves = (torch.from_numpy(np.array(number / 2, np.float64)) for number in (dof, value))
    return torch.special.gammaincc(*halves).numpy()
