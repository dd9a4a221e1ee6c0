"""Stochastic first-order descent of many random starts at once: the cheap way into the right basin."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.contraction import Layout, Sweep
from torchgst.contraction.real_form import GATES, factor_gradient, to_transfer
from torchgst.model.circuits import Circuits
from torchgst.model.factors import STIEFEL, Factors

_DISTINCT_BATCHES = 24
_MOMENTUM = 0.8


class Minibatches:
    """A fixed pool of random batches, so that each contraction is planned once."""

    def __init__(self, circuits: Circuits, dim: int, size: int, generator: Generator) -> None:
        count = len(circuits)
        size = min(size, count)
        epochs = 1 if size == count else -(-_DISTINCT_BATCHES * size // count)
        order = np.concatenate(
            [torch.randperm(count, generator=generator, device="cpu").numpy() for _ in range(epochs)]
        )
        self.indices = order[: len(order) // size * size].reshape(-1, size)[: 4 * _DISTINCT_BATCHES]
        self.layouts = [Layout(circuits.select(batch).codes, len(circuits.labels), dim) for batch in self.indices]

    def draw(self, counts: Tensor, steps: int, generator: Generator) -> Iterator[tuple[Layout, Tensor, Tensor]]:
        """For each step a layout, its frequencies (S, batch, m), and weights of mean 1."""
        shots = counts.sum(-1, keepdim=True)
        index = torch.from_numpy(self.indices).to(counts.device)
        frequencies, weights = (
            (x[:, index].transpose(0, 1).contiguous()) for x in (counts / shots, shots / shots.mean())
        )
        for batch in torch.randint(len(index), (steps,), generator=generator, device="cpu").tolist():
            yield self.layouts[batch], frequencies[batch], weights[batch]


class Schedule(NamedTuple):
    """Step lengths, in Frobenius norm per gate, fall geometrically from `first` to `last`."""

    steps: int
    first: float
    last: float


def descend(
    factors: Factors,
    batches: Minibatches,
    counts: Tensor,
    schedule: Schedule,
    generator: Generator,
    watch: Callable[[dict[str, Tensor | float]], None],
    movable: Tensor | None = None,
) -> Factors:
    """Move the gates of S starts, with state and measurement held. Counts have shape (S or 1, N, m).

    `movable` (n) is 1 for a free gate and 0 for a fixed one. `watch` hears of progress now and then.
    """
    transfer = to_transfer(factors)
    point = factors.kraus.flatten(-3, -2)
    rows_shape = (*factors.kraus.shape[:-2], -1)
    velocity = torch.zeros_like(point)
    lengths = np.geomspace(schedule.first, schedule.last, schedule.steps).tolist()
    for step, (layout, frequencies, weights) in enumerate(batches.draw(counts, schedule.steps, generator)):
        rows = point.view(rows_shape)
        sweep = Sweep(layout.plan(len(point), point.device), transfer._replace(gates=GATES.fold(rows.mH @ rows)))
        residuals = sweep.probabilities - frequencies
        slope = residuals * weights
        gradient = factor_gradient(GATES, rows, sweep.pull_back(slope).gradient.gates).view(point.shape)
        velocity = STIEFEL.proju(point, torch.add(gradient, velocity, alpha=_MOMENTUM))
        norms = torch.linalg.vector_norm(torch.view_as_real(velocity), dim=(-3, -2, -1)).clamp_min(1e-20)
        scale = -lengths[step] / norms if movable is None else -lengths[step] / norms * movable
        point = STIEFEL.retr(point, velocity * scale[..., None, None])
        if step % 25 == 24:
            loss = (slope * residuals).sum(-1).mean(-1).min()
            watch({"loss": loss, "gradient_norm": norms.mean(), "step_size": lengths[step]})
    return factors._replace(kraus=point.view(factors.kraus.shape))
