"""Stochastic first-order descent of many random starts at once: the cheap way into the right basin.

On a minibatch of circuits, each gate's Stiefel point X and velocity V follow

    V ← P_X(μV + ∇loss),   X ← retr_X(−s V/‖V‖)

Every gate moves by the same distance s, however small its gradient, which carries a start across the plateau
where all circuits give uniform outcomes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.contraction import Layout, Sweep
from torchgst.contraction.real_form import GATES, factor_gradient, to_transfer
from torchgst.data.circuits import Circuits
from torchgst.quantum.factors import STIEFEL, Factors

# Planning a batch costs several steps. Two dozen are varied enough that no start can overfit them.
_FEWEST_BATCHES = 24
_MOST_BATCHES = 96
# μ: the velocity averages over about five minibatches.
_MOMENTUM = 0.8
# Reporting needs a host synchronisation.
_REPORT_EVERY = 25


class Minibatch(NamedTuple):
    layout: Layout
    frequencies: Tensor  # (S or 1, batch, m)
    weights: Tensor  # (S or 1, batch, 1): the shots, over their mean


class Minibatches:
    """A fixed pool of random batches, so that each contraction is planned once."""

    def __init__(self, circuits: Circuits, dim: int, size: int, generator: Generator) -> None:
        n_circuits = len(circuits)
        size = min(size, n_circuits)
        n_epochs = 1 if size == n_circuits else math.ceil(_FEWEST_BATCHES * size / n_circuits)
        epochs = [torch.randperm(n_circuits, generator=generator, device="cpu").numpy() for _ in range(n_epochs)]
        n_batches = min(n_epochs * n_circuits // size, _MOST_BATCHES)
        self.indices = np.concatenate(epochs)[: n_batches * size].reshape(n_batches, size)
        self.layouts = [Layout(circuits.select(batch).codes, len(circuits.labels), dim) for batch in self.indices]

    def draw(self, counts: Tensor, n_steps: int, generator: Generator) -> Iterator[Minibatch]:
        """One batch for each step, from counts (S or 1, N, m)."""
        shots = counts.sum(-1, keepdim=True)
        index = torch.from_numpy(self.indices).to(counts.device)
        frequencies = (counts / shots)[:, index].transpose(0, 1).contiguous()
        weights = (shots / shots.mean())[:, index].transpose(0, 1).contiguous()
        for batch in torch.randint(len(index), (n_steps,), generator=generator, device="cpu").tolist():
            yield Minibatch(self.layouts[batch], frequencies[batch], weights[batch])


class Schedule(NamedTuple):
    """Step lengths s, in Frobenius norm per gate, fall geometrically from `first` to `last`."""

    steps: int
    first: float
    last: float


def descend(
    starts: Factors,
    batches: Minibatches,
    counts: Tensor,
    schedule: Schedule,
    generator: Generator,
    watch: Callable[[dict[str, Tensor | float]], None],
    is_free: Tensor | float = 1.0,
) -> Factors:
    """Move the gates of S starts, with state and measurement held. Counts have shape (S or 1, N, m).

    `is_free` (n,) is 1 for a free gate and 0 for a fixed one. `watch` hears of progress now and then.
    """
    transfer = to_transfer(starts)
    point = starts.kraus.flatten(-3, -2)
    velocity = torch.zeros_like(point)
    lengths = np.geomspace(schedule.first, schedule.last, schedule.steps).tolist()
    for step, batch in enumerate(batches.draw(counts, schedule.steps, generator)):
        rows = point.view(*starts.kraus.shape[:-2], -1)
        current = transfer._replace(gates=GATES.fold(rows.mH @ rows))
        sweep = Sweep(batch.layout.plan(len(point), point.device), current)
        residuals = sweep.probabilities - batch.frequencies
        slope = residuals * batch.weights
        gradient = factor_gradient(GATES, rows, sweep.pull_back(slope).gradient.gates).view(point.shape)

        velocity = STIEFEL.proju(point, torch.add(gradient, velocity, alpha=_MOMENTUM))
        speed = torch.linalg.vector_norm(torch.view_as_real(velocity), dim=(-3, -2, -1)).clamp_min(1e-20)
        scale = -lengths[step] * is_free / speed
        point = STIEFEL.retr(point, velocity * scale[..., None, None])
        if (step + 1) % _REPORT_EVERY == 0:
            lowest_loss = (slope * residuals).sum(-1).mean(-1).min()
            watch({"loss": lowest_loss, "gradient_norm": speed.mean(), "step_size": lengths[step]})
    return starts._replace(kraus=point.view(starts.kraus.shape))
