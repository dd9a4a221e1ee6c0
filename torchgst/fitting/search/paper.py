"""Algorithm 2 of Brieger, Roth and Kliesch as written: the reference that the default method is judged by."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchgst.fitting.loss.kraus import FreeFactors, Movable
from torchgst.fitting.loss.losses import LeastSquares, Likelihood, Loss, circuit_deviances
from torchgst.fitting.loss.objective import GSTObjective, predict
from torchgst.fitting.runtime.session import Session, State, factors_of
from torchgst.fitting.search.rounds import Found
from torchgst.fitting.stages import Outcome, Problem
from torchgst.fitting.starts import prepared
from torchgst.geometry import gue_isometry, haar_isometry, seeded
from torchgst.model.factors import Factors, Ranks
from torchgst.optim import SaddleFreeNewton
from torchgst.optim.newton import move_to_best

_DAMPING = 1e-3  # for the mean squared error
_RELATIVE_PRECISION = 1e-4
_STEPS_PER_START = 250


def stopping_value(counts: Tensor) -> float:
    """δ: twice the least-squares loss that shot noise alone is expected to cause."""
    frequencies = counts / counts.sum(-1, keepdim=True)
    return 2 * counts.shape[-1] * float((frequencies * (1 - frequencies)).sum())


def _blocks(movable: Movable, per_gate: bool) -> list[Movable]:
    gates = [(gate,) for gate in movable.gates] if per_gate else [movable.gates]
    blocks = [
        Movable((), movable.povm, False),
        *(Movable(g, False, False) for g in gates),
        Movable((), False, movable.state),
    ]
    return [block for block in blocks if any(block)]


def _alternate(session: Session, problem: Problem, factors: Factors, loss: type[Loss]) -> tuple[Factors, State]:
    """Update the measurement, then the gates, then the state. Also returns the last block's diagnostics."""
    method = session.options.method
    for block in _blocks(problem.movable, method == "paper-per-gate"):
        free = FreeFactors(factors, block)
        objective = GSTObjective(problem.circuits, problem.counts, free, loss, memory=session.memory // 6)
        points = free.parameters()
        if method == "paper-gd":
            model = objective.expand(points)
            norm = model.gradient.norm(dim=-1).clamp_min(1e-300)
            lengths = 2 ** torch.arange(1, -17, -0.5, dtype=norm.dtype, device=norm.device)
            tangents = model.tangents(-(model.gradient / norm)[:, None] * lengths[:, None])
            decrease, best = move_to_best(points, tangents, objective, model.value)
            metrics = {"gradient_norm": norm, "step_size": lengths[best] * (decrease > 0)}
        else:
            damping = _DAMPING * problem.counts.shape[-1] * float(problem.counts.sum())
            optimizer = SaddleFreeNewton(points, damping=damping, solver="dense")
            optimizer.step(objective)
            assert optimizer.info is not None
            metrics = dict(zip(optimizer.info._fields[3:], optimizer.info[3:], strict=True))
        factors = free.factors(points)
    return factors, metrics


def _iterate(
    session: Session, problem: Problem, start: Factors, loss: type[Loss], stage: str, attempt: int | None
) -> State:
    """On minibatches until the loss is below δ if `attempt` is given; else on all data until it settles."""
    delta, count = stopping_value(problem.counts), len(problem.circuits)
    infinity = problem.counts.new_full((1,), torch.inf)
    state = session.unfinished() or {
        **start._asdict(),
        "loss": infinity,
        "steps": infinity.new_zeros(1),
        "done": infinity < 0,
    }
    limit = session.options.max_steps if attempt is None else min(session.options.max_steps, _STEPS_PER_START)
    while not bool(state["done"]) and (step := int(state["steps"])) < limit:
        batch = problem
        if attempt is not None:
            generator = seeded(session.options.seed, "batch", attempt, step)
            order = torch.randperm(count, generator=generator, device="cpu")
            batch = problem.select(order[: 50 if start.dim == 2 else 120].numpy())
        factors, metrics = _alternate(session, batch, factors_of(state), loss)
        probabilities = predict(problem.circuits, factors, session.memory)
        value = loss(problem.counts).value(probabilities)
        done = (value - state["loss"]).abs() <= delta * _RELATIVE_PRECISION if attempt is None else value <= delta
        deviance = circuit_deviances(probabilities, problem.counts).sum(-1)
        state = {**factors._asdict(), "loss": value, "deviance": deviance, "steps": state["steps"] + 1, "done": done}
        session.keep(state)
        metrics |= {"loss": value, "deviance": deviance}
        session.report(stage, {name: value[0] for name, value in metrics.items()}, factors.take(0))
    return state


def search(session: Session, problem: Problem, dim: int, ranks: Ranks, given: Factors | None) -> Found:
    """Restart from GUE isometries until the loss on all data falls below δ."""
    n_outcomes, attempts = problem.counts.shape[-1], []
    for attempt in range(session.options.search_rounds):
        generator = seeded(session.options.seed, "restart", attempt)
        start = Factors.from_isometries(
            gue_isometry(1, len(problem.circuits.labels), ranks.kraus * dim, dim, generator=generator),
            gue_isometry(1, n_outcomes * ranks.povm, dim, generator=generator),
            haar_isometry(1, ranks.state * dim, 1, generator=generator),
            n_outcomes,
        ).map(lambda factor: factor.to(session.device))
        start = prepared(start, ranks, 0.0, generator, given, problem.movable)
        run = partial(_iterate, session, problem, start, LeastSquares, "search", attempt)
        attempts.append(session.once(f"restart {attempt}", run))
        if bool(attempts[-1]["done"]):
            return Found(factors_of(attempts[-1]), True, attempt + 1, "the loss fell below δ")
    best = min(attempts, key=lambda state: float(state["loss"]))
    return Found(factors_of(best), False, len(attempts), f"the loss stayed above δ in {len(attempts)} start(s)")


def refine(session: Session, problem: Problem, start: Factors) -> Outcome:
    losses: dict[str, type[Loss]] = {"least-squares": LeastSquares}
    if session.options.loss == "likelihood":
        losses["likelihood"] = Likelihood
    for stage, loss in losses.items():
        state = session.once(stage, partial(_iterate, session, problem, start, loss, stage, None))
        start = factors_of(state)
    return Outcome(start, state["deviance"], state["done"])
