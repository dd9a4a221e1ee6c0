"""What all `Model`s with tied parameters share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Generator, Tensor

from torchgst.fitting.model import Padding
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.fitting.model import FINAL, ClusterModel
from torchgst.models.chip.fitting.objective import FIRM, LOOSE
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import EFFECTS, SINGLE, Channels, Points
from torchgst.models.chip.tied.stage import TiedPoint, TiedPrior, TiedStage, values_of
from torchgst.models.chip.tied.tying import POOR_READOUT, Tying

OwnTying = TypeVar("OwnTying", bound=Tying)

# Far below any rate that can be resolved. At zero, its root could never grow.
_LEAST_RATE = 1e-7


@dataclass(frozen=True)
class TiedModel(ClusterModel[TiedPoint], Generic[OwnTying]):
    full_rank = 1  # there is no rank to choose
    _on_device: dict[torch.device, OwnTying] = field(default_factory=dict)

    @abstractmethod
    def _tying(self, target: Channels, held: Channels, is_free: Sequence[Tensor]) -> OwnTying: ...

    def tying(self, device: torch.device) -> OwnTying:
        if device not in self._on_device:
            held = self.held.double_points().channels().map(lambda part: part.to(device))
            self._on_device[device] = self._tying(
                self.target_channels(device), held, self.template.free_entries(device)
            )
        return self._on_device[device]

    def module(self, point: TiedPoint) -> LocalGateSet:
        return self.template.with_points(Points.of_channels(self.chip_channels(point)))

    def values(self, point: TiedPoint) -> Tensor:
        """The parameters (S, P)."""
        return values_of(self.tying(point.variables.device), point.variables)

    def point_at(self, values: Tensor) -> TiedPoint:
        return TiedPoint(torch.where(self.tying(values.device).is_rate, values.abs().sqrt(), values)[None])

    def chip_channels(self, point: TiedPoint) -> Channels:
        return self.tying(point.variables.device).channels(self.values(point)[0])

    def channels(self, points: TiedPoint) -> Tensor:
        """Followed by the parameters."""
        tying = self.tying(points.variables.device)
        return torch.stack([torch.cat([tying.channels(own).flat(), own]) for own in self.values(points)])

    def padded(
        self, point: TiedPoint, rank: int, padding: Padding, likelihood: ClusterLikelihood, generator: Generator
    ) -> TiedPoint:
        values = self.values(point)[0]
        return self.point_at(torch.where(self.tying(values.device).is_rate, values.clamp_min(_LEAST_RATE), values))

    def n_parameters(self, point: TiedPoint) -> int:
        return int(self.tying(point.variables.device).is_used.sum())

    def objective(self, session: Session, likelihood: ClusterLikelihood, start: TiedPoint, stage: Stage) -> TiedStage:
        return TiedStage(session, likelihood, self.tying(session.device), start, stage)

    def firm_prior(self, start: TiedPoint) -> TiedPrior:
        variables = start.variables[0]
        is_readout = self.tying(variables.device).is_readout
        return TiedPrior(variables, torch.full_like(variables, FIRM[SINGLE]).masked_fill(is_readout, FIRM[EFFECTS]))

    def final_stage(self, session: Session) -> Stage:
        tying = self.tying(session.device)
        zeros = tying.like.new_zeros(tying.size)
        # A readout error is its variable's square, so its prior is an exponential of that mean.
        strengths = (zeros + LOOSE[SINGLE]).masked_fill(tying.is_readout, 2 / POOR_READOUT)
        return FINAL._replace(prior=TiedPrior(zeros, strengths))
