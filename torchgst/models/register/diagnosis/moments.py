"""The data for a fit of drift: counts by time, which times are alike, and which circuits can be trusted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchgst.data.dataset import Dataset
from torchgst.data.timeline import Timeline
from torchgst.fitting.tree.likelihood import Records, TreeLikelihood
from torchgst.models.register.diagnosis.bench import Bench, Start
from torchgst.quantum.factors import Factors

# The deviance per shot of a circuit whose probabilities are off by about 0.3. No drift around the mean does that.
_GROSS = 0.4
# Shot noise gives a circuit less deviance than this, even among a million.
_BEYOND_CHANCE = 40.0
# Times are halved so often into groups. On more than one qubit each group costs about a step of a plain fit.
_HALVINGS = {True: 3, False: 1}
# If circuits were run at different times, no time can stand for another, but more groups than this cost too much.
_HALVINGS_OF_TIME = 4


class Moments(NamedTuple):
    times: np.ndarray  # (T,)
    likelihood: TreeLikelihood  # with counts (T, R, m)

    @classmethod
    def of(cls, data: Dataset, timeline: Timeline, pooled: TreeLikelihood) -> Moments:
        counts = torch.from_numpy(timeline.counts(data)).to(pooled.counts)
        circuit = pooled.circuit_of_rows
        index = torch.from_numpy(circuit).to(counts.device)
        shots = counts.new_zeros(len(counts), len(data)).index_add_(1, index, counts.sum(-1))[:, index, None]
        # A circuit that was not run at some time has no weight there, but its frequencies must be numbers.
        return cls(timeline.times, replace(pooled, counts=counts, records=Records(circuit, shots.clamp_min(1e-12))))


def alike(values: np.ndarray, likelihood: TreeLikelihood, dim: int) -> np.ndarray:
    """A group (T,) for each time, by halving the groups along each column of `values` (T, K) in turn."""
    n_halvings = _HALVINGS[dim == 2] if values.shape[1] else 0
    if float((likelihood.shots > 1e-6).double().mean()) < 0.5:
        values, n_halvings = np.arange(len(values))[:, None], _HALVINGS_OF_TIME
    groups = np.zeros(len(values), int)
    for halving in range(n_halvings):
        column = values[:, halving % values.shape[1]]
        medians = np.array([np.median(column[groups == group]) for group in range(groups.max() + 1)])
        groups = np.unique(2 * groups + (column > medians[groups]), return_inverse=True)[1]
    return groups if groups.max() + 1 < len(groups) else np.arange(len(groups))


def without_outliers(bench: Bench, start: Start) -> tuple[Factors, np.ndarray]:
    """Fixed gates for the circuits that some can come near, and which rows (R,) those are.

    A few circuits that were not run as they are written would otherwise bend every gate, and hide its drift.
    """
    likelihood, circuit = bench.likelihood, bench.likelihood.circuit_of_rows
    shots = likelihood.shots[0, :, 0].cpu().numpy()

    def is_near(factors: Factors) -> np.ndarray:
        deviances = np.bincount(circuit, likelihood.deviances(bench.probabilities(factors))[0].cpu().numpy())[circuit]
        return deviances < np.maximum(_GROSS * shots, _BEYOND_CHANCE)

    factors = start.factors
    if is_near(factors).all():
        return factors, is_near(factors)
    cutoffs = likelihood.length_cutoffs(factors.dim)
    for stage, cutoff in enumerate([cutoffs[0], *cutoffs]):
        rows = np.flatnonzero(is_near(factors) & (likelihood.circuits.lengths <= cutoff))
        if len(rows):
            name = f"{start.name} without outliers {stage}"
            factors = bench.refit_gates(name, likelihood.select(rows), bench.padded(factors), 0.03).point.take(0)
    if is_near(factors).mean() < 0.5:
        return start.factors, np.ones(len(circuit), bool)
    return factors, is_near(factors)
