"""One stage of a fit of tied parameters.

A rate r is the square of the optimizer's variable u, as a channel is that of its Kraus operators. So the Hessian is
the Gauss-Newton matrix plus the curvature of that map, |2 ∂f/∂r| for each rate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.chip.fitting.stage import STEERING_ROWS, ClusterStage
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.tied.system import TiedClusters, TiedLoss
from torchgst.models.chip.tied.tying import Tying

# A delay makes some parameters a million times stiffer than others, so each is scaled to this curvature. The damping
# bounds a step's length by about 1, which is then 1,000 standard errors: a radian in one circuit with such shots.
_COMMON_CURVATURE = 1e6


class TiedPoint(NamedTuple):
    variables: Tensor  # (S, P): the parameters, with the root of each rate


class TiedPrior(NamedTuple):
    """A Gaussian prior on the variables."""

    centre: Tensor  # (P,)
    strengths: Tensor  # (P,) 1/width²


def values_of(tying: Tying, variables: Tensor) -> Tensor:
    """The parameters (..., P)."""
    return torch.where(tying.is_rate, variables.square(), variables) * tying.is_used


class TiedStage(ClusterStage[TiedPoint]):
    def __init__(self, session: Session, likelihood: Any, tying: Tying, start: TiedPoint, stage: Stage) -> None:
        super().__init__(session, likelihood, tying.target, stage)
        self.tying = tying
        self._clusters: TiedClusters | None = None
        self.prior: TiedPrior = stage.prior
        self.parameters = [start.variables[0].clone().requires_grad_()]
        self.n_parameters = int(tying.is_used.sum())
        # With a diagonal of 1, no eigenvalue exceeds the size of the matrix.
        self.curvature_bound = start.variables.new_full((1,), _COMMON_CURVATURE * self.n_parameters)

        self.caution = tying.caution(likelihood, start.variables[0], stage.relative_tolerance > 0)

    def channels(self, point: TiedPoint) -> Channels:
        return self.tying.channels(values_of(self.tying, point.variables[0]))

    def freeze(self, anchor: TiedPoint) -> Tensor:
        channels = self.channels(anchor)
        loss = self.loss_at(channels)
        loss.hold_fields(channels)
        at_anchor = loss.curvature(channels, STEERING_ROWS)
        if self._clusters is None or self._clusters.loss is not loss:
            self._clusters = TiedClusters(self.tying, loss, at_anchor.matrices)
        self._clusters.matrices = at_anchor.matrices
        self.loss: TiedLoss = self._clusters
        return at_anchor.value[None]

    def is_stale(self, anchor: Iterate[TiedPoint], state: Iterate[TiedPoint]) -> bool:
        """Long circuits change their slopes with any step that matters."""
        return super().is_stale(anchor, state) or float(anchor.deviance - state.deviance) > self.n_parameters

    def penalty(self, variables: Tensor) -> Tensor:
        return self.prior.strengths @ (variables - self.prior.centre).square()

    def expand(self, points: Sequence[Tensor]) -> TiedExpansion:
        return TiedExpansion(self, points[0].detach())

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        trials = candidates[0]
        losses = [self.loss.value(values_of(self.tying, trial)) + self.penalty(trial) for trial in trials]
        return torch.stack(losses)[:, None]

    def point(self) -> TiedPoint:
        return TiedPoint(self.parameters[0].detach().clone()[None])

    def deviance(self, loss: Tensor) -> Tensor:
        return loss - self.penalty(self.parameters[0].detach())


class TiedExpansion:
    """Its vectors are the variables, in units of `scales`. The preconditioner is the exact inverse."""

    def __init__(self, stage: TiedStage, variables: Tensor) -> None:
        tying, prior = stage.tying, stage.prior
        values = values_of(tying, variables)
        value, by_values, self.system = stage.loss.expanded(values)
        slopes = torch.where(tying.is_rate, 2 * variables, 1)
        gradient = slopes * by_values + 2 * prior.strengths * (variables - prior.centre)
        diagonal = 2 * prior.strengths + 2 * by_values.abs() * tying.is_rate + stage.caution
        self.scales = (_COMMON_CURVATURE / (slopes.square() * self.system.rough_diagonal() + diagonal)).sqrt()
        self.slopes, self.diagonal = slopes * self.scales, diagonal * self.scales.square()

        self.value = (value + stage.penalty(variables))[None]
        self.gradient = (gradient * self.scales)[None]
        self.dimension = len(variables)
        self.agree = stage.group.agree

    def hessian_product(self, vector: Tensor) -> Tensor:
        return self.slopes * self.system.times((self.slopes * vector).mT).mT + self.diagonal * vector

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        factorisation = self.system.factorised(self.diagonal + damping, self.slopes)
        return lambda vector: factorisation.solve(vector.mT).mT

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        return [vectors[0] * self.scales]
