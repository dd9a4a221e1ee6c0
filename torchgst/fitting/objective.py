"""What the minimisation loop needs to know about one stage of a fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Literal, NamedTuple

from torch import Tensor

from torchgst.fitting.losses import Loss
from torchgst.fitting.runtime.records import Iterate, Point


class Stage(NamedTuple):
    """What one run of Newton steps minimises, and when it stops."""

    name: str
    """As callbacks see it."""
    loss: type[Loss]
    tolerance: float = 1e-3
    """The gain per parameter below which a step is small, unless the options give a tolerance.
    Shot noise moves the deviance by 1 per parameter."""
    relative_tolerance: float = 0.0
    """A warm-up may stop while each step still gains this share of the loss."""
    confirm: bool = False
    """Whether a small step that rests on an approximate Hessian must be followed by one that does not."""
    shared: bool = True
    """Whether all processes work on these models together."""
    prior: Any = None
    """A penalty, of the type that the model's objective takes."""
    max_steps: int | None = None
    """By default that of the options."""


class NewtonSettings(NamedTuple):
    """Keywords of `SaddleFreeNewton`."""

    solver: Literal["auto", "dense", "krylov"]
    krylov_size: int = 40
    thrifty: bool = False


class StageObjective(ABC, Generic[Point]):
    """An `Objective` of the optimizer, for S models on one likelihood.

    It may *freeze* a Gauss-Newton matrix at an earlier point, the anchor. The matrix must depend on the anchor
    alone, so that a resumed fit takes the same steps.
    """

    parameters: list[Tensor]
    """What the optimizer moves."""
    n_parameters: int
    """Of one model."""
    curvature_bound: Tensor
    """(S or 1,), as `Likelihood.curvature_bound`."""
    freezes_curvature = False

    @abstractmethod
    def expand(self, points: Sequence[Tensor]) -> Any:
        """The `LocalModel` around the optimizer's parameters."""

    @abstractmethod
    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        """The loss (K, S) at K candidates."""

    @abstractmethod
    def point(self) -> Point:
        """A copy of the models at `parameters`."""

    @abstractmethod
    def prepare_step(self, state: Iterate[Point]) -> NewtonSettings:
        """Choose how thorough the next step is."""

    def deviance(self, loss: Tensor) -> Tensor:
        """(S,) at `parameters`, where the objective has the value `loss`."""
        return loss

    def tolerance(self, usual: float, loss: Tensor) -> Tensor | float:
        """The gain below which a step that ends at `loss` is small."""
        return usual

    def freeze(self, anchor: Point) -> Tensor:
        """Build the matrix, and return the deviance (S,) at the anchor."""
        raise NotImplementedError

    def is_stale(self, anchor: Iterate[Point], state: Iterate[Point]) -> bool:
        """Whether the models have moved too far for the anchor's matrix to steer them."""
        raise NotImplementedError

    def is_conclusive(self, anchor: Iterate[Point] | None, state: Iterate[Point]) -> bool:
        """Whether the step that led to `state`, if it was small, needs no second one to confirm it."""
        return False

    def watched(self, point: Point) -> tuple[dict[str, Tensor], Any]:
        """For the callbacks of one model: further metrics, and `Step.factors`."""
        return {}, None
