"""The map from flat parameters (P,) to a chip's `Channels`.

Each entry of the channels is a function of its *coordinates*, which are copies of some parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.fitting.curvature.base import GaussianPrior
from torchgst.models.chip.analysis.linear import IMPURITY, LOOSE_WIDTH
from torchgst.models.chip.fitting.system import Coordinates
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import EFFECTS, STATES, Channels

# If every circuit should end in 0, misreading a 1 only rescales all rates. This error of a poor readout bounds that.
POOR_READOUT = 0.1


class Tying(ABC):
    """Entries that are not `is_free` are those of `held`. A subclass ends its constructor with `_tie`."""

    def __init__(self, chip: Chip, target: Channels, held: Channels, is_free: Sequence[Tensor]) -> None:
        self.chip, self.target, self.held, self.is_free = chip, target, held, is_free
        self.like = target.states

    def _tie(self, sources: list[np.ndarray], is_used: np.ndarray, is_rate: np.ndarray) -> None:
        """`sources` has, for each part, the parameter (entries, width) behind each coordinate of each entry.

        Parameters that are not `is_used` (P,) are zero, and those that are `is_rate` cannot be negative.
        """
        device = self.like.device
        self.sources, self.size = sources, len(is_used)
        self.source_of_coordinate = on_device(np.concatenate([each.ravel() for each in sources]), device)
        self._sources_on_device = [on_device(each, device) for each in sources]
        self.is_used, self.is_rate = on_device(is_used, device), on_device(is_rate, device)

    @property
    @abstractmethod
    def functions(self) -> Sequence[Callable[[Tensor], Tensor]]:
        """For each part, from the coordinates (entries, width) to the entries."""

    @abstractmethod
    def owners(self) -> np.ndarray:
        """(P,): a qubit for each parameter. Those of one qubit are eliminated together."""

    def caution(self, likelihood: Any, variables: Tensor, is_warm_up: bool) -> Tensor:
        """(P,): a damping of its own for each parameter whose steps would overshoot."""
        return torch.zeros_like(variables)

    def belongs_to(self, part: int) -> Tensor:
        """(P,): whether a parameter is a coordinate of this part."""
        return torch.zeros_like(self.is_used).index_fill_(0, self._sources_on_device[part].flatten(), True)

    @property
    def is_readout(self) -> Tensor:
        return self.belongs_to(EFFECTS)

    def prior(self, values: Tensor) -> GaussianPrior:
        """On changes of the parameters. What the data cannot tell from a readout error is charged to the readout."""
        is_state = self.belongs_to(STATES)
        widths = torch.where(is_state, values.clamp_min(IMPURITY), LOOSE_WIDTH).masked_fill(
            self.is_readout, POOR_READOUT
        )
        return GaussianPrior(widths**-2, torch.where(is_state | self.is_readout, -values, 0))

    def _parts(self, values: Tensor) -> list[tuple[Callable[[Tensor], Tensor], Tensor]]:
        """Each part's function, and its coordinates."""
        values = torch.where(self.is_used, values, 0)
        return [(function, values[own]) for function, own in zip(self.functions, self._sources_on_device, strict=True)]

    def channels(self, values: Tensor) -> Channels:
        found = []
        for (function, coordinates), is_free, held in zip(self._parts(values), self.is_free, self.held, strict=True):
            own = function(coordinates) if len(held) else held
            found.append(torch.where(is_free.view(-1, *[1] * (held.ndim - 1)), own, held))
        return Channels(*found)

    @torch.inference_mode(False)
    def coordinates(self, values: Tensor) -> Coordinates:
        """How the entries change with their coordinates."""
        jacobians = []
        parts = zip(self._parts(values.clone()), self._sources_on_device, self.held, strict=True)
        for (function, coordinates), sources, held in parts:
            jacobian = held.new_zeros(*coordinates.shape, held.shape[1:].numel())
            if len(held):
                # Entries are independent, so one change of a coordinate serves them all.
                slopes = torch.func.jacfwd(lambda change, f=function, at=coordinates: f(at + change))(
                    0 * coordinates[0]
                )
                jacobian = slopes.reshape(len(held), -1, coordinates.shape[1]).mT * self.is_used[sources, None]
            jacobians.append(jacobian.contiguous())
        return Coordinates(tuple(jacobians)).of_free(self.is_free)

    def changes(self, coordinates: Coordinates, rows: Tensor) -> Tensor:
        """From changes (k, P) of the parameters to those of the channels, followed by the parameters."""
        return torch.cat([coordinates.pushed(rows[:, self.source_of_coordinate]), rows * self.is_used], 1)


def only_coordinate(coordinates: Tensor) -> Tensor:
    return coordinates[:, 0]


def diagonal_operator(on_zero: Tensor, on_one: Tensor) -> Tensor:
    """(..., 4) in the Pauli basis."""
    nothing = torch.zeros_like(on_zero)
    return torch.stack([on_zero + on_one, nothing, nothing, on_zero - on_one], -1) / 2**0.5


def misreading_effects(chances: Tensor) -> Tensor:
    """(n, 2, 4), from the chances (n, 2) to misread 0 and 1."""
    up, down = chances.unbind(1)
    return diagonal_operator(torch.stack([1 - up, up], 1), torch.stack([down, 1 - down], 1))


def excited_states(chances: Tensor) -> Tensor:
    """(n, 4), from the chances (n, 1) to start in 1."""
    return diagonal_operator(1 - chances[:, 0], chances[:, 0])
