"""What the engine needs to know about a kind of model. Each kind implements it in its own folder of `models`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchgst.data.dataset import Dataset
from torchgst.fitting.likelihood import Likelihood
from torchgst.fitting.objective import Stage, StageObjective
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.records import Iterate, Point
from torchgst.fitting.runtime.session import Session

Counts = TypeVar("Counts", bound=Likelihood)


class Padding(Enum):
    """How much noise a start is given, because a Kraus operator at exactly zero could never grow."""

    COLD = auto()  # for a target: about the error of a mediocre gate
    WARM = auto()  # for an earlier estimate: less than it is likely to have already
    SAFE = auto()  # for a start that meets all circuits at once: too little to cost the longest its contrast


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The input of a fit, checked. `target` and `start` are torch modules with exactly the gates of `data`."""

    data: Dataset
    options: FitOptions
    model: Model
    target: Any
    start: Any  # None asks for a search
    padding: Padding
    notes: tuple[str, ...] = ()  # assumptions that the user should know of


class SearchOutcome(NamedTuple):
    solved: bool
    rounds: int
    reason: str


class Start(NamedTuple):
    model: Model  # the one to go on with, since finding a start may settle some of its constants
    point: Any  # a batch of one
    padding: Padding
    search: SearchOutcome | None = None


class Model(ABC, Generic[Point, Counts]):
    """Maps points to channels. Points are batches; where one model is meant, of one."""

    template: Any
    """A torch module with this model's names and fixed parts."""

    @property
    def batch_key(self) -> Hashable | None:
        """Equal for models whose `objective` can take each other's points."""
        return None

    @property
    @abstractmethod
    def full_rank(self) -> int:
        """The highest Kraus rank."""

    @abstractmethod
    def point_of(self, module: Any, device: torch.device) -> Point:
        """In double precision."""

    @abstractmethod
    def module(self, point: Point) -> Any:
        """Undo `point_of`."""

    @abstractmethod
    def channels(self, points: Point) -> Tensor:
        """All numbers (S, T) of the transfer matrices, states, effects and angles. Figures are functions of them."""

    @abstractmethod
    def padded(self, point: Point, rank: int, padding: Padding, likelihood: Counts, generator: Generator) -> Point:
        """At another Kraus rank, slightly inside the boundary of positivity, and with its fixed parts intact."""

    @abstractmethod
    def n_parameters(self, point: Point) -> int:
        """The real dimension of the free parts, before the gauge is removed."""

    @abstractmethod
    def likelihood(self, data: Sequence[Dataset], device: torch.device) -> Counts:
        """Of up to `batch_size` data sets on the same circuits."""

    @abstractmethod
    def objective(self, session: Session, likelihood: Counts, start: Point, stage: Stage) -> StageObjective[Point]:
        """The loss of a stage, with the optimizer's parameters at `start`."""

    @abstractmethod
    def final_stage(self, session: Session) -> Stage:
        """The one whose optimum is the estimate."""

    @abstractmethod
    def start(self, session: Session, setup: Setup, likelihood: Counts) -> Start:
        """A point in the right basin."""

    @abstractmethod
    def refine(self, session: Session, likelihood: Counts, start: Point) -> Iterate[Point]:
        """From a start to the optimum, by `minimise` on ever longer circuits."""

    @abstractmethod
    def deviance(self, session: Session, likelihood: Counts, point: Point) -> float:
        """2 Σ k log(y/p)."""

    def deviances(self, session: Session, likelihood: Counts, solutions: Sequence[Iterate[Point]]) -> list[float]:
        """Under one and the same approximation of the likelihood, so that they can be compared."""
        return [float(solution.deviance) for solution in solutions]

    def channels_of(self, module: Any) -> Tensor:
        """Of the target or the start, on the host."""
        return self.channels(self.point_of(module, torch.device("cpu")))

    def batch_size(self, session: Session, likelihood: Counts, point: Point) -> int:
        """How many data sets like this one a process should fit at once."""
        return 1

    def screened(self, session: Session, setup: Setup, likelihood: Counts) -> tuple[Self, list[str]]:
        """After a look at the data before any step: the model to go on with, and warnings."""
        return self, []

    def second_look(
        self, session: Session, likelihood: Counts, solution: Iterate[Point], start: Start
    ) -> Iterate[Point]:
        """`solution`, or a better one if it was stuck in a local minimum."""
        return solution

    def shrink(
        self, session: Session, likelihood: Counts, solution: Iterate[Point]
    ) -> tuple[Iterate[Point], tuple[float, ...] | None]:
        """The solution under the prior on the noise that predicts best, and that prior's widths."""
        return solution, None
