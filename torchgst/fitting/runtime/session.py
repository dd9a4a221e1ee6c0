"""What a running fit tells its callbacks, and how it remembers its work so that it can be resumed."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgst import threads
from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Iterate, Point, Progress
from torchgst.fitting.runtime.resources import memory_budget, resolve_device
from torchgst.quantum.factors import Factors
from torchgst.signals import raise_if_interrupted

STAGES = ("search", "least-squares", "likelihood", "bootstrap", "diagnosis")
AFTER_THE_FIT = ("bootstrap", "diagnosis")
# Below this, smaller chunks cannot help: the memory is taken by something else.
_SMALLEST_BUDGET = 1 << 20

Result = TypeVar("Result")


@dataclass(frozen=True)
class Step:
    """One step, as a callback sees it. A callback may raise `StopIteration` to end the fit early.

    Attributes:
        index: counts from 0 through all stages.
        stage: `"search"`, `"least-squares"`, `"likelihood"`, `"bootstrap"` or `"diagnosis"`.
        metrics: `loss`, `gradient_norm` and `step_size`; in Newton steps also `deviance`, `damping`,
            `min_curvature` and `max_curvature`. With several models in a batch, their medians.
        factors: the current estimate, once there is a single one. A chip has figures among its metrics instead.
    """

    index: int
    stage: str
    metrics: Mapping[str, float]
    factors: Factors | None


Callback = Callable[[Step], object]


class Stopped(Exception):
    """A callback ended the fit."""


class Session:
    """The options, resources, callbacks and progress that all stages of one fit share."""

    def __init__(
        self,
        options: FitOptions,
        callbacks: Iterable[Callback] = (),
        progress: Progress | None = None,
        group: Group = ALONE,
    ) -> None:
        self.options = options
        self.callbacks = list(callbacks)
        self.progress = progress or Progress()
        self.group = group
        self.device = resolve_device(options.device)
        # The budget decides how circuits are split, so all processes must use the same one.
        self.memory = min(group.numbers(memory_budget(options.memory, self.device)))
        self.latest: Any = None  # the point, a batch of one, that a fit returns if a callback ends it
        self._scope = ""
        self._started = time.perf_counter() - self.progress.seconds

    def unrecorded(self) -> Session:
        """A session for side work, which is neither reported nor stored."""
        side = Session(self.options, group=self.group)
        side.memory = self.memory
        return side

    def clock(self) -> float:
        """Seconds since the fit began, not counting interruptions."""
        self.progress.seconds = time.perf_counter() - self._started
        return self.progress.seconds

    def within_memory(self, compute: Callable[[], Result]) -> Result:
        """Call `compute`, again with half the budget whenever the device runs out of memory."""
        while True:
            try:
                return compute()
            except torch.OutOfMemoryError:
                # A process that retried alone would fall out of step with the others.
                if self.group.size > 1 or self.memory < _SMALLEST_BUDGET:
                    raise
                self.memory //= 2

    def alone(self) -> Session:
        """A session for work that each process does by itself, and that is reported and stored like the fit's."""
        own = Session(self.options, self.callbacks, self.progress)
        own.memory = self.memory
        return own

    def once(self, name: str, compute: Callable[[], Iterate[Point]]) -> Iterate[Point]:
        """The result of `compute`, or what it gave before the fit was interrupted.

        Calls nest like directories. The names are part of the checkpoint format.
        """
        return self._on_device(self._once(self.progress.records, name, compute))

    def number_once(self, name: str, compute: Callable[[], float]) -> float:
        """`once`, for a number."""
        return self._once(self.progress.numbers, name, compute)

    def _once(self, known: dict[str, Result], name: str, compute: Callable[[], Result]) -> Result:
        outer_scope = self._scope
        self._scope = key = f"{outer_scope}/{name}"
        try:
            if key not in known:
                known[key] = self.within_memory(compute)
        finally:
            self._scope = outer_scope
        for inner_key in [other for other in self.progress.records if other.startswith(key + "/")]:
            del self.progress.records[inner_key]
        return known[key]

    def keep(self, record: Iterate, name: str = "unfinished") -> None:
        """Remember how far the running `compute` has come."""
        self.progress.records[f"{self._scope}/{name}"] = record

    def kept(self, name: str = "unfinished") -> Iterate | None:
        """What the running `compute` last passed to `keep`."""
        record = self.progress.records.get(f"{self._scope}/{name}")
        return None if record is None else self._on_device(record)

    def _on_device(self, record: Iterate[Point]) -> Iterate[Point]:
        return record.combine(lambda tensor: tensor.to(self.device))

    def report(self, stage: str, metrics: Mapping[str, Tensor | float], factors: Factors | None = None) -> None:
        """Record a step and call the callbacks."""
        numbers = _on_host(metrics)
        history = self.progress.history
        history.append({"stage": stage, **numbers})
        self.clock()
        threads.adapt()
        raise_if_interrupted()
        for callback in self.callbacks:
            try:
                callback(Step(len(history) - 1, stage, numbers, factors))
            except StopIteration:
                raise Stopped from None


def _on_host(metrics: Mapping[str, Tensor | float]) -> dict[str, float]:
    """All scalar tensors reach the host in one transfer."""
    numbers = {name: value for name, value in metrics.items() if not isinstance(value, Tensor)}
    tensors = {name: value.double() for name, value in metrics.items() if isinstance(value, Tensor)}
    if tensors:
        numbers |= zip(tensors, torch.stack(list(tensors.values())).tolist(), strict=True)
    return numbers
