"""Newton stages: least squares on ever longer circuits, then the likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.loss.kraus import FreeFactors, Movable
from torchgst.fitting.loss.losses import LeastSquares, Likelihood
from torchgst.fitting.loss.objective import GSTObjective
from torchgst.fitting.runtime.group import ALONE
from torchgst.fitting.runtime.session import Session, State, factors_of
from torchgst.model.circuits import Circuits
from torchgst.model.factors import Factors
from torchgst.optim import SaddleFreeNewton

_FIRST_LENGTH, _LENGTH_FACTOR = 16, 4
_QUIET_STEPS = 2
_CHEAP_STEPS = 25
_KRYLOV_SIZES = {False: 9, True: 40}
_MAX_REJECTIONS = 8
_DOUBLE_UP_TO = 120  # coordinates; single precision gains nothing on so few


class Problem(NamedTuple):
    circuits: Circuits
    counts: Tensor  # (S or 1, N, m), on the device
    movable: Movable

    def select(self, indices: np.ndarray) -> Problem:
        if len(indices) == len(self.circuits):
            return self
        rows = torch.from_numpy(indices).to(self.counts.device)
        return Problem(self.circuits.select(indices), self.counts.index_select(1, rows), self.movable)

    def up_to_length(self, length: float) -> Problem:
        return self.select(np.flatnonzero(self.circuits.lengths <= length))


class Stage(NamedTuple):
    """What one run of Newton steps minimises, and when it stops."""

    name: str  # as callbacks see it
    loss: type[LeastSquares] | type[Likelihood]
    relative_tolerance: float = 0.0  # a warm-up may stop while each step still gains this share
    confirm: bool = False  # whether a second step, with the exact Hessian, must also gain little
    shared: bool = True  # whether all processes work on these models together
    tolerance: float = 1e-3  # per parameter, unless the options give one


WARM_UP = Stage("least-squares", LeastSquares, 0.1)


class Outcome(NamedTuple):
    factors: Factors
    deviance: Tensor  # (S,)
    converged: Tensor  # (S,)


def minimise(session: Session, name: str, problem: Problem, start: Factors, stage: Stage) -> Outcome:
    """Take saddle-free Newton steps on S models at once, until each has converged."""
    state = session.once(name, lambda: _newton_steps(session, problem, start, stage))
    return Outcome(factors_of(state), state["deviance"], state["quiet"] >= _QUIET_STEPS)


def _newton_steps(session: Session, problem: Problem, start: Factors, stage: Stage) -> State:
    zeros = problem.counts.new_zeros(len(start.state))
    counters = {"damping": zeros + 1, "deviance": zeros, "quiet": zeros, "rejected": zeros, "steps": zeros}
    state = session.unfinished() or {**start._asdict(), **counters}
    while len(active := _unfinished(state, session).nonzero()[:, 0]):
        part = {name: tensor.index_select(0, active) for name, tensor in state.items()}
        counts = problem.counts if len(problem.counts) == 1 else problem.counts.index_select(0, active)
        free = FreeFactors(factors_of(part), problem.movable)
        single = session.options.precision == "mixed" and free.dimension > _DOUBLE_UP_TO
        objective = GSTObjective(
            problem.circuits,
            counts,
            free,
            stage.loss,
            memory=session.memory,
            curvature_dtype=torch.float32 if single else torch.float64,
            group=session.group if stage.shared else ALONE,
        )
        points = free.parameters()
        optimizer = SaddleFreeNewton(points)
        optimizer.state[points[0]]["relative_damping"] = part["damping"]
        tolerance = stage.tolerance * free.dimension if session.options.tolerance is None else session.options.tolerance
        # Once half of the batch is done, the outer loop goes on with the rest alone.
        while 2 * int(_unfinished(part, session).sum()) > len(active):
            # Cheap steps get close. Thorough ones confirm the optimum, or take over a slow approach.
            thorough = bool(((part["quiet"] == 1) | (part["steps"] > _CHEAP_STEPS)).any())
            objective.exact = stage.confirm and thorough
            optimizer.param_groups[0]["krylov_size"] = _KRYLOV_SIZES[thorough]
            with torch.inference_mode():
                optimizer.step(objective)
            info = optimizer.info
            assert info is not None
            small = torch.maximum(info.decrease, info.predicted) < tolerance + stage.relative_tolerance * info.loss
            part = {
                **free.factors(points).map(Tensor.clone)._asdict(),
                "damping": optimizer.state[points[0]]["relative_damping"],
                "deviance": info.loss if stage.loss is Likelihood else objective.deviance(points),
                "quiet": (part["quiet"] + (1 if stage.confirm else _QUIET_STEPS)) * small,
                "rejected": (part["rejected"] + 1) * (info.decrease <= 0),
                "steps": part["steps"] + 1,
            }
            state = {name: tensor.index_copy(0, active, part[name]) for name, tensor in state.items()}
            session.keep(state)
            metrics = {"deviance": part["deviance"], **info._asdict()}
            del metrics["decrease"], metrics["predicted"]
            estimate = factors_of(state).take(0) if len(zeros) == 1 and stage.shared else None
            session.report(stage.name, {name: value.median() for name, value in metrics.items()}, estimate)
    return state


def _unfinished(state: State, session: Session) -> Tensor:
    working = (state["quiet"] < _QUIET_STEPS) & (state["rejected"] < _MAX_REJECTIONS)
    return working & (state["steps"] < session.options.max_steps)


def length_cutoffs(circuits: Circuits, dim: int) -> list[int]:
    """Growing limits on the length, the last of which admits every circuit.

    An error of ε per gate puts a circuit of length 1/ε in the wrong basin, so each stage must pin the
    gates down before longer circuits join. The first stage needs enough circuits to do that.
    """
    lengths = np.sort(circuits.lengths)
    cutoff = max(_FIRST_LENGTH, int(lengths[min(len(lengths) // 4, 10 * dim**2)]))
    cutoffs = []
    while 1.5 * cutoff < lengths[-1]:
        cutoffs.append(int(lengths[lengths <= cutoff][-1]))
        cutoff *= _LENGTH_FACTOR
    return sorted({*cutoffs, int(lengths[-1])})


def final_stage(session: Session) -> Stage:
    loss = session.options.loss
    return Stage(loss, Likelihood if loss == "likelihood" else LeastSquares, confirm=True)


def refine(session: Session, problem: Problem, start: Factors) -> Outcome:
    """From a start in the right basin to the optimum."""
    for cutoff in length_cutoffs(problem.circuits, start.dim):
        start = minimise(session, f"length {cutoff}", problem.up_to_length(cutoff), start, WARM_UP).factors
    return minimise(session, "final", problem, start, final_stage(session))
