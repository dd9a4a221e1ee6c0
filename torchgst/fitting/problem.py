"""The data of a fit, and the order in which its circuits join."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.blend import BlendedCircuits
from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.loss.losses import circuit_deviances
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.extended.steps import Encoding
from torchgst.model.factors import Factors, Movable
from torchgst.model.gateset import GateSet, movable_parts

# An error of ε per gate puts a circuit of length 1/ε in the wrong basin. Sixteen is safe up to 60 mrad, and
# circuits of one length pin ε well enough for four times that length, given a few hundred shots.
_FIRST_LENGTH = 16
_LENGTH_FACTOR = 4
# Circuits at most this much longer than a stage's limit do not need a stage of their own.
_STRETCH = 1.5


class Records(NamedTuple):
    """For a problem whose R rows are the records that circuits with mid-circuit measurements gave."""

    circuit: np.ndarray  # (R,) which circuit each row belongs to
    shots: Tensor  # (1, R, 1) those of that circuit

    def scaled(self, factor: float) -> Records:
        return self._replace(shots=self.shots * factor)


class Problem(NamedTuple):
    circuits: Circuits
    counts: Tensor  # (S or 1, N, m), on the device
    movable: Movable
    records: Records | None = None

    @classmethod
    def of(cls, data: Dataset, movable: Movable, device: torch.device) -> Problem:
        return cls(data.circuits, data.counts[None].to(device), movable)

    @classmethod
    def for_model(cls, data: Dataset, model: GateSet, device: torch.device) -> Problem:
        """With circuits whose gates are the entries of `model.factors()`."""
        if not isinstance(model, ExtendedGateSet):
            return cls.of(data, movable_parts(model), device)
        roster = model.roster
        encoding = Encoding(roster, data.circuits)
        circuit, names, counts = data.all_events().by_record(len(data.outcomes))
        codes = encoding.with_records(circuit.tolist(), names)
        circuits = Circuits.from_codes(codes, roster.slots)
        if roster.families:
            scales = model.angle_scales.detach().double().cpu().numpy()
            circuits = BlendedCircuits(codes, encoding.steps, roster.generators(), scales)
        shots = data.counts.sum(1)[torch.from_numpy(circuit)].view(1, -1, 1).to(device)
        records = Records(circuit, shots) if roster.instruments else None
        return cls(circuits, torch.from_numpy(counts)[None].to(device), movable_parts(model), records)

    def select(self, indices: np.ndarray) -> Problem:
        if len(indices) == len(self.circuits):
            return self
        rows = torch.from_numpy(indices).to(self.counts.device)
        records = self.records and Records(self.records.circuit[indices], self.records.shots.index_select(1, rows))
        return Problem(self.circuits.select(indices), self.counts.index_select(1, rows), self.movable, records)

    def up_to_length(self, length: float) -> Problem:
        return self.select(np.flatnonzero(self.circuits.lengths <= length))

    def shortest(self, dim: int) -> Problem:
        """The circuits of the first stage."""
        return self.up_to_length(length_cutoffs(self.circuits, dim)[0])

    @property
    def shots(self) -> Tensor:
        """Of shape (S or 1, N, 1)."""
        return self.records.shots if self.records else self.counts.sum(-1, keepdim=True)

    @property
    def record_shots(self) -> Tensor | None:
        """`shots`, if they are not the sums of the rows."""
        return self.records.shots if self.records else None

    def deviances(self, probabilities: Tensor) -> Tensor:
        """Of each row, (S, N)."""
        return circuit_deviances(probabilities, self.counts, self.record_shots)

    @property
    def frequencies(self) -> Tensor:
        return self.counts / self.shots

    def shot_noise_limit(self, n_parameters: int = 0) -> float:
        """The deviance that lies three standard deviations above χ², once `n_parameters` are fitted."""
        n_seen = int((self.counts.sum((0, 1)) > 0).sum())
        n_circuits = len(np.unique(self.records.circuit)) if self.records else len(self.circuits)
        dof = max(1, len(self.circuits) * n_seen - n_circuits - n_parameters)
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
