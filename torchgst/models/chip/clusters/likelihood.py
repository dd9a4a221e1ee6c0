"""The likelihood of a chip: that of the marginal counts of its clusters."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchgst.data.dataset import Dataset
from torchgst.data.marginals import Marginals
from torchgst.fitting.likelihood import Likelihood
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.schedule import LARGEST_CLUSTER, Schedule
from torchgst.models.chip.layout import Chip

# Single precision is good for circuits up to this length, where its rounding is still far below the tolerance.
_LONGEST_IN_SINGLE = 200


@dataclass(frozen=True)
class ClusterLikelihood(Likelihood):
    """Of one data set, and of its circuits up to the depth `longest`."""

    schedule: Schedule
    marginals: Marginals
    device: torch.device
    longest: float = math.inf
    _latest_loss: dict[Hashable, ClusterLoss] = field(default_factory=dict)

    @classmethod
    def of(cls, chip: Chip, data: Dataset, device: torch.device) -> ClusterLikelihood:
        return cls(schedule_of(chip, data.circuits), Marginals.of_data(data), device)

    @property
    def chip(self) -> Chip:
        return self.schedule.chip

    @property
    def lengths(self) -> np.ndarray:
        return self.schedule.depths[self.schedule.depths <= self.longest]

    def up_to_length(self, length: float) -> ClusterLikelihood:
        if length >= self.lengths.max():
            return self
        return ClusterLikelihood(self.schedule, self.marginals, self.device, length)

    def curvature_bound(self) -> Tensor:
        """As for a whole register, but each layer of a cluster has a gate, drives and an edge for each qubit."""
        shots = self.marginals.shots
        operations = 3 * LARGEST_CLUSTER * (self.schedule.durations + 2.0)
        is_counted = self.schedule.depths <= self.longest
        bound = 8 * shots[is_counted] @ operations[is_counted] ** 2
        return torch.tensor([bound], dtype=torch.float64, device=self.device)

    def loss(self, session: Session, group: Group, merged: Sequence[int]) -> ClusterLoss:
        """As a function of the channels, with clusters joined across the edges `merged`."""
        key = tuple(merged), group, session.memory
        if key not in self._latest_loss:
            self._latest_loss.clear()
            lengths = self.schedule.lengths
            is_single = session.options.precision == "mixed" and lengths.max() <= _LONGEST_IN_SINGLE
            self._latest_loss[key] = ClusterLoss(
                self.schedule,
                self.marginals,
                self.schedule.partition(merged, by_need=True),
                self.schedule.depths <= self.longest,
                device=self.device,
                dtype=torch.float32 if is_single else torch.float64,
                memory=session.memory,
                group=group,
            )
        return self._latest_loss[key]
