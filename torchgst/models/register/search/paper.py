"""Algorithm 2 of Brieger, Roth and Kliesch as written: the reference that the default method is judged by.

It takes a Newton step on the measurement, the gates and the state in turn. A search does so on minibatches until
the loss is below δ (Eq. 29), and the refinement on all data until the loss changes by less than εδ (Eq. 30).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.fitting.losses import Deviance, LeastSquares, Loss
from torchgst.fitting.model import SearchOutcome
from torchgst.fitting.runtime.records import FAILED_STEPS_TO_STALL, SMALL_STEPS_TO_CONVERGE, Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry import gue_isometry, haar_isometry, seeded
from torchgst.models.register.kraus.objective import KrausObjective
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.rounds import Found
from torchgst.models.register.search.starts import prepared
from torchgst.optim import SaddleFreeNewton
from torchgst.optim.newton import move_to_best
from torchgst.quantum.factors import Factors, Movable

# The paper's settings: λ for the mean squared error, ε, the steps of one start, and the sizes of a minibatch.
_DAMPING = 1e-3
_RELATIVE_PRECISION = 1e-4
_STEPS_PER_START = 250
_ONE_QUBIT_BATCH, _LARGER_BATCH = 50, 120
# Its line searches try 36 lengths, where the default method tries 6.
_MEMORY_SHARE = 6

Metrics = dict[str, Tensor]


def stopping_value(likelihood: TreeLikelihood) -> float:
    """δ: twice the least-squares loss that shot noise alone is expected to cause."""
    frequencies = likelihood.frequencies
    return 2 * frequencies.shape[-1] * float((frequencies * (1 - frequencies)).sum())


def search(session: Session, model: KrausModel, likelihood: TreeLikelihood) -> Found:
    """Restart from GUE isometries until the loss on all data falls below δ."""
    n_gates, n_outcomes = len(likelihood.circuits.labels), likelihood.counts.shape[-1]
    dim, ranks = model.template.dim, model.ranks
    attempts = []
    for attempt in range(session.options.search_rounds):
        generator = seeded(session.options.seed, "restart", attempt)
        start = Factors.from_isometries(
            gue_isometry(1, n_gates, ranks.kraus * dim, dim, generator=generator),
            gue_isometry(1, n_outcomes * ranks.povm, dim, generator=generator),
            haar_isometry(1, ranks.state * dim, 1, generator=generator),
            n_outcomes,
        )
        start = prepared(start.to(session.device), ranks, 0.0, generator, model.fixed)
        alternation = _Alternation(session, likelihood, model.movable, LeastSquares, "search")
        state = session.once(f"restart {attempt}", partial(alternation.on_minibatches, start, attempt))
        if bool(state.converged):
            return Found(state.point, SearchOutcome(True, attempt + 1, "the loss fell below δ"))
        attempts.append(state.point)
    best = min(attempts, key=lambda point: float(alternation.loss_and_deviance(point)[0]))
    return Found(best, SearchOutcome(False, len(attempts), f"the loss stayed above δ in {len(attempts)} start(s)"))


def refine(session: Session, model: KrausModel, likelihood: TreeLikelihood, start: Factors) -> Iterate[Factors]:
    """From one start in the right basin to the optimum."""
    stages: dict[str, type[Loss]] = {"least-squares": LeastSquares}
    if session.options.loss == "likelihood":
        stages["likelihood"] = Deviance
    for stage, loss in stages.items():
        alternation = _Alternation(session, likelihood, model.movable, loss, stage)
        state = session.once(stage, partial(alternation.on_all_data, start))
        start = state.point

    # Rejected steps leave the loss unchanged too, so the gradient must confirm that this is an optimum.
    objective, points = _objective(session, likelihood, state.point, model.movable, loss)
    sure_gain = objective.expand(points).gradient.square().sum(-1) / (2 * likelihood.curvature_bound())
    is_stationary = bool(sure_gain < max(1.0, _RELATIVE_PRECISION * stopping_value(likelihood)))
    if is_stationary or not bool(state.converged):
        return state
    none = torch.zeros_like(state.steps)
    return replace(state, small_steps=none, failed_steps=none + FAILED_STEPS_TO_STALL)


class _Alternation(NamedTuple):
    session: Session
    likelihood: TreeLikelihood
    movable: Movable
    loss: type[Loss]
    stage: str

    def on_minibatches(self, start: Factors, attempt: int) -> Iterate[Factors]:
        options, likelihood = self.session.options, self.likelihood
        state = self.session.kept() or Iterate.at(start)
        batch_size = _ONE_QUBIT_BATCH if start.dim == 2 else _LARGER_BATCH
        while not bool(state.converged) and int(state.steps) < min(options.max_steps, _STEPS_PER_START):
            generator = seeded(options.seed, "batch", attempt, int(state.steps))
            order = torch.randperm(len(likelihood.circuits), generator=generator, device="cpu")
            batch = likelihood.select(order[:batch_size].numpy())
            state, _ = self._advanced(state, batch, lambda value: value <= stopping_value(likelihood))
        return state

    def on_all_data(self, start: Factors) -> Iterate[Factors]:
        state = self.session.kept() or Iterate.at(start)
        precision = _RELATIVE_PRECISION * stopping_value(self.likelihood)
        previous = self.loss_and_deviance(state.point)[0] if bool(state.steps) else math.inf

        def has_settled(value: Tensor) -> Tensor:
            return (value - previous).abs() <= precision

        while not bool(state.converged) and int(state.steps) < self.session.options.max_steps:
            state, previous = self._advanced(state, self.likelihood, has_settled)
        return state

    def loss_and_deviance(self, factors: Factors) -> tuple[Tensor, Tensor]:
        """On all circuits."""
        probabilities = predict(self.likelihood.circuits, factors, self.session.memory)
        return self.loss(self.likelihood.counts).value(probabilities), self.likelihood.deviances(probabilities).sum(-1)

    def _advanced(
        self, state: Iterate[Factors], batch: TreeLikelihood, is_done: Callable[[Tensor], Tensor]
    ) -> tuple[Iterate[Factors], Tensor]:
        """After one round on `batch`; and the loss there."""
        session = self.session
        factors, metrics = _alternate(session, batch, self.movable, state.point, self.loss)
        value, deviance = self.loss_and_deviance(factors)
        small_steps = torch.where(is_done(value), SMALL_STEPS_TO_CONVERGE, torch.zeros_like(value))
        state = replace(state, point=factors, deviance=deviance, steps=state.steps + 1, small_steps=small_steps)
        state = state.combine(session.group.broadcast)
        session.keep(state)
        session.latest = state.point
        metrics |= {"loss": value, "deviance": state.deviance}
        session.report(self.stage, {name: number[0] for name, number in metrics.items()}, state.point.take(0))
        return state, value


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
    session: Session, likelihood: TreeLikelihood, factors: Factors, block: Movable, loss: type[Loss]
) -> tuple[KrausObjective, list[Tensor]]:
    memory = session.memory // _MEMORY_SHARE
    transfer_loss = likelihood.loss(loss, factors.dim, memory)
    parametrisation = KrausParametrisation(factors, block)
    return KrausObjective(transfer_loss, parametrisation), parametrisation.parameters()


def _alternate(
    session: Session, likelihood: TreeLikelihood, movable: Movable, factors: Factors, loss: type[Loss]
) -> tuple[Factors, Metrics]:
    """One step on each block. Also returns the last block's diagnostics."""
    method = session.options.method
    for block in _blocks(movable, per_gate=method == "paper-per-gate"):
        objective, points = _objective(session, likelihood, factors, block, loss)
        if method == "paper-gd":
            metrics = _gradient_step(objective, points)
        else:
            # Our loss is m·(all shots) times the paper's mean squared error.
            metrics = _newton_step(
                objective, points, _DAMPING * likelihood.counts.shape[-1] * float(likelihood.counts.sum())
            )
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
