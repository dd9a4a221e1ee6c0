"""Newton stages: least squares on ever longer circuits, then the likelihood (paper, Eq. 21)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.convergence import StoppingRule, curvature_bound
from torchgst.fitting.loss import frozen, quadratic
from torchgst.fitting.loss.kraus import KrausParametrisation
from torchgst.fitting.loss.losses import LeastSquares, Likelihood, Loss
from torchgst.fitting.loss.objective import KrausObjective
from torchgst.fitting.loss.transfer_loss import STIFF_LENGTH, Prior, TransferLoss
from torchgst.fitting.problem import Problem, length_cutoffs
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.records import Anchor, Ending, NewtonState, Solution
from torchgst.fitting.runtime.session import Session
from torchgst.model.factors import Factors
from torchgst.optim import SaddleFreeNewton, StepInfo
from torchgst.optim.newton import DENSE_LIMIT

# The first small step may be a cheap one; the second, with the exact Hessian, confirms it.
_SMALL_STEPS_TO_CONVERGE = 2
# Eight rejections take the damping from 1 past its upper limit, so a ninth step would be the same.
_FAILED_STEPS_TO_STALL = 8
# The benchmark's fits need at most 20 steps. One that needs more is crawling, and thorough steps take over.
_CHEAP_STEPS = 25
# Lanczos vectors. Ten give most of a step's gain far from the optimum, and need no test on the host.
_CHEAP_SUBSPACE = 10
_THOROUGH_SUBSPACE = 40
# A frozen matrix nearly gives the step by itself. By whether the stage is a final one: there, half as many vectors
# give steps so short that they pass for convergence, and call in the exact Hessian too early.
_PRECONDITIONED_SUBSPACE = {False: 3, True: 8}
# The largest curvature lies about a hundred times below its bound. Its rounding must stay below the damping of the
# last steps, which is some hundreds.
_STIFFEST_IN_SINGLE = 5e11


class Stage(NamedTuple):
    """What one run of Newton steps minimises, and when it stops."""

    name: str  # as callbacks see it
    loss: type[Loss]
    relative_tolerance: float = 0.0
    confirm: bool = False  # whether a second step, with the exact Hessian, must also gain little
    shared: bool = True  # whether all processes work on these models together
    # Per parameter, unless the options give one. Shot noise moves the deviance by 1 per parameter.
    tolerance: float = 1e-3
    prior: Prior | None = None


# A warm-up only has to reach the basin, which it has done once a step no longer removes a tenth of the loss.
WARM_UP = Stage("least-squares", LeastSquares, relative_tolerance=0.1)
# Once the shorter circuits fit nearly to shot noise, the next ones start close to their optimum. There the likelihood
# is as safe as least squares, and spares the last stage the way from the one optimum to the other.
_NEAR_SHOT_NOISE = 3.0
_CLOSING_IN = Stage("likelihood", Likelihood, relative_tolerance=0.3)


def final_stage(session: Session) -> Stage:
    name = session.options.loss
    return Stage(name, Likelihood if name == "likelihood" else LeastSquares, confirm=True)


def safe_padding(problem: Problem) -> float:
    """Padding for a start that meets all circuits at once: it may cost the longest of them 3% of its contrast."""
    return min(1e-3, 0.03 / max(1, int(problem.circuits.lengths.max())))


def refine(session: Session, problem: Problem, start: Factors) -> Solution:
    """From S starts in the right basin to the optimum."""
    stage, final = WARM_UP, final_stage(session)
    may_close_in = final.loss is Likelihood and int(problem.circuits.lengths.max()) >= STIFF_LENGTH
    for cutoff in length_cutoffs(problem.circuits, start.dim):
        shorter = problem.up_to_length(cutoff)
        if stage is _CLOSING_IN and len(shorter.circuits) == len(problem.circuits):
            break  # the last stage has the same loss, and would only build the same matrix again
        solution = minimise(session, f"length {cutoff}", shorter, start, stage)
        start = solution.factors
        is_close = may_close_in and float(solution.deviance.max()) < _NEAR_SHOT_NOISE * shorter.shot_noise_limit(0)
        stage = _CLOSING_IN if is_close else WARM_UP
    return minimise(session, "final", problem, start, final)


def minimise(session: Session, name: str, problem: Problem, start: Factors, stage: Stage) -> Solution:
    """Take saddle-free Newton steps on S models at once, until each has ended. `name` is for checkpoints."""
    state = session.once(name, lambda: _descend(session, problem, start, stage))
    ending = torch.where(state.failed_steps >= _FAILED_STEPS_TO_STALL, Ending.STALLED, Ending.OUT_OF_STEPS)
    ending = torch.where(state.small_steps >= _SMALL_STEPS_TO_CONVERGE, Ending.CONVERGED, ending)
    return Solution(state.factors, state.deviance, ending)


def _is_running(state: NewtonState, max_steps: int) -> Tensor:
    has_converged = state.small_steps >= _SMALL_STEPS_TO_CONVERGE
    has_stalled = state.failed_steps >= _FAILED_STEPS_TO_STALL
    return ~has_converged & ~has_stalled & (state.steps < max_steps)


def _descend(session: Session, problem: Problem, start: Factors, stage: Stage) -> NewtonState:
    zeros = problem.counts.new_zeros(len(start.state))
    initial = NewtonState(start, zeros, relative_damping=zeros + 1, small_steps=zeros, failed_steps=zeros, steps=zeros)
    everyone = session.kept_or(initial)
    max_steps = session.options.max_steps
    is_single_estimate = len(zeros) == 1 and stage.shared
    while len(running := _is_running(everyone, max_steps).nonzero()[:, 0]):
        batch = _Batch(session, _with_counts_of(problem, running), everyone.take(running), stage)
        # Once half of the batch has ended, the rest go on as a smaller one.
        while 2 * int(_is_running(batch.state, max_steps).sum()) > len(running):
            step = batch.advance()
            everyone = everyone.combine(lambda old, new: old.index_copy(0, running, new), batch.state)
            session.keep(everyone)
            estimate = everyone.factors.take(0) if is_single_estimate else None
            session.report(stage.name, _metrics(step, batch.state), estimate)
    return everyone


def _with_counts_of(problem: Problem, models: Tensor) -> Problem:
    if len(problem.counts) == 1:
        return problem
    return problem._replace(counts=problem.counts.index_select(0, models))


def _metrics(step: StepInfo, state: NewtonState) -> dict[str, Tensor]:
    metrics = {"deviance": state.deviance, **step._asdict()}
    del metrics["decrease"], metrics["predicted"]
    return {name: values.median() for name, values in metrics.items()}


def curvature_precision(session: Session, problem: Problem, n_parameters: int) -> torch.dtype:
    """Single precision gains nothing on a Hessian small enough to diagonalise, and fails on a very stiff one."""
    is_small = n_parameters <= DENSE_LIMIT
    is_stiff = int(problem.circuits.lengths.max()) >= STIFF_LENGTH
    is_too_stiff = is_stiff and float(curvature_bound(problem).max()) > _STIFFEST_IN_SINGLE
    return torch.float64 if session.options.precision == "double" or is_small or is_too_stiff else torch.float32


class _Batch:
    """Models that take their steps together."""

    def __init__(self, session: Session, problem: Problem, state: NewtonState, stage: Stage) -> None:
        self.state = state
        self.stage = stage
        self.session = session
        self.parametrisation = KrausParametrisation(state.factors, problem.movable)
        self.loss = TransferLoss(
            problem.circuits,
            problem.counts,
            stage.loss,
            dim=state.factors.dim,
            n_models=len(state.steps),
            memory=session.memory,
            group=session.group if stage.shared else ALONE,
            prior=stage.prior,
            shots=problem.record_shots,
        )
        self.group = session.group if stage.shared else ALONE
        n_parameters = self.parametrisation.dimension
        self.objective = KrausObjective(
            self.loss, self.parametrisation, curvature_precision(session, problem, n_parameters)
        )
        self.points = self.parametrisation.parameters()

        transfer = to_transfer(state.factors)
        # A dense exact Hessian would take a pass through long circuits for each coordinate.
        is_iterative = self.loss.is_stiff and len(state.steps) == 1 and stage.shared
        self.optimizer = SaddleFreeNewton(self.points, solver="krylov" if is_iterative else "auto")
        is_warm_up = stage.relative_tolerance > 0
        has_room = frozen.has_room(transfer, session.memory)
        is_dear = quadratic.is_worthwhile(self.loss, transfer)
        self.takes_long_steps = is_iterative and not is_warm_up and is_dear and has_room

        self.frozen = None
        needs_whole_matrix = self.loss.is_stiff or (stage.prior is not None and stage.prior.metric is not None)
        if needs_whole_matrix and len(state.steps) == 1 and frozen.is_worthwhile(transfer, session.memory):
            self.frozen = frozen.FrozenCurvature(problem, stage.loss, transfer, session.memory, self.group)

        tolerance = session.options.tolerance
        if tolerance is None:
            tolerance = stage.tolerance * n_parameters
        self.rule = StoppingRule(tolerance, stage.relative_tolerance, curvature_bound(problem))

    def advance(self) -> StepInfo:
        """Take one step, and bring `state` up to date."""
        before = self.state
        step = self._step()
        is_small = self.rule.is_small(step, follows_failure=before.failed_steps > 0)
        has_failed = (step.decrease <= 0) & ~is_small
        # A stage that needs no confirmation ends on its first small step.
        credit = 1 if self.stage.confirm else _SMALL_STEPS_TO_CONVERGE
        after = NewtonState(
            factors=self.parametrisation.factors(self.points).map(Tensor.clone),
            deviance=step.loss,
            relative_damping=self.optimizer.state[self.points[0]]["relative_damping"],
            small_steps=torch.where(is_small, before.small_steps + credit, 0),
            failed_steps=torch.where(has_failed, before.failed_steps + 1, 0),
            steps=before.steps + 1,
        )
        if self.stage.loss is not Likelihood or self.stage.prior is not None:
            after = replace(after, deviance=self.loss.deviance(self.parametrisation(*self.points)))
        self.state = after.combine(self.group.broadcast)
        for point in self.points if self.group.size > 1 else ():
            point.copy_(self.group.broadcast(point))
        return step

    def _refresh(self, curvature: frozen.FrozenCurvature, *, always: bool) -> None:
        """Give the objective a matrix from near the present gate set."""
        state = self.state
        here = Anchor(state.factors, state.deviance)
        anchor = self.session.kept_or(here, "anchor")
        if not bool(state.steps):
            anchor = Anchor(state.factors, self.group.broadcast(self.loss.deviance(to_transfer(state.factors))))
        elif always or bool(frozen.is_stale(anchor.deviance, state.deviance, state.failed_steps)):
            anchor = here
        elif self.objective.frozen_curvature is not None:
            return
        self.session.keep(anchor, "anchor")
        self.objective.frozen_curvature = curvature.at(to_transfer(anchor.factors), self.objective.curvature_dtype)

    def _step(self) -> StepInfo:
        """Cheap steps get close. Thorough ones confirm the optimum, or take over a slow approach."""
        state = self.state
        is_thorough = bool(((state.small_steps == 1) | (state.steps > _CHEAP_STEPS)).any())
        is_long = self.takes_long_steps and not is_thorough and not bool(state.failed_steps)
        if self.frozen is not None:
            self._refresh(self.frozen, always=is_long)
        self.objective.exact_hessian = self.stage.confirm and is_thorough
        cheap = _PRECONDITIONED_SUBSPACE[self.stage.confirm] if self.frozen else _CHEAP_SUBSPACE
        self.optimizer.param_groups[0]["krylov_size"] = _THOROUGH_SUBSPACE if is_thorough else cheap
        self.optimizer.state[self.points[0]]["relative_damping"] = state.relative_damping
        # Inference mode saves a tenth of the time of a step, whose tensors are mostly small.
        with torch.inference_mode():
            if is_long:
                return quadratic.long_step(self.optimizer, self.objective, self.rule.tolerance)
            self.optimizer.step(self.objective)
        assert self.optimizer.info is not None
        return self.optimizer.info
