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

from torchgst.data.circuits import random_circuits
from torchgst.data.dataset import bit_strings
from torchgst.fitting.losses import Deviance, LeastSquares
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import SearchOutcome
from torchgst.fitting.objective import Stage
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.geometry import seeded
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.explore import Minibatches, Schedule, descend
from torchgst.models.register.search.recipes import Recipe, recipe
from torchgst.models.register.search.starts import (
    COLD_PADDING,
    FixedParts,
    near_identity,
    prepared,
    tensor_product,
    with_ideal_spam,
)
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.factors import Factors, Movable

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
    "Likelihood": Stage("search", Deviance, relative_tolerance=0.01, shared=False),
}


class Found(NamedTuple):
    point: Factors  # a batch of one
    outcome: SearchOutcome


class _Pool(NamedTuple):
    """The leaders of a search. A start that was not worth polishing has an infinite deviance."""

    starts: Iterate[Factors]
    unexplained: Tensor  # the share of the data's structure that each misses, beyond shot noise
    round: Tensor  # in which each was found

    def joined(self, other: _Pool) -> _Pool:
        return _Pool(self.starts.followed_by(other.starts), *map(torch.cat, zip(self[1:], other[1:], strict=True)))

    def leaders(self) -> _Pool:
        """The best few, by deviance; unpolished ones come last, in the order of what they leave unexplained."""
        score = self.starts.deviance.clamp_max(1e15) + self.unexplained.clamp_max(1)
        best = score.argsort()[:_POOL_SIZE]
        return _Pool(self.starts.take(best), self.unexplained[best], self.round[best])


