"""Do a circuit's frequencies change in time? The test needs no model.

With the frequencies f of a circuit's n shots, the residuals r_t = k_t − n_t f are tested in two ways:

    in 2, 4, 8, ... stretches of time    Σ r²/(n_t f)                  which sees any change that lasts so long
    at each frequency ω                  Σ (Σ_t r_t cos ωt)²/(V f)     which sees a weak, fast oscillation

V is n times the variance of cos ωt over the circuit's shots. Summed over circuits and outcomes, each follows χ². The
lowest p-value is multiplied by the number of tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.sections.section import Section, plain, typed
from torchgst.data.dataset import Dataset
from torchgst.data.timeline import Timeline
from torchgst.fitting.null_deviance import chi_squared_tail

# A stable device is called unstable about as rarely as a right model is called poor.
FALSE_ALARMS = 0.0025
# An outcome that a circuit gave less often is far from Gaussian, and is counted with the circuit's commonest.
_FEWEST_COUNTS = 8
# Cells of the dense arrays that the spectrum is taken of, at a time.
_CELLS = 1 << 20


class Entries(NamedTuple):
    """Each of shape (E,)."""

    circuit: np.ndarray
    outcome: np.ndarray  # with mid-circuit results, a number for each combination
    bin: np.ndarray
    counts: np.ndarray
    residuals: np.ndarray  # the counts, less whatever a model of drift predicts

    @classmethod
    def of(cls, data: Dataset, timeline: Timeline) -> Entries:
        events = data.all_events()
        outcome = events.record * len(data.outcomes) + events.outcome
        return cls(events.circuit, outcome, timeline.bin, events.count, events.count)


class Instability(NamedTuple):
    p_value: float
    excess: float  # the largest χ² beyond its mean, among the tests that stand out; else 0


def instability(entries: Entries) -> Instability | None:
    """None if no circuit was run at two times."""
    series = _Series(entries)
    n_bins = int(entries.bin.max()) + 1
    widths = [2**power for power in range(n_bins.bit_length()) if 2**power < n_bins]
    tests = np.concatenate(
        [np.array([series.in_stretches(width) for width in widths]).reshape(-1, 2), series.spectrum()]
    )
    statistics, dofs = tests[tests[:, 1] > 0].T
    if not len(dofs):
        return None
    # Each kind of test gets half of the false alarms.
    n_tests = np.array([len(widths)] * len(widths) + [n_bins - 1] * (n_bins - 1))[tests[:, 1] > 0]
    p_values = np.minimum(1.0, 2 * n_tests * chi_squared_tail(dofs, statistics.clip(0)))
    return Instability(float(p_values.min()), float(((statistics - dofs) * (p_values < FALSE_ALARMS)).max()))


class _Series:
    """A *row* is one outcome of one circuit. Rows are sorted by circuit."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self.n_bins = int(entries.bin.max()) + 1
        n_outcomes = int(entries.outcome.max()) + 1
        keys, row = np.unique(entries.circuit * n_outcomes + entries.outcome, return_inverse=True)
        circuit, totals = keys // n_outcomes, np.bincount(row, entries.counts)
        commonest = np.zeros(circuit[-1] + 1, int)
        by_size = np.argsort(totals, kind="stable")
        commonest[circuit[by_size]] = by_size
        kept, merged = np.unique(
            np.where(totals < _FEWEST_COUNTS, commonest[circuit], np.arange(len(keys))), return_inverse=True
        )
        self.row, self.circuit = merged[row], circuit[kept]
        self.shots = np.bincount(entries.circuit, entries.counts).clip(1e-12)
        self.n_free = (np.bincount(self.circuit) - 1).clip(0)
        self.frequency = np.bincount(self.row, entries.counts).clip(1e-12) / self.shots[self.circuit]
        self.mean_residual = np.bincount(self.row, entries.residuals) / self.shots[self.circuit]
        # Given a circuit's totals, its shots are drawn without replacement.
        self.weight = (1 - 1 / self.shots[self.circuit]).clip(0) / self.frequency

    def in_stretches(self, width: int) -> tuple[float, float]:
        """χ² and its degrees of freedom, for stretches of `width` bins."""
        entries = self.entries
        stretch, n_stretches = entries.bin // width, -(-self.n_bins // width)
        shots = np.bincount(entries.circuit * n_stretches + stretch, entries.counts, len(self.shots) * n_stretches)
        shots = shots.reshape(-1, n_stretches)
        cells, cell = _distinct(self.row * n_stretches + stretch)
        row, stretch = np.divmod(cells, n_stretches)
        squares = np.bincount(cell, entries.residuals) ** 2 / shots[self.circuit[row], stretch].clip(1e-12)
        statistic = self.weight[row] @ squares - self.weight @ (self.shots[self.circuit] * self.mean_residual**2)
        return statistic, self.n_free @ ((shots > 0).sum(1) - 1).clip(0)

    def spectrum(self) -> np.ndarray:
        """(T − 1, 2): χ² and its degrees of freedom for each cosine, in the order of the bins."""
        entries, n_bins = self.entries, self.n_bins
        visits = np.bincount(entries.circuit * n_bins + entries.bin, entries.counts, len(self.shots) * n_bins)
        visits = visits.reshape(-1, n_bins)
        by_row = np.argsort(self.row, kind="stable")
        starts = np.arange(0, len(self.circuit), max(1, _CELLS // n_bins))
        bounds = np.searchsorted(self.row[by_row], [*starts, len(self.circuit)])
        tests = np.zeros((n_bins - 1, 2))
        for first, members in zip(starts, np.split(by_row, bounds[1:-1]), strict=True):
            rows = slice(first, self.row[members[-1]] + 1)
            circuits, own = np.unique(self.circuit[rows], return_inverse=True)
            cells = (self.row[members] - first) * n_bins + entries.bin[members]
            residuals = np.bincount(cells, entries.residuals[members], len(own) * n_bins).reshape(-1, n_bins)
            shots, sums = self.shots[circuits, None], _cosine_sums(visits[circuits])
            single, double = sums[:, 1:n_bins], sums[:, 2 : 2 * n_bins : 2]
            variances = ((shots + double) / 2 - single**2 / shots)[own]
            overlaps = _cosine_sums(residuals)[:, 1:n_bins] - self.mean_residual[rows, None] * single[own]
            is_seen = variances > 1e-9 * shots[own]
            tests[:, 0] += self.weight[rows] @ (is_seen * overlaps**2 / variances.clip(1e-300))
            tests[:, 1] += (1 - self.frequency[rows]) @ is_seen
        return tests.round(6)


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, without sorting if the keys are dense."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[keys]


def _cosine_sums(series: np.ndarray) -> np.ndarray:
    """Σ_t x_t cos(πw(t + ½)/T) for w from 0 to 2T − 1, of shape (..., 2T)."""
    n_bins = series.shape[-1]
    half = (np.fft.rfft(series, 2 * n_bins) * np.exp(-0.5j * np.pi * np.arange(n_bins + 1) / n_bins)).real
    return np.concatenate([half, -half[..., -2:0:-1]], -1)


@dataclass(frozen=True)
class StabilityTest:
    stable: bool
    p_value: float
    excess_deviance: float
    n_times: int


@dataclass(frozen=True, kw_only=True)
class Stability(Section):
    stability: StabilityTest | None = None

    @classmethod
    def of(cls, parts: Sequence[Entries]) -> Self:
        """From the data, or from several parts of them, which share the false alarms."""
        if not (found := list(filter(None, map(instability, parts)))):
            return cls()
        p_value, n_times = min(1.0, len(found) * min(found).p_value), max(int(each.bin.max()) + 1 for each in parts)
        return cls(stability=StabilityTest(p_value >= FALSE_ALARMS, p_value, min(found).excess, n_times))

    def to_json(self) -> dict[str, Any]:
        return plain(self) if self.stability else {}

    @classmethod
    def from_json(cls, summary: Any) -> Self:
        return cls(stability=summary.get("stability") and typed(StabilityTest, summary["stability"]))

    def judged(self, test: FitTest) -> FitTest:
        """The verdict on the counts summed over time, with this one added."""
        if self.stability is None:
            return test
        p_value, n_times = self.stability.p_value, self.stability.n_times
        if self.stability.stable:
            return replace(test, verdict_text=f"{test.verdict_text} No change shows over {n_times} times.")
        chance = f"p = {p_value:.1g}" if p_value > 1e-15 else "p < 1e-15"
        return unstable(test, f"the counts change over the {n_times} times ({chance})")


def unstable(test: FitTest, evidence: str) -> FitTest:
    summed = test.verdict_text[0].lower() + test.verdict_text[1:].replace(": ", ", ", 1)
    text = f"Unstable device: {evidence}, so every figure is an average over time. Summed over time: {summed}"
    return replace(test, verdict="poor", verdict_text=text)
