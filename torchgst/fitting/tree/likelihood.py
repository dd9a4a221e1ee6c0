"""The likelihood of a whole register, whose circuits are contracted as one tree of shared prefixes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.blend import BlendedCircuits
from torchgst.data.circuits import Circuits
from torchgst.fitting.likelihood import Likelihood, growing_cutoffs
from torchgst.fitting.losses import Loss, circuit_deviances
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.tree.chunks import predict, predict_from
from torchgst.fitting.tree.transfer_loss import Prior, TransferLoss
from torchgst.lockstep import along_batch
from torchgst.quantum.factors import Factors, Transfer

# An error of ε per gate puts a circuit of length 1/ε in the wrong basin. Sixteen is safe up to 60 mrad, and
# circuits of one length pin ε well enough for four times that length, given a few hundred shots.
_FIRST_LENGTH = 16
_LENGTH_FACTOR = 4
# A sample with this many frequencies per entry gets most curvatures right to a factor of two, which steers well.
_FREQUENCIES_PER_ENTRY = 2
# On a small register that would be few circuits, and more cost next to nothing.
_FEWEST_CIRCUITS = 1000


class Records(NamedTuple):
    """For a likelihood whose R rows are the records that circuits with mid-circuit measurements gave."""

    circuit: np.ndarray  # (R,) which circuit each row belongs to
    shots: Tensor  # (1, R, 1) those of that circuit

    def scaled(self, factor: float) -> Records:
        return self._replace(shots=self.shots * factor)


@dataclass(frozen=True)
class TreeLikelihood(Likelihood):
    circuits: Circuits
    counts: Tensor  # (S or 1, N, m), on the device
    records: Records | None = None

    @property
    def lengths(self) -> np.ndarray:
        return self.circuits.lengths

    def select(self, indices: np.ndarray) -> TreeLikelihood:
        if len(indices) == len(self.circuits):
            return self
        rows = torch.from_numpy(indices).to(self.counts.device)
        records = self.records and Records(self.records.circuit[indices], self.records.shots.index_select(1, rows))
        return TreeLikelihood(self.circuits.select(indices), self.counts.index_select(1, rows), records)

    def to(self, dtype: torch.dtype) -> TreeLikelihood:
        records = self.records and self.records._replace(shots=self.records.shots.to(dtype))
        return TreeLikelihood(self.circuits, self.counts.to(dtype), records)

    def up_to_length(self, length: float) -> TreeLikelihood:
        return self.select(np.flatnonzero(self.lengths <= length))

    def sample_size(self, n_entries: int) -> int:
        """Circuits that stand for all, in a model whose transfer matrices have so many entries."""
        n_circuits, n_outcomes = self.counts.shape[1:]
        least = max(_FEWEST_CIRCUITS, _FREQUENCIES_PER_ENTRY * n_entries // max(1, n_outcomes - 1))
        # A larger sample costs in proportion to its size, and saves steps that each cost as much as all circuits.
        return min(n_circuits, round(math.sqrt(least * n_circuits)))

    def thinned(self, n_entries: int) -> TreeLikelihood:
        """Such a sample, with the same mix of lengths."""
        shuffled = np.random.default_rng(0).permutation(len(self.circuits))
        by_length = shuffled[np.argsort(self.lengths[shuffled], kind="stable")]
        return self.select(by_length[np.linspace(0, len(shuffled) - 1, self.sample_size(n_entries)).astype(np.int64)])

    @property
    def batch_key(self) -> Hashable | None:
        # Each data set has records of its own, and each family its own scale.
        if self.records is not None or isinstance(self.circuits, BlendedCircuits):
            return None
        return self.circuits.batch_key, self.counts.shape, self.counts.dtype

    def joined(self, others: Sequence[TreeLikelihood]) -> TreeLikelihood:
        return replace(self, counts=torch.cat([each.counts for each in (self, *others)]))

    def of_models(self, models: Tensor) -> TreeLikelihood:
        if len(self.counts) == 1:
            return self
        return replace(self, counts=self.counts.index_select(0, models))

    def curvature_bound(self) -> Tensor:
        """Moving every isometry by ε moves the purified state of a circuit of length l by at most (l + 2)ε, so its
        Fisher information is at most 4(l + 2)² per shot. The deviance has twice that curvature, and least squares
        at most m/2 times more.
        """
        lengths = torch.from_numpy(self.lengths).to(self.counts)
        n_outcomes = self.counts.shape[-1]
        return 4 * n_outcomes * self.shots[..., 0] @ (lengths + 2).square()

    def length_cutoffs(self, dim: int) -> list[int]:
        """Growing limits on the length, the last of which admits every circuit.

        Each stage must pin the gates down before longer circuits join, so the first takes at least a quarter of the
        circuits, or ten for each dimension of the operator space.
        """
        lengths = np.sort(self.lengths)
        enough = min(len(lengths) // 4, 10 * dim**2)
        return growing_cutoffs(lengths, max(_FIRST_LENGTH, int(lengths[enough])), _LENGTH_FACTOR)

    def shortest(self, dim: int) -> TreeLikelihood:
        """The circuits of the first stage."""
        return self.up_to_length(self.length_cutoffs(dim)[0])

    def loss(
        self,
        kind: type[Loss],
        dim: int,
        memory: int,
        group: Group = ALONE,
        prior: Prior | None = None,
        n_models: int = 1,
    ) -> TransferLoss:
        """As a function of transfer matrices."""
        return TransferLoss(
            self.circuits,
            self.counts,
            kind,
            dim=dim,
            n_models=n_models,
            memory=memory,
            group=group,
            prior=prior,
            shots=self.record_shots,
        )

    def derivatives(
        self, kind: type[Loss], at: Transfer, memory: int, group: Group, precision: torch.dtype | None = None
    ) -> list[Tensor]:
        """The loss's gradient (S, T) by the entries of S gate sets. With a `precision`, also its Gauss-Newton matrix
        (S, T, T). Data sets on the same circuits share the pass."""
        return _derivatives(self.counts, at, self._shared, kind, memory, group, precision)

    def predicted(self, transfer: Transfer, memory: int, group: Group = ALONE) -> Tensor:
        """The probabilities (S, N, m), in a pass that is shared likewise."""
        return _predicted(transfer, self._shared, memory, group)

    @property
    def _shared(self) -> _SharedCircuits:
        return _SharedCircuits(self.circuits, self.record_shots, self.batch_key or id(self))

    @property
    def shots(self) -> Tensor:
        """Of shape (S or 1, N, 1)."""
        return self.records.shots if self.records else self.counts.sum(-1, keepdim=True)

    @property
    def record_shots(self) -> Tensor | None:
        """`shots`, if they are not the sums of the rows."""
        return self.records.shots if self.records else None

    @property
    def circuit_of_rows(self) -> np.ndarray:
        return self.records.circuit if self.records else np.arange(len(self.circuits))

    def deviances(self, probabilities: Tensor) -> Tensor:
        """Of each row, (S, N)."""
        return circuit_deviances(probabilities, self.counts, self.record_shots)

    @property
    def frequencies(self) -> Tensor:
        return self.counts / self.shots

    def shot_noise_limit(self, n_parameters: int = 0) -> float:
        """The deviance that lies three standard deviations above χ², once `n_parameters` are fitted."""
        n_seen = int((self.counts.sum((0, 1)) > 0).sum())
        n_circuits = len(np.unique(self.circuit_of_rows))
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


class _SharedCircuits(NamedTuple):
    circuits: Circuits
    record_shots: Tensor | None
    batch_key: Hashable


@along_batch(0)
def _predicted(transfer: Transfer, shared: _SharedCircuits, memory: int, group: Group) -> Tensor:
    return predict_from(shared.circuits, transfer, memory, group)


@along_batch(0, 1)
def _derivatives(
    counts: Tensor,
    at: Transfer,
    shared: _SharedCircuits,
    kind: type[Loss],
    memory: int,
    group: Group,
    precision: torch.dtype | None,
) -> list[Tensor]:
    loss = TransferLoss(
        shared.circuits,
        counts,
        kind,
        dim=at.dim,
        n_models=len(counts),
        memory=memory,
        group=group,
        shots=shared.record_shots,
    )
    expansion = loss.expanded(at, precision or counts.dtype)
    gradient = expansion.gradient.flat()
    return [gradient] if precision is None else [gradient, expansion.curvature_by_entry()]
