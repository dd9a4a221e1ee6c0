"""`CircuitLoss`: the deviance of a model that a user writes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgst.data.dataset import Dataset, as_dataset
from torchgst.errors import InputError, InputWarning, listed
from torchgst.fitting.losses import Deviance
from torchgst.fitting.runtime.resources import memory_budget
from torchgst.fitting.tree.expansion import Expansion
from torchgst.fitting.tree.transfer_loss import TransferLoss
from torchgst.models.parametric.slots import Slot, likelihood_in_slots, slots_of
from torchgst.quantum.factors import Transfer


class CircuitLoss:
    """The deviance of `data` under your own parametrisation, as an `Objective` for `SaddleFreeNewton.step`.

    Args:
        data: circuits and counts.
        parametrisation: takes the optimizer's parameters, in their order, and returns the real tensors
            `gates` (n, d², d²), `effects` (m, d²) and `state` (d²) in the normalised Pauli basis, ordered as
            `labels` and `data.outcomes`. `torch.func` differentiates and batches it, so it must be pure.
        memory: the budget for work arrays, as in `fit`.

    Attributes:
        labels: those of the data, with an instrument once for each of its results, as in `Iz:0=p1`.
    """

    def __init__(
        self, data: Dataset, parametrisation: Callable[..., Sequence[Tensor]], *, memory: int | str | None = None
    ) -> None:
        self.data = as_dataset(data)
        self.parametrisation = parametrisation
        self.memory = memory
        self._slots = slots_of(self.data)
        self.labels = tuple(map(str, self._slots))
        self._loss: TransferLoss | None = None

    def expand(self, points: Sequence[Tensor]) -> Expansion:
        """The loss to second order around the optimizer's parameters."""
        batches_of_one = [point.detach()[None] for point in points]
        for batch, point in zip(batches_of_one, points, strict=True):
            batch.manifold = getattr(point, "manifold", None)  # type: ignore[attr-defined]
        precision = max((point.dtype.to_real() for point in points), key=lambda dtype: dtype.itemsize)
        return _OneModelExpansion(self._transfer_loss(points), self._batched, batches_of_one, precision)

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        """The deviance (K, 1) at K candidates, stacked along a new first dimension of every parameter."""
        loss = self._transfer_loss([candidate[0] for candidate in candidates])
        return loss.values(self._batched(*(candidate[:, None] for candidate in candidates)))

    def _batched(self, *points: Tensor) -> Transfer:
        """The parametrisation, for points with the leading dimensions (K, 1)."""
        parts = torch.func.vmap(self.parametrisation)(*(point[:, 0] for point in points))
        return Transfer(*(part[:, None] for part in parts))

    def _transfer_loss(self, points: Sequence[Tensor]) -> TransferLoss:
        """Built on first use, when the parametrisation has shown its dimension, device and precision."""
        if self._loss is None:
            example = self._checked(self.parametrisation(*points))
            device = example.state.device
            likelihood = likelihood_in_slots([self.data], self._slots, device).to(example.state.dtype)
            self._loss = likelihood.loss(Deviance, example.dim, memory_budget(self.memory, device))
        return self._loss

    def _checked(self, parts: Sequence[Tensor]) -> Transfer:
        shapes = [tuple(part.shape) for part in parts]
        size = shapes[-1][-1]
        if shapes[0][0] == len(self.data.labels) < len(self._slots):
            message = f"the mid-circuit results are not used; for that, return a gate for each of {listed(self.labels)}"
            warnings.warn(message, InputWarning, stacklevel=5)
            self._slots = list(map(Slot, self.data.labels))
        expected = [(len(self._slots), size, size), (len(self.data.outcomes), size), (size,)]
        if shapes != expected or not all(part.is_floating_point() for part in parts):
            raise InputError(f"the parametrisation must return real gates, effects and state of shapes {expected}")
        return Transfer(*parts)


class _OneModelExpansion(Expansion):
    """A user's parameters have no dimension for the S models."""

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(super().tangents(vectors), self.points, strict=True)
        return [tangent[:, 0].to(point.dtype) for tangent, point in parts]
