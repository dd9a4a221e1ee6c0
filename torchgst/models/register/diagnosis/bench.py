"""What the larger models share: how they are refitted, and how their gain in deviance is judged.

A model with k more parameters, chosen from n that were tried, has the p-value n · P(χ²_k > gain). If it still fits
poorly, any parameter would gain more than 1, so the gain is measured against the misfit that is left (an F test).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchgst.fitting.losses import Deviance
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry import seeded
from torchgst.models.register.diagnosis.enlarged import EnlargedModel, EnlargedPoint
from torchgst.models.register.diagnosis.objective import EnlargedObjective
from torchgst.models.register.errors.count import count_parameters, faintly_padded
from torchgst.models.register.model import KrausModel
from torchgst.quantum.factors import Factors

STAGE = "diagnosis"
# For each of the four larger models, so that a right estimate is accused in about 1 of 100 experiments.
FALSE_ALARMS = 0.0025
# A refit may end once a step gains less than this share of all that it has gained.
_SMALL_SHARE = 3e-4
_MOST_STEPS = 30


class Null(NamedTuple):
    """The deviance that the estimate would have if it were right."""

    mean: float
    spread: float
    poor_from: float  # N-sigma

    def after(self, n_parameters: float) -> Null:
        mean = max(1.0, self.mean - n_parameters)
        return self._replace(mean=mean, spread=self.spread * math.sqrt(mean / self.mean))

    def n_sigma(self, deviance: float) -> float:
        return (deviance - self.mean) / self.spread

    def excess(self, deviance: float) -> float:
        """What lies above the mean; 0 if shot noise could have done that."""
        return deviance - self.mean if self.n_sigma(deviance) > self.poor_from else 0.0

    def chance(self, gain: float, n_parameters: float, left: float, n_tried: float = 1.0) -> float:
        """The p-value of a model that has the deviance `left`. This null must not count its parameters yet."""
        gain, null = max(0.0, gain), self.after(n_parameters)
        if null.excess(left):
            tail = special.fdtrc(n_parameters, null.mean, gain / n_parameters / (left / null.mean))
        else:
            tail = special.chdtrc(n_parameters, gain)
        return min(1.0, n_tried * float(tail))


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One larger model. Unless it was promising enough for a refit, its gain is what the score test predicts."""

    gain: float
    n_parameters: float
    p_value: float
    deviance: float  # of the counts summed over time
    factors: Factors | None = None  # of the refit, without what was added
    found: Any = None

    @property
    def stands_out(self) -> bool:
        return self.factors is not None and self.p_value < FALSE_ALARMS


class Start(NamedTuple):
    """A single gate set, in the target's gauge, from which larger models set out."""

    factors: Factors
    deviance: float
    null: Null
    name: str  # for checkpoints


class Bench:
    """`model` names the gates of `likelihood`, whose counts are summed over time."""

    def __init__(self, session: Session, kraus_model: KrausModel, likelihood: TreeLikelihood) -> None:
        self.session = session
        self.kraus_model = kraus_model
        self.likelihood = likelihood
        self.model = kraus_model.template
        self.movable = kraus_model.movable

    def probabilities(self, factors: Factors) -> Tensor:
        """(1, N, m)."""
        return predict(self.likelihood.circuits, factors.take(None), self.session.memory)

    def deviance(self, factors: Factors) -> float:
        return float(self.likelihood.deviances(self.probabilities(factors)).sum())

    def padded(self, factors: Factors) -> Factors:
        return faintly_padded(factors, factors.ranks, self.movable)

    def refit_gates(
        self, name: str, likelihood: TreeLikelihood, start: Factors, tolerance: float = 1e-3
    ) -> Iterate[Factors]:
        stage = self.kraus_model.final_stage(self.session)._replace(name=STAGE, tolerance=tolerance)
        return minimise(self.session, name, self.kraus_model, likelihood, start, stage)

    def at_rank(self, start: Start, rank: int) -> Trial:
        """At the boundary of positivity, the gain follows χ² with as many parameters as the refit has set free."""
        likelihood, factors = self.likelihood, start.factors
        grown = self.kraus_model.padded(factors.take(None), rank, Padding.SAFE, likelihood, seeded(0, "padding"))
        refit = self.refit_gates(f"{start.name} rank {rank}", likelihood, grown)
        larger, deviance = refit.point.take(0), float(refit.deviance)
        before, after = (
            count_parameters(self.session, likelihood, self.movable, each, None) for each in (factors, larger)
        )
        n_parameters = max(1.0, after.absorbed_deviance - before.absorbed_deviance)
        gain = start.deviance - deviance
        p_value = start.null.chance(gain, n_parameters, deviance)
        return Trial(gain=gain, n_parameters=n_parameters, p_value=p_value, deviance=deviance, factors=larger)

    def refit(
        self, name: str, objective: EnlargedObjective, coefficients: Tensor, tolerance: float = _SMALL_SHARE
    ) -> Iterate[EnlargedPoint]:
        """From the objective's gate set and `coefficients` (A,). `name` must tell it from every other refit."""
        start = EnlargedPoint(*objective.parametrisation.template, coefficients[None])
        stage = Stage(STAGE, Deviance, shared=False, max_steps=_MOST_STEPS)
        return minimise(
            self.session, name, EnlargedModel(objective, start, tolerance), objective.likelihood, start, stage
        )


def points_of(objective: EnlargedObjective, coefficients: Tensor) -> list[Tensor]:
    """The objective's own gate set, with `coefficients` (A,)."""
    return [*map(torch.Tensor.detach, objective.parametrisation.parameters()), coefficients[None]]
