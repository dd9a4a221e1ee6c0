"""What a running fit tells its callbacks, and what it remembers so that it can be resumed."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchgst.fitting.options import FitOptions
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.resources import memory_budget, resolve_device
from torchgst.model.factors import Factors

State = dict[str, Tensor]


@dataclass
class Progress:
    """All that a checkpoint holds. A resumed fit runs the same code, and skips the work recorded here."""

    states: dict[str, State] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0


@dataclass(frozen=True)
class Step:
    """One step, as a callback sees it. A callback may raise `StopIteration` to end the fit early.

    Attributes:
        index: counts from 0 through all stages.
        stage: `"search"`, `"least-squares"`, `"likelihood"` or `"bootstrap"`.
        metrics: `loss`, `gradient_norm` and `step_size`; in Newton steps also `deviance`, `damping`,
            `min_curvature` and `max_curvature`. With several models in a batch, their medians.
        factors: the current estimate, once there is a single one.
    """

    index: int
    stage: str
    metrics: Mapping[str, float]
    factors: Factors | None


Callback = Callable[[Step], object]
STAGES = ("search", "least-squares", "likelihood", "bootstrap")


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
        self.options, self.callbacks, self.group = options, list(callbacks), group
        self.device = resolve_device(options.device)
        self.memory = memory_budget(options.memory, self.device)
        self.progress = progress or Progress()
        self.latest: Factors | None = None
        self._scope = ""
        self._started = time.perf_counter() - self.progress.seconds

    def clock(self) -> float:
        self.progress.seconds = time.perf_counter() - self._started
        return self.progress.seconds

    def once(self, name: str, compute: Callable[[], State]) -> State:
        """The result of `compute`, or its stored result. Out of memory, try again with half the budget."""
        outer, states = self._scope, self.progress.states
        self._scope = key = f"{outer}/{name}"
        try:
            while key not in states:
                try:
                    states[key] = compute()
                except torch.OutOfMemoryError:
                    # A process that retried alone would fall out of step with the others.
                    if self.group.size > 1 or self.memory < 1 << 20:
                        raise
                    self.memory //= 2
        finally:
            self._scope = outer
        for inner in [other for other in states if other.startswith(key + "/")]:
            del states[inner]
        return self._on_device(states[key])

    def unfinished(self) -> State | None:
        """What the running `compute` last passed to `keep`."""
        state = self.progress.states.get(self._scope + "/unfinished")
        return None if state is None else self._on_device(state)

    def keep(self, state: State) -> None:
        self.progress.states[self._scope + "/unfinished"] = state

    def _on_device(self, state: State) -> State:
        return {name: tensor.to(self.device) for name, tensor in state.items()}

    def report(self, stage: str, metrics: Mapping[str, Tensor | float], factors: Factors | None = None) -> None:
        """Record a step and call the callbacks. All metrics reach the host in one transfer."""
        tensors = {name: value.double() for name, value in metrics.items() if isinstance(value, Tensor)}
        numbers = {name: value for name, value in metrics.items() if not isinstance(value, Tensor)}
        numbers |= zip(tensors, torch.stack(list(tensors.values())).tolist(), strict=True) if tensors else ()
        history = self.progress.history
        history.append({"stage": stage, **numbers})
        self.latest = self.latest if factors is None else factors
        self.clock()
        for callback in self.callbacks:
            try:
                callback(Step(len(history) - 1, stage, numbers, factors))
            except StopIteration:
                raise Stopped from None


def factors_of(state: State) -> Factors:
    return Factors(*(state[name] for name in Factors._fields))


def log_scalars(writer: Any, step: Step) -> None:
    """Write a step to anything with the `add_scalar` of a `SummaryWriter`."""
    section = "fit" if step.stage in ("least-squares", "likelihood") else step.stage
    writer.add_scalar("fit/stage", STAGES.index(step.stage), step.index)
    for name, value in step.metrics.items():
        writer.add_scalar(f"{section}/{name}", value, step.index)
