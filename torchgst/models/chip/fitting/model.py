"""A chip as a `Model`. Its first stages take only the short circuits, under a firm prior at the first guess."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.data.dataset import Dataset
from torchgst.fitting.likelihood import growing_cutoffs
from torchgst.fitting.losses import Deviance
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Model, Padding, Setup, Start
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate, Point
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.clusters.likelihood import ClusterLikelihood
from torchgst.models.chip.clusters.schedule import is_one_cluster, strongest_first
from torchgst.models.chip.fitting.objective import FIRM, ChipPrior
from torchgst.models.chip.fitting.screening import Screening
from torchgst.models.chip.fitting.sharing import Sharing, n_free_entries
from torchgst.models.chip.fitting.stage import ChipStage
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.chip.parts import Channels, Points

# The record under which a checkpoint of version 2 hands over its latest estimate.
EARLIER_ESTIMATE = "earlier estimate"
# The weight of the noise in a start's gates and SPAM: those of a mediocre chip, or far below an earlier estimate's.
_PADDINGS = {Padding.COLD: (3e-3, 2e-2), Padding.WARM: (1e-5, 1e-5), Padding.SAFE: (1e-5, 1e-5)}
# Circuits of four layers are in phase even if a gate is off by half a radian.
_FIRST_LENGTH, _LENGTH_FACTOR = 4, 4
# Repeated gates add up their errors, and only a few circuits show each. These then stay within a quarter of a radian.
_TIMED_LENGTH_FACTOR = 2.5
# A warm-up only has to reach the basin, which it has done once a step no longer removes a tenth of the deviance.
_WARM_UP = Stage("likelihood", Deviance, tolerance=0.0, relative_tolerance=0.1)
# The error bars take one more step, so the tolerance need not be as fine as a dense fit's.
FINAL = Stage("likelihood", Deviance, tolerance=4e-3, confirm=True)
# Per parameter, for free gates. Their last steps only turn each gate's weakest noise to follow the counts. On ten
# simulated chips, going from 8e-3 to 4e-3 lowered the deviance by about 0.01 per parameter at most.
_FREE_TOLERANCE = 7e-3


@dataclass(frozen=True)
class ClusterModel(Model[Point, ClusterLikelihood]):
    """What all models of a chip share. `target` has unitary gates, and `held` the values of the parts that
    `template` names as fixed."""

    template: LocalGateSet
    target: LocalGateSet
    held: LocalGateSet
    first_guess: Points | None = None
    """Where a fit from the target starts, once the data have been screened."""
    is_shared: bool = False
    """Whether gates of one name have the same noise, and all readouts and all states too."""

    warm_up: ClassVar[Stage] = _WARM_UP

    @abstractmethod
    def chip_channels(self, point: Point) -> Channels: ...

    @abstractmethod
    def firm_prior(self, start: Point) -> Any:
        """For the stages before the last."""

    def cutoffs(self, likelihood: ClusterLikelihood) -> list[int]:
        """The longest circuit of each warm-up. The first admits an eighth of the circuits."""
        lengths = np.sort(likelihood.lengths)
        first = max(_FIRST_LENGTH, int(lengths[len(lengths) // 8]))
        is_timed = self.template.chip.timing is not None
        cutoffs = growing_cutoffs(lengths, first, _TIMED_LENGTH_FACTOR if is_timed else _LENGTH_FACTOR)
        # A warm-up on all circuits costs as much as the final stage. It pays where its ZZ must decide on clusters.
        if is_timed or is_one_cluster(self.template.chip):
            return cutoffs[:-1] or cutoffs
        return cutoffs

    def target_channels(self, device: torch.device) -> Channels:
        return self.target.double_points().map(lambda part: part.to(device)).channels()

    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> ClusterLikelihood:
        (only,) = data
        return ClusterLikelihood.of(self.template.chip, only, device)

    def screened(self, session: Session, setup: Setup, likelihood: ClusterLikelihood) -> tuple[Self, list[str]]:
        if setup.padding is not Padding.COLD or session.kept(EARLIER_ESTIMATE):
            return self, []
        longest = self.cutoffs(likelihood)[0]
        screening = Screening(self.template.chip, likelihood.marginals, longest, session.device, session.memory)
        target = self.target.double_points().map(lambda part: part.to(session.device))
        first_guess, notes = screening.screened(target)
        first_guess = first_guess.where(self.template.free_entries(session.device), target)
        return replace(self, first_guess=first_guess.map(session.group.broadcast)), notes

    def refine(self, session: Session, likelihood: ClusterLikelihood, start: Point) -> Iterate[Point]:
        # Steps are dear, so each stage begins with the damping that the one before has found.
        damping = None
        if self.first_guess is not None:
            stage = self.warm_up._replace(prior=self.firm_prior(start))
            for cutoff in self.cutoffs(likelihood):
                shorter = likelihood.up_to_length(cutoff)
                solution = minimise(session, f"length {cutoff}", self, shorter, start, stage, damping)
                start, damping = solution.point, solution.relative_damping
        return minimise(session, "final", self, likelihood, start, self.final_stage(session), damping)

    def deviance(self, session: Session, likelihood: ClusterLikelihood, point: Point) -> float:
        return self._deviance(session, likelihood, point, self._merged(point))

    def deviances(
        self, session: Session, likelihood: ClusterLikelihood, solutions: Sequence[Iterate[Point]]
    ) -> list[float]:
        """Larger clusters have more frequencies, and so more deviance. All get those of the last solution."""
        merged = self._merged(solutions[-1].point)
        return [self._deviance(session, likelihood, solution.point, merged) for solution in solutions]

    def _merged(self, point: Point) -> list[int]:
        return strongest_first(self.template.chip, self.chip_channels(point).zz.tolist())

    def _deviance(self, session: Session, likelihood: ClusterLikelihood, point: Point, merged: list[int]) -> float:
        loss, channels = likelihood.loss(session, session.group, merged), self.chip_channels(point)
        loss.hold_fields(channels)
        return float(loss.value(channels))


@dataclass(frozen=True)
class ChipModel(ClusterModel[Points]):
    full_rank = 16

    def chip_channels(self, point: Points) -> Channels:
        return point.take(0).channels()

    def sharing(self, device: torch.device) -> Sharing | None:
        if not self.is_shared:
            return None
        return Sharing.of(self.template.chip, self.target_channels(device), self.template.free_entries(device))

    def firm_prior(self, start: Points) -> ChipPrior:
        assert self.first_guess is not None
        return ChipPrior(self.first_guess.channels(), FIRM, self.sharing(start.zz.device))

    def point_of(self, module: LocalGateSet, device: torch.device) -> Points:
        return module.double_points().map(lambda part: part.to(device)).take(None)

    def module(self, point: Points) -> LocalGateSet:
        return self.template.with_points(point.take(0))

    def channels(self, points: Points) -> Tensor:
        return torch.stack([points.take(index).channels().flat() for index in range(len(points.zz))])

    def padded(
        self, point: Points, rank: int, padding: Padding, likelihood: ClusterLikelihood, generator: Generator
    ) -> Points:
        padded, device = point.take(0).resized(rank, _PADDINGS[padding], generator), point.zz.device
        if self.template.fixed or len(self.template.chip.instruments):
            held = self.point_of(self.held, device).take(0).resized(rank)
            padded = padded.where(self.template.free_entries(device), held)
        sharing = self.sharing(device)
        return (padded if sharing is None else sharing.copied(padded)).take(None)

    def n_parameters(self, point: Points) -> int:
        device = point.zz.device
        return point.take(0).n_parameters(n_free_entries(self.template.free_entries(device), self.sharing(device)))

    def objective(self, session: Session, likelihood: ClusterLikelihood, start: Points, stage: Stage) -> ChipStage:
        is_free, target = self.template.free_entries(session.device), self.target_channels(session.device)
        return ChipStage(session, likelihood, start, is_free, target, stage)

    def final_stage(self, session: Session) -> Stage:
        return FINAL._replace(
            tolerance=_FREE_TOLERANCE,
            prior=ChipPrior(self.target_channels(session.device), sharing=self.sharing(session.device)),
        )

    def start(self, session: Session, setup: Setup, likelihood: ClusterLikelihood) -> Start:
        if self.first_guess is not None:
            return Start(self, self.first_guess.take(None), Padding.COLD)
        earlier = session.kept(EARLIER_ESTIMATE)
        return Start(self, earlier.point if earlier else self.point_of(setup.start, session.device), Padding.WARM)
