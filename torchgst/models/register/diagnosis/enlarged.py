"""A gate set with a few more numbers, for the minimisation loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.objective import NewtonSettings, Stage, StageObjective
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.models.register.diagnosis.objective import EnlargedExpansion, EnlargedObjective
from torchgst.quantum.factors import Factors

# Well below the deviance of 1 that a useless parameter gains.
_SMALL_GAIN = 0.3


class EnlargedPoint(NamedTuple):
    kraus: Tensor
    povm: Tensor
    state: Tensor
    coefficients: Tensor  # (1, A)

    @property
    def factors(self) -> Factors:
        return Factors(self.kraus, self.povm, self.state)


class EnlargedModel(NamedTuple):
    """A step is small if it gains less than `share` of all that was gained since `origin`."""

    enlarged: EnlargedObjective
    origin: EnlargedPoint
    share: float

    def objective(self, session: Session, likelihood: Any, start: EnlargedPoint, stage: Stage) -> _EnlargedStage:
        return _EnlargedStage(self, start)

    def parameters_at(self, point: EnlargedPoint) -> list[Tensor]:
        stiefel_points = self.enlarged.parametrisation.parameters(point.factors)
        return [*stiefel_points, point.coefficients.clone().requires_grad_()]


class _EnlargedStage(StageObjective[EnlargedPoint]):
    def __init__(self, model: EnlargedModel, start: EnlargedPoint) -> None:
        self.model = model
        self.enlarged = model.enlarged
        self.parameters = model.parameters_at(start)
        self.n_parameters = self.enlarged.parametrisation.dimension + start.coefficients.shape[1]
        self.first_loss = self.values([each.detach()[None] for each in model.parameters_at(model.origin)])[0]
        # A rate near zero can have any curvature.
        self.curvature_bound = torch.full_like(self.first_loss, torch.inf)

    def expand(self, points: Sequence[Tensor]) -> EnlargedExpansion:
        return self.enlarged.expand(points)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return self.enlarged.values(candidates)

    def point(self) -> EnlargedPoint:
        *stiefel_points, coefficients = (parameter.detach().clone() for parameter in self.parameters)
        return EnlargedPoint(*self.enlarged.parametrisation.factors(stiefel_points), coefficients)

    def prepare_step(self, state: Iterate[EnlargedPoint]) -> NewtonSettings:
        # Under the exact preconditioner, two Lanczos vectors give the step for another damping too.
        return NewtonSettings("krylov", krylov_size=2, thrifty=True)

    def tolerance(self, usual: float, loss: Tensor) -> Tensor:
        return (self.model.share * (self.first_loss - loss)).clamp_min(_SMALL_GAIN)
