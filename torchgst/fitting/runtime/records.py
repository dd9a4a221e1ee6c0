"""Everything that a fit remembers between steps, and so everything that a checkpoint can hold.

Each record describes S models. `io.stored.checkpoints` gives the names under which the fields are stored, so
the names here are free to change.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, Self

import torch
from torch import Tensor

from torchgst.model.factors import Factors
from torchgst.model.local.parts import Points


@dataclass(frozen=True)
class Record:
    """Tensors and `Factors` whose first dimension is S."""

    def combine(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, together with the same tensor of each of `others`."""
        results: dict[str, Any] = {}
        for member in fields(self):
            values = [getattr(record, member.name) for record in (self, *others)]
            if isinstance(values[0], Factors):
                results[member.name] = Factors(*map(function, *values))
            else:
                results[member.name] = function(*values)
        return type(self)(**results)

    def take(self, index: Tensor) -> Self:
        return self.combine(lambda tensor: tensor.index_select(0, index))

    def followed_by(self, *others: Self) -> Self:
        return self.combine(lambda *tensors: torch.cat(tensors), *others)


class Ending(IntEnum):
    """Why the steps on a model stopped."""

    OUT_OF_STEPS = 0
    CONVERGED = 1
    STALLED = 2  # no step was accepted, although the gradient is not small


@dataclass(frozen=True)
class NewtonState(Record):
    factors: Factors
    deviance: Tensor
    relative_damping: Tensor  # the optimizer's damping, over the norm of the gradient
    small_steps: Tensor  # in a row, that gained less than the tolerance
    failed_steps: Tensor  # in a row, that were rejected or not finite
    steps: Tensor


@dataclass(frozen=True)
class Anchor(Record):
    """Where a stage last built its frozen Gauss-Newton matrix."""

    factors: Factors
    deviance: Tensor


@dataclass(frozen=True)
class AlternatingState(Record):
    """The loop of the paper's Algorithm 2."""

    factors: Factors
    deviance: Tensor
    loss: Tensor
    steps: Tensor
    done: Tensor


@dataclass(frozen=True)
class Solution(Record):
    factors: Factors
    deviance: Tensor
    ending: Tensor  # of `Ending`

    @property
    def converged(self) -> Tensor:
        return self.ending == Ending.CONVERGED


@dataclass(frozen=True)
class Candidates(Record):
    """The leaders of a search."""

    factors: Factors
    deviance: Tensor  # infinite for a start that was not worth polishing
    unexplained: Tensor  # the share of the data's structure that it misses, beyond shot noise
    round: Tensor  # in which it was found


@dataclass(frozen=True)
class Resamples(Record):
    """Gauge-fixed refits of a bootstrap."""

    factors: Factors
    converged: Tensor  # 1 or 0


@dataclass(frozen=True)
class Enlarged(Record):
    """A refit of one of the diagnosis's larger models."""

    factors: Factors
    deviance: Tensor
    coefficients: Tensor  # (S, A), what it adds to the gate set


@dataclass(frozen=True)
class LocalState(Record):
    """One local model, with no dimension for S, and how far its round of steps has come."""

    single: Tensor
    double: Tensor
    povms: Tensor
    states: Tensor
    zz: Tensor
    drives: Tensor
    deviance: Tensor
    relative_damping: Tensor
    steps: Tensor
    gained: Tensor
    rejections: Tensor  # in a row
    is_done: Tensor

    @property
    def points(self) -> Points:
        return Points(self.single, self.double, self.povms, self.states, self.zz, self.drives)


@dataclass(frozen=True)
class Number(Record):
    value: Tensor  # of shape ()


@dataclass
class Progress:
    """All that a checkpoint holds. A resumed fit runs the same code, and skips the work recorded here."""

    records: dict[str, Record] = field(default_factory=dict)  # by the path of nested stage names
    history: list[dict[str, Any]] = field(default_factory=list)  # each step's stage and metrics
    seconds: float = 0.0
