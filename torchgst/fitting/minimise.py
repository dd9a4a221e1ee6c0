"""The one minimisation loop: saddle-free Newton steps on S models at once, reported and checkpointed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol

import torch
from torch import Tensor

from torchgst.fitting.likelihood import Likelihood
from torchgst.fitting.objective import Stage, StageObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import SMALL_STEPS_TO_CONVERGE, Iterate, Point
from torchgst.fitting.runtime.session import Session, Stopped
from torchgst.fitting.stopping import is_small_step
from torchgst.lockstep import batched, value_of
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
    return session.once(name, lambda: _descend(_Descent(session, model, likelihood, session.kept() or initial, stage)))


class _Descent(NamedTuple):
    session: Session
    model: Any
    likelihood: Likelihood
    state: Iterate
    stage: Stage

    @property
    def is_single_estimate(self) -> bool:
        return len(self.state.steps) == 1 and self.stage.shared

    def key(self) -> Hashable | None:
        """Equal for the fits of different data sets that can take their steps together."""
        model, circuits = getattr(self.model, "batch_key", None), self.likelihood.batch_key
        if model is None or circuits is None or not self.is_single_estimate or self.session.group.size > 1:
            return None
        options, shapes = self.session.options, [tensor.shape for tensor in self.state.point]
        return value_of([model, circuits, shapes, self.stage, options.max_steps, options.tolerance])


@batched(_Descent.key)
def _descend(descents: list[_Descent]) -> list[Iterate | Stopped]:
    """One descent of S models, or S descents of one model each."""
    (session, model, likelihood, everyone, stage), *others = descents
    if others:
        likelihood = likelihood.joined([other.likelihood for other in others])
        everyone = everyone.followed_by(*(other.state for other in others))
    max_steps = stage.max_steps or session.options.max_steps
    stops: dict[int, Stopped] = {}

    def running_among(state: Iterate) -> Tensor:
        is_running = ~state.converged & ~state.stalled & (state.steps < max_steps)
        if stops:
            is_running[list(stops)] = False
        # A step that confirms is dear for the whole batch, so a data set that needs one waits for the others.
        is_early = is_running & (state.small_steps == 0)
        return is_early if others and stage.confirm and is_early.any() else is_running

    while len(members := running_among(everyone).nonzero()[:, 0]):
        state = everyone.take(members)
        objective = model.objective(session, likelihood.of_models(members), state.point, stage)
        batch = _Batch(session, objective, state, stage)
        places = torch.arange(len(members), device=members.device)
        # Once half of the batch has ended, the rest go on as a smaller one.
        while 2 * len(places) > len(members):
            step = batch.advance()
            metrics = _metrics(step, batch.state)
            everyone = everyone.combine(partial(_with_rows, members[places]), batch.state.take(places))
            if others:
                stops |= _report_each(
                    descents, objective, everyone, members[places], {name: own[places] for name, own in metrics.items()}
                )
            else:
                _report(descents[0], objective, everyone, {name: own.median() for name, own in metrics.items()})
            places = places[running_among(everyone)[members[places]]]
            # Those that have ended still take steps, which are not kept, and must not ask for thorough ones.
            has_ended = torch.ones_like(members, dtype=torch.bool).index_fill_(0, places, False)
            batch.state = replace(batch.state, small_steps=batch.state.small_steps.masked_fill(has_ended, 0))
    if not others:
        return [everyone]
    return [stops.get(index, state) for index, state in enumerate(everyone.unbatched())]


def _report_each(
    descents: list[_Descent], objective: StageObjective, everyone: Iterate, indices: Tensor, metrics: dict[str, Tensor]
) -> dict[int, Stopped]:
    """To those descents that have taken the step. Returns the ones that a callback has ended."""
    rows = torch.stack([values.double() for values in metrics.values()], 1).tolist()
    states, stops = everyone.take(indices).unbatched(), {}
    for index, state, row in zip(indices.tolist(), states, rows, strict=True):
        try:
            _report(descents[index], objective, state, dict(zip(metrics, row, strict=True)))
        except Stopped as stop:
            stops[index] = stop
    return stops


def _with_rows(index: Tensor, old: Tensor, rows: Tensor) -> Tensor:
    return old.index_copy(0, index, rows)


def _report(
    descent: _Descent, objective: StageObjective, state: Iterate, metrics: Mapping[str, Tensor | float]
) -> None:
    session, shown = descent.session, None
    session.keep(state)
    if descent.is_single_estimate:
        session.latest = state.point
        figures, shown = objective.watched(state.point)
        metrics = {**metrics, **figures}
    session.report(descent.stage.name, metrics, shown)


def _metrics(step: StepInfo, state: Iterate) -> dict[str, Tensor]:
    metrics = {"deviance": state.deviance, **step._asdict()}
    del metrics["decrease"], metrics["predicted"]
    return metrics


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

        moved = replace(
            before,
            point=objective.point(),
            deviance=objective.deviance(step.loss),
            relative_damping=memory["relative_damping"],
            steps=before.steps + 1,
        )
        judged = self._judged(step, moved)
        self.state = judged if self.group.size == 1 else self._of_first_process(judged)
        return step

    def _of_first_process(self, state: Iterate[Point]) -> Iterate[Point]:
        """Its state. The same message brings its parameters."""
        parameters = self.objective.parameters
        received = iter(self.group.broadcast_each([*parameters, *state.point, *state.numbers().values()]))
        for parameter in parameters:
            parameter.copy_(next(received))
        return state.combine(lambda _: next(received))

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
