"""A noisy series as a sum of as few sinusoids as stand out:

    y(t) ≈ c + Σ_j a_j cos 2πf_j t + b_j sin 2πf_j t

Times run from 0 to 1, so a frequency counts the cycles in the whole experiment. Shapes: T times and J frequencies.
"""

from __future__ import annotations

import numpy as np

# A quarter of a cycle is a trend. Four points per cycle lose at most 5% of a peak.
_SLOWEST = _SPACING = 0.25
# Around a peak, this many points fix its frequency to a hundredth of a cycle.
_FINE = np.linspace(-0.3, 0.3, 61)
# Two frequencies that are closer than this would share their job with huge, opposite amplitudes.
_APART = 0.5
# A drift that needs more is not smooth.
_MOST = 12


def columns(times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(T, 2J): the cosine and the sine of each frequency."""
    phases = 2 * np.pi * np.outer(times, frequencies)
    return np.stack([np.cos(phases), np.sin(phases)], -1).reshape(len(times), -1)


def grid(n_times: int) -> np.ndarray:
    """Up to the highest frequency that evenly spaced times can show."""
    return np.arange(_SLOWEST, (n_times - 1) / 2 + 1e-9, _SPACING)


class Series:
    """`weights` are the inverse variances of `values`."""

    def __init__(self, times: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        self.times = times
        self.roots = np.sqrt(weights)
        self.whitened = self.roots * values

    def frequencies(self, threshold: float) -> np.ndarray:
        """Those that each lower χ² by more than `threshold`, strongest first."""
        found: list[float] = []
        coarse = grid(len(self.times))
        while len(found) < min(_MOST, len(self.times) // 2):
            best, gain = self._best(coarse, found)
            if not gain > 0.9 * threshold:
                break
            best, gain = self._best(best + _FINE, found)
            if not gain > threshold:
                break
            found.append(best)
            # The new one changes where the others fit best.
            for index in range(len(found)) if len(found) > 1 else ():
                found[index] = self._best(found[index] + _FINE, found[:index] + found[index + 1 :])[0]
        return np.array(found)

    def fitted(self, frequencies: np.ndarray) -> np.ndarray:
        """The amplitudes (2J,), in the order of `columns`."""
        return np.linalg.lstsq(self._design(frequencies), self.whitened, rcond=1e-4)[0][1:]

    def _design(self, frequencies: np.ndarray) -> np.ndarray:
        return self.roots[:, None] * np.column_stack([np.ones(len(self.times)), columns(self.times, frequencies)])

    def _best(self, candidates: np.ndarray, others: list[float]) -> tuple[float, float]:
        """The candidate that adds most to `others`, and by how much it lowers χ²."""
        basis = np.linalg.qr(self._design(np.array(others)))[0]
        new = self.roots[:, None] * columns(self.times, candidates)
        pairs = (new - basis @ (basis.T @ new)).T.reshape(len(candidates), 2, -1)
        # At the highest frequency the sine vanishes, and the ridge then leaves it out.
        grams = pairs @ pairs.swapaxes(1, 2) + 1e-6 * (self.roots @ self.roots) * np.eye(2)
        overlaps = pairs @ self.whitened
        gains = (overlaps * np.linalg.solve(grams, overlaps[..., None])[..., 0]).sum(1)
        is_apart = (abs(candidates[:, None] - np.array(others)) >= _APART).all(1)
        gains *= is_apart & (candidates >= _SLOWEST) & (candidates <= (len(self.times) - 1) / 2)
        return float(candidates[gains.argmax()]), float(gains.max())
