"""Algorithm 2 of Brieger, Roth and Kliesch as written: the reference that the default method is judged by.

It takes a Newton step on the measurement, the gates and the state in turn. A search does so on minibatches until
the loss is below δ (Eq. 29), and the refinement on all data until the loss changes by less than εδ (Eq. 30).
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchgst.fitting.convergence import curvature_bound
from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.loss.kraus import KrausParametrisation
from torchgst.fitting.loss.losses import LeastSquares, Likelihood, Loss, circuit_deviances
from torchgst.fitting.loss.objective import KrausObjective
from torchgst.fitting.loss.transfer_loss import TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.records import AlternatingState, Ending, Solution
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.search.rounds import Found
from torchgst.fitting.starts import FixedParts, prepared
from torchgst.geometry import gue_isometry, haar_isometry, seeded
from torchgst.model.factors import Factors, Movable, Ranks
from torchgst.optim import SaddleFreeNewton
from torchgst.optim.newton import move_to_best

# The paper's settings: λ for the mean squared error, ε, the steps of one start, and the sizes of a minibatch.
_DAMPING = 1e-3
_RELATIVE_PRECISION = 1e-4
_STEPS_PER_START = 250
_ONE_QUBIT_BATCH, _LARGER_BATCH = 50, 120
# Its line searches try 36 lengths, where the default method tries 6.
_MEMORY_SHARE = 6

Metrics = dict[str, Tensor]


def stopping_value(problem: Problem) -> float:
    """δ: twice the least-squares loss that shot noise alone is expected to cause."""
    frequencies = problem.frequencies
    return 2 * frequencies.shape[-1] * float((frequencies * (1 - frequencies)).sum())


def search(session: Session, problem: Problem, dim: int, ranks: Ranks, fixed: FixedParts) -> Found:
    """Restart from GUE isometries until the loss on all data falls below δ."""
    n_gates, n_outcomes = len(problem.circuits.labels), problem.counts.shape[-1]
    attempts = []
    for attempt in range(session.options.search_rounds):
        generator = seeded(session.options.seed, "restart", attempt)
        start = Factors.from_isometries(
            gue_isometry(1, n_gates, ranks.kraus * dim, dim, generator=generator),
            gue_isometry(1, n_outcomes * ranks.povm, dim, generator=generator),
            haar_isometry(1, ranks.state * dim, 1, generator=generator),
            n_outcomes,
        )
        start = prepared(start.to(session.device), ranks, 0.0, generator, fixed)
        state = session.once(f"restart {attempt}", partial(_on_minibatches, session, problem, start, attempt))
        if bool(state.done):
            return Found(state.factors, True, attempt + 1, "the loss fell below δ")
        attempts.append(state)
    best = min(attempts, key=lambda state: float(state.loss))
    return Found(best.factors, False, len(attempts), f"the loss stayed above δ in {len(attempts)} start(s)")


def refine(session: Session, problem: Problem, start: Factors) -> Solution:
    """From one start in the right basin to the optimum."""
    stages: dict[str, type[Loss]] = {"least-squares": LeastSquares}
    if session.options.loss == "likelihood":
        stages["likelihood"] = Likelihood
    for stage, loss in stages.items():
        state = session.once(stage, partial(_on_all_data, session, problem, start, loss, stage))
        start = state.factors

    # Rejected steps leave the loss unchanged too, so the gradient must confirm that this is an optimum.
    objective, points = _objective(session, problem, state.factors, problem.movable, loss)
    sure_gain = objective.expand(points).gradient.square().sum(-1) / (2 * curvature_bound(problem))
    is_stationary = sure_gain < max(1.0, _RELATIVE_PRECISION * stopping_value(problem))
    ending = torch.where(is_stationary, Ending.CONVERGED, Ending.STALLED)
    return Solution(state.factors, state.deviance, torch.where(state.done, ending, Ending.OUT_OF_STEPS))


def _initial_state(problem: Problem, start: Factors) -> AlternatingState:
    infinity = problem.counts.new_full((1,), torch.inf)
    zero = torch.zeros_like(infinity)
    return AlternatingState(start, deviance=infinity, loss=infinity, steps=zero, done=zero.bool())


def _on_minibatches(session: Session, problem: Problem, start: Factors, attempt: int) -> AlternatingState:
    state = session.kept_or(_initial_state(problem, start))
    batch_size = _ONE_QUBIT_BATCH if start.dim == 2 else _LARGER_BATCH
    while not bool(state.done) and int(state.steps) < min(session.options.max_steps, _STEPS_PER_START):
        generator = seeded(session.options.seed, "batch", attempt, int(state.steps))
        order = torch.randperm(len(problem.circuits), generator=generator, device="cpu")
        factors, metrics = _alternate(session, problem.select(order[:batch_size].numpy()), state.factors, LeastSquares)
        value, deviance = _on_every_circuit(session, problem, factors, LeastSquares)
        state = AlternatingState(factors, deviance, value, state.steps + 1, done=value <= stopping_value(problem))
        state = _recorded(session, "search", state, metrics)
    return state


def _on_all_data(session: Session, problem: Problem, start: Factors, loss: type[Loss], stage: str) -> AlternatingState:
    state = session.kept_or(_initial_state(problem, start))
    precision = _RELATIVE_PRECISION * stopping_value(problem)
    while not bool(state.done) and int(state.steps) < session.options.max_steps:
        factors, metrics = _alternate(session, problem, state.factors, loss)
        value, deviance = _on_every_circuit(session, problem, factors, loss)
        has_settled = (value - state.loss).abs() <= precision
        state = _recorded(
            session, stage, AlternatingState(factors, deviance, value, state.steps + 1, has_settled), metrics
        )
    return state


def _on_every_circuit(session: Session, problem: Problem, factors: Factors, loss: type[Loss]) -> tuple[Tensor, Tensor]:
    """The loss and the deviance."""
    probabilities = predict(problem.circuits, factors, session.memory)
    return loss(problem.counts).value(probabilities), circuit_deviances(probabilities, problem.counts).sum(-1)


def _recorded(session: Session, stage: str, state: AlternatingState, metrics: Metrics) -> AlternatingState:
    state = state.combine(session.group.broadcast)
    session.keep(state)
    metrics = metrics | {"loss": state.loss, "deviance": state.deviance}
    session.report(stage, {name: value[0] for name, value in metrics.items()}, state.factors.take(0))
    return state


def _blocks(movable: Movable, per_gate: bool) -> list[Movable]:
    """The parts that move, one after the other."""
    gate_groups = [(gate,) for gate in movable.gates] if per_gate else [movable.gates]
    blocks = [
        Movable((), povm=movable.povm, state=False),
        *(Movable(gates, povm=False, state=False) for gates in gate_groups),
        Movable((), povm=False, state=movable.state),
    ]
    return [block for block in blocks if any(block)]


def _objective(
    session: Session, problem: Problem, factors: Factors, block: Movable, loss: type[Loss]
) -> tuple[KrausObjective, list[Tensor]]:
    memory = session.memory // _MEMORY_SHARE
    transfer_loss = TransferLoss(problem.circuits, problem.counts, loss, dim=factors.dim, n_models=1, memory=memory)
    parametrisation = KrausParametrisation(factors, block)
    return KrausObjective(transfer_loss, parametrisation), parametrisation.parameters()


def _alternate(session: Session, problem: Problem, factors: Factors, loss: type[Loss]) -> tuple[Factors, Metrics]:
    """One step on each block. Also returns the last block's diagnostics."""
    method = session.options.method
    for block in _blocks(problem.movable, per_gate=method == "paper-per-gate"):
        objective, points = _objective(session, problem, factors, block, loss)
        if method == "paper-gd":
            metrics = _gradient_step(objective, points)
        else:
            # Our loss is m·(all shots) times the paper's mean squared error.
            metrics = _newton_step(objective, points, _DAMPING * problem.counts.shape[-1] * float(problem.counts.sum()))
        factors = objective.parametrisation.factors(points)
    return factors, metrics


def _newton_step(objective: KrausObjective, points: list[Tensor], damping: float) -> Metrics:
    optimizer = SaddleFreeNewton(points, damping=damping, solver="dense")
    optimizer.step(objective)
    assert optimizer.info is not None
    metrics = optimizer.info._asdict()
    del metrics["decrease"], metrics["predicted"]
    return metrics


def _gradient_step(objective: KrausObjective, points: list[Tensor]) -> Metrics:
    model = objective.expand(points)
    norm = model.gradient.norm(dim=-1).clamp_min(1e-300)
    lengths = 2 ** torch.arange(1, -17, -0.5, dtype=norm.dtype, device=norm.device)
    downhill = -model.gradient / norm
    decrease, best = move_to_best(points, model.tangents(downhill[:, None] * lengths[:, None]), objective, model.value)
    return {"gradient_norm": norm, "step_size": lengths[best] * (decrease > 0)}
