"""Find the right basin with no prior: rounds of random starts, until one fits or several agree.

This replaces the restarts of the paper's Algorithm 2. Haar-random gates scramble every circuit, so descent from
them ends at the model that predicts uniform outcomes. Gates near the identity do not, and with small steps they
grow into the true ones. Where that fails, each qubit's own outcomes are fitted first, a far smaller problem.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.loss.losses import LeastSquares, Likelihood, circuit_deviances
from torchgst.fitting.problem import Problem
from torchgst.fitting.runtime.records import Candidates
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.search.explore import Minibatches, Schedule, descend
from torchgst.fitting.search.recipes import Recipe, recipe
from torchgst.fitting.stages import Stage, minimise
from torchgst.fitting.starts import COLD_PADDING, FixedParts, near_identity, prepared, tensor_product, with_ideal_spam
from torchgst.geometry import seeded
from torchgst.model.circuits import random_circuits
from torchgst.model.factors import Factors, Movable, Ranks

# Shares of the data's structure that a start leaves unexplained. Starts in the wrong basin leave half or more;
# real devices, which no model fits, leave about a hundredth.
_WORTH_POLISHING = 0.3
_PLAUSIBLE = 0.25
_CONVINCING = 0.03
# Rounds that a merely plausible solution must survive: one cycle through the recipes.
_PATIENCE = 6
# Mean variation distance between two starts that count as one solution; a few times that of shot noise.
_SAME_PREDICTIONS = 0.02
# Polished starts in one basin differ by up to this share of their deviance.
_SAME_DEVIANCE = 0.05
_POOL_SIZE = 4
# A start is this far from unitary, so that it feels the short circuits before the long ones.
_START_PADDING = 0.2
# Copies of a minibatch's states that one step holds for each start.
_LIVE_COPIES = 8
# Polishing only has to rank the starts, so it stops early.
_POLISHING = {
    "LeastSquares": Stage("search", LeastSquares, relative_tolerance=0.03, shared=False),
    "Likelihood": Stage("search", Likelihood, relative_tolerance=0.01, shared=False),
}


class Found(NamedTuple):
    factors: Factors  # a batch of one
    solved: bool
    rounds: int
    reason: str


class Search:
    """`n_qubits` is set if the outcomes are the bit strings of the whole register, in order."""

    def __init__(
        self, session: Session, problem: Problem, dim: int, ranks: Ranks, fixed: FixedParts, n_qubits: int | None
    ) -> None:
        self.session = session
        self.problem = problem.shortest(dim)
        self.dim = dim
        self.ranks = ranks
        self.fixed = fixed
        self.n_qubits = n_qubits
        self.n_gates = len(problem.circuits.labels)
        self.dtype = torch.complex64 if session.options.precision == "mixed" else torch.complex128

    def run(self, max_rounds: int, incumbent: Factors | None = None) -> Found:
        """A start that finds the `incumbent` again, a batch of one, ends the search with that as the result."""
        session, group = self.session, self.session.group
        pool: Candidates | None = None
        rounds = 0
        while True:
            my_round = rounds + group.rank
            rounds += group.size
            fresh = session.once(f"rounds to {rounds} of {group.size}", partial(self._shared_round, my_round))
            pool = fresh if pool is None else pool.followed_by(fresh)
            is_last = rounds >= max_rounds
            if is_last and not bool(pool.deviance.isfinite().any()):
                leaders = pool.factors.take(pool.unexplained.argsort()[:2])
                pool = session.once("last resort", partial(self._polished, leaders, rounds)).combine(group.broadcast)
            pool = _leaders(pool)
            best = pool.factors.take(slice(1))
            session.latest = best.take(0)
            if incumbent is not None and self._finds_again(pool, incumbent):
                return Found(incumbent, True, rounds, "an independent start agrees")
            if reason := self._reason_to_accept(pool, rounds, is_last):
                return Found(best, True, rounds, reason)
            if is_last:
                reason = f"no start fitted the data in {rounds} round(s); raise search_rounds, or give a target"
                return Found(best, False, rounds, reason)

    def _reason_to_accept(self, pool: Candidates, rounds: int, is_last: bool) -> str | None:
        deviance, unexplained = float(pool.deviance[0]), float(pool.unexplained[0])
        # Even the true model stays below this limit, and a fitted one has a lower deviance still.
        if deviance <= self.problem.shot_noise_limit():
            return "a start reached the level of shot noise"
        # Starts of one round share their assumptions, so their agreement counts only once others have been tried.
        earliest = 4 if self._initial_outcome(self.problem, 0) else 2
        is_convincing = unexplained < _CONVINCING and rounds >= earliest
        has_survived = is_last or rounds - float(pool.round[0]) > _PATIENCE
        is_credible = math.isfinite(deviance) and (is_convincing or (unexplained < _PLAUSIBLE and has_survived))
        if is_credible and self.session.group.agree(self._is_confirmed(pool)):
            return "independent starts agree"
        return None

    def _finds_again(self, pool: Candidates, incumbent: Factors) -> bool:
        probabilities = predict(self.problem.circuits, incumbent, self.session.memory)
        ratio = pool.deviance[0] / circuit_deviances(probabilities, self.problem.counts).sum()
        return self.session.group.agree((pool.unexplained[0] < _PLAUSIBLE) & ((ratio - 1).abs() < _SAME_DEVIANCE))

    def _is_confirmed(self, pool: Candidates) -> bool:
        """Whether another start predicts the same as the best one, on circuits that neither has seen."""
        circuits = self.problem.circuits
        length = max(1, int(np.median(circuits.lengths)))
        unseen = random_circuits(circuits.labels, min(200, self.n_gates**length), length)
        predictions = predict(unseen, pool.factors, self.session.memory)
        distances = (predictions[1:] - predictions[0]).abs().sum(-1).mean(-1) / 2
        return bool((distances < _SAME_PREDICTIONS).any())

    def _shared_round(self, index: int) -> Candidates:
        return self._round(index).combine(self.session.group.gather)

    def _round(self, index: int) -> Candidates:
        """Explore, and polish the leaders if they deserve it."""
        problem, memory = self.problem, self.session.memory
        plan = recipe(index, self.dim)
        generator = seeded(self.session.options.seed, "search", index)
        batches = Minibatches(problem.circuits, self.dim, plan.batch_size, generator)
        affordable = memory // (_LIVE_COPIES * batches.layouts[0].sweep_bytes)
        plan = plan._replace(n_starts=max(2, min(plan.n_starts, affordable)))

        if index % 2 and self.n_qubits and self.n_qubits > 1:
            kraus = self._qubit_by_qubit(self.n_qubits, plan, index, generator)
        else:
            kraus = near_identity(plan.n_starts, self.n_gates, self.dim, plan.spread, generator)
        starts = self._starts(kraus, problem, plan.rank, index, generator, self.fixed)
        for schedule in plan.schedules:
            starts = self._descend(starts, batches, problem, schedule, generator)
            better_half = problem.unexplained(starts, memory).argsort()[: max(2, len(starts.state) // 2)]
            starts = starts.take(better_half)

        leaders = starts.take(slice(plan.n_leaders))
        unexplained = problem.unexplained(leaders, memory).double()
        # On one qubit, Newton steps cost so little that every round gets them.
        if self.dim == 2 or float(unexplained[0]) < _WORTH_POLISHING:
            return self._polished(leaders, index)
        no_deviance = torch.full_like(unexplained, torch.inf)
        return Candidates(self._at_final_ranks(leaders), no_deviance, unexplained, torch.full_like(unexplained, index))

    @staticmethod
    def _initial_outcome(problem: Problem, round_index: int) -> int:
        """A guess at the outcome that the initial state gives.

        It is the first, unless the shortest circuits clearly differ. They can mislead, so half of the rounds
        ignore them, and one in eight takes the other outcome whatever they say.
        """
        weights = torch.from_numpy((1.0 + problem.circuits.lengths) ** -4).to(problem.counts)
        frequencies = (weights @ problem.frequencies).sum(0)
        other = 1 + int(frequencies[1:].argmax())
        is_clearly_other = bool(frequencies[other] > 2 * frequencies[0])
        if round_index % 8 == 6 or (round_index % 4 < 2 and is_clearly_other):
            return other
        return 0

    def _starts(
        self, kraus: Tensor, problem: Problem, rank: int, index: int, generator: Generator, fixed: FixedParts
    ) -> Factors:
        outcome = self._initial_outcome(problem, index)
        starts = with_ideal_spam(kraus.to(self.session.device), problem.counts.shape[-1], outcome, generator)
        if fixed.values is not None:
            # Fixed parts are given in a basis, so the state and the measurement must start in the same one.
            given = fixed.values.map(lambda factor: factor.to(starts.kraus)).take(None).repeated(len(kraus))
            starts = given._replace(kraus=starts.kraus)
        starts = prepared(starts, starts.ranks._replace(kraus=rank), _START_PADDING, generator, fixed)
        return starts.to(self.dtype).map(Tensor.contiguous)

    def _descend(
        self, starts: Factors, batches: Minibatches, problem: Problem, schedule: Schedule, generator: Generator
    ) -> Factors:
        counts = problem.counts.to(self.dtype.to_real())
        is_free = counts.new_tensor([gate in problem.movable.gates for gate in range(self.n_gates)])
        return descend(starts, batches, counts, schedule, generator, partial(self.session.report, "search"), is_free)

    def _qubit_by_qubit(self, n_qubits: int, plan: Recipe, index: int, generator: Generator) -> Tensor:
        """Products (S, n, rank, d, d) of one-qubit channels that were each fitted to their own qubit's outcomes."""
        counts_by_bit = self.problem.counts[0].unflatten(-1, (2,) * n_qubits)
        nothing_fixed = FixedParts(Movable.everything(self.n_gates))
        batches = Minibatches(self.problem.circuits, 2, 64, generator)
        schedule = Schedule(plan.schedules[0].steps, 0.1, 0.04)
        n_tries = 2 * max(plan.n_starts, 8)
        channels = []
        for qubit in range(n_qubits):
            marginal_counts = counts_by_bit.movedim(qubit + 1, 1).flatten(2).sum(-1)[None]
            marginal = Problem(self.problem.circuits, marginal_counts, nothing_fixed.movable)
            kraus = near_identity(n_tries, self.n_gates, 2, plan.spread + 0.4, generator)
            tries = self._starts(kraus, marginal, 2, index, generator, nothing_fixed)
            tries = self._descend(tries, batches, marginal, schedule, generator)

            # Each start draws from the better half of the tries, and most often from the best.
            place, coin = torch.rand(2, plan.n_starts, generator=generator, device="cpu").to(marginal_counts.device)
            ranking = marginal.unexplained(tries, self.session.memory).argsort()
            kraus = tries.kraus[ranking[(place**2 * n_tries / 2).long()]]
            # One qubit's outcomes cannot tell a channel from its complex conjugate; the entangler can.
            channels.append(torch.where((coin < 0.5).view(-1, 1, 1, 1, 1), kraus.conj(), kraus))
        return reduce(tensor_product, channels)

    def _at_final_ranks(self, starts: Factors) -> Factors:
        generator = seeded(self.session.options.seed, "padding")
        return prepared(starts.to(torch.complex128), self.ranks, COLD_PADDING, generator, self.fixed)

    def _polished(self, starts: Factors, index: int) -> Candidates:
        models = self._at_final_ranks(starts)
        for name, stage in _POLISHING.items():
            solution = minimise(self.session, f"{name} by {self.session.group.rank}", self.problem, models, stage)
            models = solution.factors
        unexplained = self.problem.unexplained(models, self.session.memory)
        return Candidates(models, solution.deviance, unexplained, torch.full_like(unexplained, index))


def _leaders(pool: Candidates) -> Candidates:
    """The best few, by deviance; unpolished ones come last, in the order of what they leave unexplained."""
    score = pool.deviance.clamp_max(1e15) + pool.unexplained.clamp_max(1)
    return pool.take(score.argsort()[:_POOL_SIZE])
