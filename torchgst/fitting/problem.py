"""The data of a fit, and the order in which its circuits join."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.loss.chunks import predict
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset
from torchgst.model.factors import Factors, Movable

# An error of ε per gate puts a circuit of length 1/ε in the wrong basin. Sixteen is safe up to 60 mrad, and
# circuits of one length pin ε well enough for four times that length, given a few hundred shots.
_FIRST_LENGTH = 16
_LENGTH_FACTOR = 4
# Circuits at most this much longer than a stage's limit do not need a stage of their own.
_STRETCH = 1.5


class Problem(NamedTuple):
    circuits: Circuits
    counts: Tensor  # (S or 1, N, m), on the device
    movable: Movable

    @classmethod
    def of(cls, data: Dataset, movable: Movable, device: torch.device) -> Problem:
        return cls(data.circuits, data.counts[None].to(device), movable)

    def select(self, indices: np.ndarray) -> Problem:
        if len(indices) == len(self.circuits):
            return self
        rows = torch.from_numpy(indices).to(self.counts.device)
        return Problem(self.circuits.select(indices), self.counts.index_select(1, rows), self.movable)

    def up_to_length(self, length: float) -> Problem:
        return self.select(np.flatnonzero(self.circuits.lengths <= length))

    def shortest(self, dim: int) -> Problem:
        """The circuits of the first stage."""
        return self.up_to_length(length_cutoffs(self.circuits, dim)[0])

    @property
    def shots(self) -> Tensor:
        """Of shape (S or 1, N, 1)."""
        return self.counts.sum(-1, keepdim=True)

    @property
    def frequencies(self) -> Tensor:
        return self.counts / self.shots

    def shot_noise_limit(self, n_parameters: int = 0) -> float:
        """The deviance that lies three standard deviations above χ², once `n_parameters` are fitted."""
        n_seen = int((self.counts.sum((0, 1)) > 0).sum())
        dof = max(1, len(self.circuits) * (n_seen - 1) - n_parameters)
        return dof + 3 * math.sqrt(2 * dof)

    def unexplained(self, models: Factors, memory: int) -> Tensor:
        """Each of S models' squared error beyond shot noise, relative to that of predicting the mean frequencies."""
        shots, frequencies = self.shots, self.frequencies
        shot_noise = (frequencies * (1 - frequencies)).sum()
        error = (shots * (predict(self.circuits, models, memory) - frequencies).square()).sum((1, 2))
        mean_frequencies = self.counts.sum(1, keepdim=True) / shots.sum()
        trivial_error = (shots * (frequencies - mean_frequencies).square()).sum()
        # Data that are all noise have no structure; the floor keeps the ratio finite.
        structure = (trivial_error - shot_noise).clamp_min(0.1 * shot_noise + 1e-9)
        return (error - shot_noise) / structure


def length_cutoffs(circuits: Circuits, dim: int) -> list[int]:
    """Growing limits on the length, the last of which admits every circuit.

    Each stage must pin the gates down before longer circuits join, so the first takes at least a quarter of the
    circuits, or ten for each dimension of the operator space.
    """
    lengths = np.sort(circuits.lengths)
    enough = min(len(lengths) // 4, 10 * dim**2)
    return growing_cutoffs(lengths, max(_FIRST_LENGTH, int(lengths[enough])), _LENGTH_FACTOR)


def growing_cutoffs(sorted_lengths: np.ndarray, first: int, factor: float) -> list[int]:
    """The longest circuit within `first`, `factor` times that, and so on, up to the longest of all."""
    longest = int(sorted_lengths[-1])
    cutoffs = {longest}
    limit: float = first
    while _STRETCH * limit < longest:
        cutoffs.add(int(sorted_lengths[sorted_lengths <= limit][-1]))
        limit *= factor
    return sorted(cutoffs)
