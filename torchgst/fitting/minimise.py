"""The one minimisation loop: saddle-free Newton steps on S models at once, reported and checkpointed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic, Protocol

import torch
from torch import Tensor

from torchgst.fitting.likelihood import Likelihood
from torchgst.fitting.objective import Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import SMALL_STEPS_TO_CONVERGE, Iterate, Point
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.stopping import is_small_step
from torchgst.optim import SaddleFreeNewton, StepInfo


class HasObjective(Protocol[Point]):
    """A `Model`, or a wrapper that enlarges one."""

    def objective(self, session: Session, likelihood: Any, start: Point, stage: Stage) -> StageObjective[Point]: ...


def minimise(
    session: Session,
    name: str,
    model: HasObjective[Point],
    likelihood: Likelihood,
    start: Point,
    stage: Stage,
    relative_damping: Tensor | None = None,
) -> Iterate[Point]:
    """Step until each model has converged, stalled or run out of steps. `name` is for checkpoints."""
    initial = Iterate.at(start)
    if relative_damping is not None:
        initial = replace(initial, relative_damping=relative_damping)
    return session.once(name, lambda: _descend(session, model, likelihood, session.kept() or initial, stage))


def _descend(
    session: Session, model: HasObjective[Point], likelihood: Likelihood, everyone: Iterate[Point], stage: Stage
) -> Iterate[Point]:
    max_steps = stage.max_steps or session.options.max_steps
    is_single_estimate = len(everyone.steps) == 1 and stage.shared

    def is_running(state: Iterate) -> Tensor:
        return ~state.converged & ~state.stalled & (state.steps < max_steps)

    while len(running := is_running(everyone).nonzero()[:, 0]):
        state = everyone.take(running)
        objective = model.objective(session, likelihood.of_models(running), state.point, stage)
        batch = _Batch(session, objective, state, stage)
        # Once half of the batch has ended, the rest go on as a smaller one.
        while 2 * int(is_running(batch.state).sum()) > len(running):
            step = batch.advance()
            everyone = everyone.combine(lambda old, new: old.index_copy(0, running, new), batch.state)
            session.keep(everyone)
            metrics, shown = _metrics(step, batch.state), None
            if is_single_estimate:
                session.latest = everyone.point
                figures, shown = objective.watched(everyone.point)
                metrics |= figures
            session.report(stage.name, metrics, shown)
    return everyone


def _metrics(step: StepInfo, state: Iterate) -> dict[str, Tensor]:
    metrics = {"deviance": state.deviance, **step._asdict()}
    del metrics["decrease"], metrics["predicted"]
    return {name: values.median() for name, values in metrics.items()}


class _Batch(Generic[Point]):
    """Models that take their steps together."""

    def __init__(self, session: Session, objective: StageObjective[Point], state: Iterate[Point], stage: Stage) -> None:
        self.session = session
        self.objective = objective
        self.state = state
        self.stage = stage
        self.group = session.group if stage.shared else ALONE
        self.optimizer = SaddleFreeNewton(objective.parameters)
        self.anchor: Iterate[Point] | None = None
        self.tolerance = stage.tolerance * objective.n_parameters
        if session.options.tolerance is not None:
            self.tolerance = session.options.tolerance

    def advance(self) -> StepInfo:
        """Take one step, and bring `state` up to date."""
        before, objective = self.state, self.objective
        if objective.freezes_curvature:
            self._refresh_curvature()
        memory = self.optimizer.state[objective.parameters[0]]
        memory["relative_damping"] = before.relative_damping
        self.optimizer.param_groups[0].update(objective.prepare_step(before)._asdict())
        # Inference mode saves a tenth of the time of a step, whose tensors are mostly small.
        with torch.inference_mode():
            self.optimizer.step(objective)
        step = self.optimizer.info
        assert step is not None
        if self.group.size > 1:
            for parameter in objective.parameters:
                parameter.copy_(self.group.broadcast(parameter))

        moved = replace(
            before,
            point=objective.point(),
            deviance=objective.deviance(step.loss),
            relative_damping=memory["relative_damping"],
            steps=before.steps + 1,
        )
        self.state = self._judged(step, moved).combine(self.group.broadcast)
        return step

    def _judged(self, step: StepInfo, state: Iterate[Point]) -> Iterate[Point]:
        """With the step counted as small or as failed."""
        objective = self.objective
        tolerance = objective.tolerance(self.tolerance, step.loss) + self.stage.relative_tolerance * step.loss
        is_small = is_small_step(step, tolerance, objective.curvature_bound, follows_failure=state.failed_steps > 0)
        has_failed = (step.decrease <= 0) & ~is_small
        credit = SMALL_STEPS_TO_CONVERGE
        if self.stage.confirm and not objective.is_conclusive(self.anchor, state):
            credit = 1
        return replace(
            state,
            small_steps=torch.where(is_small, state.small_steps + credit, 0),
            failed_steps=torch.where(has_failed, state.failed_steps + 1, 0),
        )

    def _refresh_curvature(self) -> None:
        """Give the objective a matrix from near the present point."""
        anchor = self.anchor or self.session.kept("anchor")
        if anchor is None or self.objective.is_stale(anchor, self.state):
            anchor = self.state
        if anchor is not self.anchor:
            deviance = self.group.broadcast(self.objective.freeze(anchor.point))
            self.anchor = replace(anchor, deviance=deviance)
            self.session.keep(self.anchor, "anchor")