class Search:
    def __init__(self, session: Session, model: KrausModel, likelihood: TreeLikelihood) -> None:
        self.session = session
        self.model = model
        self.dim = model.template.dim
        self.likelihood = likelihood.shortest(self.dim)
        self.fixed = model.fixed
        self.n_gates = len(likelihood.circuits.labels)
        self.dtype = torch.complex64 if session.options.precision == "mixed" else torch.complex128
        # Each qubit's outcomes can be fitted alone if they are the bit strings of the whole register, in order.
        self.n_qubits = qubit_count(self.dim)
        if model.template.outcomes != bit_strings(self.n_qubits):
            self.n_qubits = 0

    def run(self, max_rounds: int, incumbent: Factors | None = None) -> Found:
        """A start that finds the `incumbent` again, a batch of one, ends the search with that as the result."""
        session, group = self.session, self.session.group
        pool: _Pool | None = None
        rounds = 0
        while True:
            name = f"rounds to {rounds + group.size} of {group.size}"
            fresh = self._pool_of(session.once(name, partial(self._shared_round, rounds + group.rank)), rounds)
            rounds += group.size
            pool = fresh if pool is None else pool.joined(fresh)

            is_last = rounds >= max_rounds
            if is_last and not bool(pool.starts.deviance.isfinite().any()):
                leaders = pool.starts.point.take(pool.unexplained.argsort()[:2])
                polished = session.once("last resort", partial(self._polished, leaders))
                pool = self._pool_of(polished.combine(group.broadcast), rounds)
            pool = pool.leaders()
            best = session.latest = pool.starts.point.take(slice(1))

            if incumbent is not None and self._finds_again(pool, incumbent):
                return Found(incumbent, SearchOutcome(True, rounds, "an independent start agrees"))
            if reason := self._reason_to_accept(pool, rounds, is_last):
                return Found(best, SearchOutcome(True, rounds, reason))
            if is_last:
                reason = f"no start fitted the data in {rounds} round(s); raise search_rounds, or give a target"
                return Found(best, SearchOutcome(False, rounds, reason))

    def _pool_of(self, starts: Iterate[Factors], round_index: int) -> _Pool:
        unexplained = self.session.group.broadcast(self.likelihood.unexplained(starts.point, self.session.memory))
        return _Pool(starts, unexplained, torch.full_like(unexplained, round_index))

    def _reason_to_accept(self, pool: _Pool, rounds: int, is_last: bool) -> str | None:
        deviance, unexplained = float(pool.starts.deviance[0]), float(pool.unexplained[0])
        # Even the true model stays below this limit, and a fitted one has a lower deviance still.
        if deviance <= self.likelihood.shot_noise_limit():
            return "a start reached the level of shot noise"

        # Starts of one round share their assumptions, so their agreement counts only once others have been tried.
        earliest = 4 if self._initial_outcome(self.likelihood, 0) else 2
        is_convincing = unexplained < _CONVINCING and rounds >= earliest
        has_survived = is_last or rounds - float(pool.round[0]) > _PATIENCE
        is_credible = math.isfinite(deviance) and (is_convincing or (unexplained < _PLAUSIBLE and has_survived))
        if is_credible and self.session.group.agree(self._is_confirmed(pool)):
            return "independent starts agree"
        return None

    def _finds_again(self, pool: _Pool, incumbent: Factors) -> bool:
        ratio = pool.starts.deviance[0] / self.model.deviance(self.session, self.likelihood, incumbent)
        return self.session.group.agree((pool.unexplained[0] < _PLAUSIBLE) & ((ratio - 1).abs() < _SAME_DEVIANCE))

    def _is_confirmed(self, pool: _Pool) -> bool:
        """Whether another start predicts the same as the best one, on circuits that neither has seen."""
        circuits = self.likelihood.circuits
        length = max(1, int(np.median(circuits.lengths)))
        unseen = random_circuits(circuits.labels, min(200, self.n_gates**length), length)
        predictions = predict(unseen, pool.starts.point, self.session.memory)
        distances = (predictions[1:] - predictions[0]).abs().sum(-1).mean(-1) / 2
        return bool((distances < _SAME_PREDICTIONS).any())

    def _shared_round(self, index: int) -> Iterate[Factors]:
        return self._round(index).combine(self.session.group.gather)

    def _round(self, index: int) -> Iterate[Factors]:
        """Explore, and polish the leaders if they deserve it."""
        likelihood, memory = self.likelihood, self.session.memory
        plan = recipe(index, self.dim)
        generator = seeded(self.session.options.seed, "search", index)
        batches = Minibatches(likelihood.circuits, self.dim, plan.batch_size, generator)
        affordable = memory // (_LIVE_COPIES * batches.layouts[0].sweep_bytes)
        plan = plan._replace(n_starts=max(2, min(plan.n_starts, affordable)))

        if index % 2 and self.n_qubits > 1:
            kraus = self._qubit_by_qubit(self.n_qubits, plan, index, generator)
        else:
            kraus = near_identity(plan.n_starts, self.n_gates, self.dim, plan.spread, generator)
        starts = self._starts(kraus, likelihood, plan.rank, index, generator, self.fixed)
        for schedule in plan.schedules:
            starts = self._descend(starts, batches, likelihood, schedule, generator, self.fixed)
            better_half = likelihood.unexplained(starts, memory).argsort()[: max(2, len(starts.state) // 2)]
            starts = starts.take(better_half)

        leaders = starts.take(slice(plan.n_leaders))
        unexplained = likelihood.unexplained(leaders, memory).double()
        # On one qubit, Newton steps cost so little that every round gets them.
        if self.dim == 2 or float(unexplained[0]) < _WORTH_POLISHING:
            return self._polished(leaders)
        return Iterate.at(self._at_final_ranks(leaders), deviance=torch.full_like(unexplained, torch.inf))

    @staticmethod
    def _initial_outcome(likelihood: TreeLikelihood, round_index: int) -> int:
        """A guess at the outcome that the initial state gives.

        It is the first, unless the shortest circuits clearly differ. They can mislead, so half of the rounds
        ignore them, and one in eight takes the other outcome whatever they say.
        """
        weights = torch.from_numpy((1.0 + likelihood.circuits.lengths) ** -4).to(likelihood.counts)
        frequencies = (weights @ likelihood.frequencies).sum(0)
        other = 1 + int(frequencies[1:].argmax())
        is_clearly_other = bool(frequencies[other] > 2 * frequencies[0])
        if round_index % 8 == 6 or (round_index % 4 < 2 and is_clearly_other):
            return other
        return 0

    def _starts(
        self, kraus: Tensor, likelihood: TreeLikelihood, rank: int, index: int, generator: Generator, fixed: FixedParts
    ) -> Factors:
        outcome = self._initial_outcome(likelihood, index)
        starts = with_ideal_spam(kraus.to(self.session.device), likelihood.counts.shape[-1], outcome, generator)
        if fixed.values is not None:
            # Fixed parts are given in a basis, so the state and the measurement must start in the same one.
            given = fixed.values.map(lambda factor: factor.to(starts.kraus)).take(None).repeated(len(kraus))
            starts = given._replace(kraus=starts.kraus)
        starts = prepared(starts, starts.ranks._replace(kraus=rank), _START_PADDING, generator, fixed)
        return starts.to(self.dtype).map(Tensor.contiguous)

    def _descend(
        self,
        starts: Factors,
        batches: Minibatches,
        likelihood: TreeLikelihood,
        schedule: Schedule,
        generator: Generator,
        fixed: FixedParts,
    ) -> Factors:
        counts = likelihood.counts.to(self.dtype.to_real())
        is_free = counts.new_tensor([gate in fixed.movable.gates for gate in range(self.n_gates)])
        return descend(starts, batches, counts, schedule, generator, partial(self.session.report, "search"), is_free)

    def _qubit_by_qubit(self, n_qubits: int, plan: Recipe, index: int, generator: Generator) -> Tensor:
        """Products (S, n, rank, d, d) of one-qubit channels that were each fitted to their own qubit's outcomes."""
        counts_by_bit = self.likelihood.counts[0].unflatten(-1, (2,) * n_qubits)
        nothing_fixed = FixedParts(Movable.everything(self.n_gates))
        batches = Minibatches(self.likelihood.circuits, 2, 64, generator)
        schedule = Schedule(plan.schedules[0].steps, 0.1, 0.04)
        n_tries = 2 * max(plan.n_starts, 8)
        channels = []
        for qubit in range(n_qubits):
            marginal_counts = counts_by_bit.movedim(qubit + 1, 1).flatten(2).sum(-1)[None]
            marginal = TreeLikelihood(self.likelihood.circuits, marginal_counts)
            kraus = near_identity(n_tries, self.n_gates, 2, plan.spread + 0.4, generator)
            tries = self._starts(kraus, marginal, 2, index, generator, nothing_fixed)
            tries = self._descend(tries, batches, marginal, schedule, generator, nothing_fixed)

            # Each start draws from the better half of the tries, and most often from the best.
            place, coin = torch.rand(2, plan.n_starts, generator=generator, device="cpu").to(marginal_counts.device)
            ranking = marginal.unexplained(tries, self.session.memory).argsort()
            kraus = tries.kraus[ranking[(place**2 * n_tries / 2).long()]]
            # One qubit's outcomes cannot tell a channel from its complex conjugate; the entangler can.
            channels.append(torch.where((coin < 0.5).view(-1, 1, 1, 1, 1), kraus.conj(), kraus))
        return reduce(tensor_product, channels)

    def _at_final_ranks(self, starts: Factors) -> Factors:
        generator = seeded(self.session.options.seed, "padding")
        return prepared(starts.to(torch.complex128), self.model.ranks, COLD_PADDING, generator, self.fixed)

    def _polished(self, starts: Factors) -> Iterate[Factors]:
        points = self._at_final_ranks(starts)
        for name, stage in _POLISHING.items():
            name += f" by {self.session.group.rank}"
            solution = minimise(self.session, name, self.model, self.likelihood, points, stage)
            points = solution.point
        return solution
