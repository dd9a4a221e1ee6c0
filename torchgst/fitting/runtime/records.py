"""What a fit remembers between steps, and so all that a checkpoint holds.

A *point* is a named tuple of a model's parameters. Each tensor's first dimension counts the S models of a batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Point = TypeVar("Point", bound=tuple[Tensor, ...])

# The first small step may rest on an approximate Hessian, so a second one must confirm it.
SMALL_STEPS_TO_CONVERGE = 2
# Eight rejections take the damping from 1 past its upper limit, so a ninth step would be the same.
FAILED_STEPS_TO_STALL = 8


def map_point(function: Callable[..., Tensor], point: Point, *others: Point) -> Point:
    """Apply `function` to each tensor, together with the same tensor of each of `others`."""
    return type(point)(*map(function, point, *others))


@dataclass(frozen=True)
class Iterate(Generic[Point]):
    """S models, and how far their minimisation has come. Each number has the shape (S,)."""

    point: Point
    deviance: Tensor
    relative_damping: Tensor  # the optimizer's damping, over the norm of the gradient
    small_steps: Tensor  # in a row, that gained less than the tolerance
    failed_steps: Tensor  # in a row, that were rejected or not finite
    steps: Tensor

    @classmethod
    def at(cls, point: Point, deviance: Tensor | None = None) -> Iterate[Point]:
        """Before the first step."""
        zeros = torch.zeros(len(point[0]), dtype=torch.float64, device=point[0].device)
        return cls(point, zeros if deviance is None else deviance, zeros + 1, zeros, zeros, zeros)

    @property
    def converged(self) -> Tensor:
        return self.small_steps >= SMALL_STEPS_TO_CONVERGE

    @property
    def stalled(self) -> Tensor:
        """No step was accepted, although the gradient is not small."""
        return self.failed_steps >= FAILED_STEPS_TO_STALL

    def numbers(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if name != "point"}

    def combine(self, function: Callable[..., Tensor], *others: Iterate[Point]) -> Iterate[Point]:
        """Apply `function` to each tensor, together with the same tensor of each of `others`."""
        point = map_point(function, self.point, *(other.point for other in others))
        numbers = (iterate.numbers().values() for iterate in (self, *others))
        return Iterate(point, *map(function, *numbers))

    def take(self, index: Tensor) -> Iterate[Point]:
        return self.combine(lambda tensor: tensor.index_select(0, index))

    def unbatched(self) -> list[Iterate[Point]]:
        """Each model as a batch of one."""
        points = zip(*(tensor.split(1) for tensor in self.point), strict=True)
        numbers = zip(*(tensor.split(1) for tensor in self.numbers().values()), strict=True)
        return [Iterate(type(self.point)(*point), *own) for point, own in zip(points, numbers, strict=True)]

    def followed_by(self, *others: Iterate[Point]) -> Iterate[Point]:
        return self.combine(lambda *tensors: torch.cat(tensors), *others)


@dataclass
class Progress:
    """A resumed fit runs the same code, and skips the work recorded here. Keys are paths of nested stage names."""

    records: dict[str, Iterate] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)  # each step's stage and metrics
    seconds: float = 0.0
