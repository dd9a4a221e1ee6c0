"""Find the right basin with no prior: rounds of random starts, until one fits or several agree.

Haar-random gates scramble every circuit, so descent from them ends at the model that predicts
uniform outcomes. Gates near the identity do not, and with small steps they grow into the true ones.
Where that fails, each qubit's own outcomes are fitted first, which is a far smaller problem.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchgst.fitting.loss.losses import LeastSquares, Likelihood
from torchgst.fitting.loss.objective import predict
from torchgst.fitting.runtime.session import Session, State, factors_of
from torchgst.fitting.search.explore import Minibatches, Schedule, descend
from torchgst.fitting.stages import Problem, Stage, length_cutoffs, minimise
from torchgst.fitting.starts import COLD_PADDING, near_identity, prepared, tensor_product, with_ideal_spam
from torchgst.geometry import seeded
from torchgst.model.circuits import random_circuits
from torchgst.model.factors import Factors, Ranks

_SPREADS = (0.4, 1.2, 0.2, 2.5, 0.8)
_SEARCH_RANK = 4
# Spread, rank and relative step of a single qubit's rounds. Unitary starts cannot settle for a dephased
# copy of the gates, and long steps reach gates that are half a turn from the identity.
_QUBIT_ROUNDS = ((0.4, 2, 1), (2.5, 1, 1), (1.2, 4, 2.5), (2.5, 1, 1), (0.2, 2, 0.6), (1.2, 1, 2.5), (0.8, 4, 1.5))
# Shares of the data's structure that a start leaves unexplained, beyond shot noise.
_PROMISING, _CONVINCING, _PLAUSIBLE = 0.3, 0.03, 0.25
_PATIENCE = 6  # rounds that a merely plausible solution must survive
_SAME_PREDICTIONS = 0.02  # mean variation distance
_POLISH = Stage("search", LeastSquares, 0.03, shared=False), Stage("search", Likelihood, 0.01, shared=False)


class Found(NamedTuple):
    factors: Factors  # a batch of one
    solved: bool
    rounds: int
    reason: str


class Search:
    """`given` supplies the fixed parts. `n_qubits` is set if the outcomes are bit strings in order."""

    def __init__(
        self, session: Session, problem: Problem, dim: int, ranks: Ranks, given: Factors | None, n_qubits: int | None
    ) -> None:
        self.session, self.dim, self.ranks, self.given, self.n_qubits = session, dim, ranks, given, n_qubits
        self.problem = problem.up_to_length(length_cutoffs(problem.circuits, dim)[0])
        self.circuits, self.counts = self.problem.circuits, self.problem.counts
        self.dtype = torch.complex64 if session.options.precision == "mixed" else torch.complex128

    def run(self) -> Found:
        session, group = self.session, self.session.group
        independent = len(self.circuits) * (self.counts.shape[-1] - 1)
        # Even the true model stays below this, and a fitted one has a lower deviance still.
        shot_noise = independent + 3 * math.sqrt(2 * independent)
        # Starts of one round share their assumptions, so their agreement counts only once others have been tried.
        earliest = 4 if self._first_outcome(self.counts, 0) else 2
        pool: State = {}
        rounds = 0
        while True:
            mine = rounds + group.rank
            rounds += group.size
            fresh = session.once(f"rounds to {rounds} of {group.size}", partial(self._shared_round, mine))
            pool = {name: torch.cat([pool[name], new]) if pool else new for name, new in fresh.items()}
            exhausted = rounds >= session.options.search_rounds
            if exhausted and not bool(pool["deviance"].isfinite().any()):
                leaders = factors_of(pool).take(pool["unexplained"].argsort()[:2])
                pool = session.once("last resort", partial(self._polished, leaders, rounds))
            order = torch.argsort(pool["unexplained"].clamp_max(1) + pool["deviance"].clamp_max(1e15))[:4]
            pool = {name: tensor[order] for name, tensor in pool.items()}
            best = factors_of(pool).take(slice(1))
            session.latest = best.take(0)
            deviance, unexplained, found_in = (float(pool[name][0]) for name in ("deviance", "unexplained", "round"))
            if deviance <= shot_noise:
                return Found(best, True, rounds, "a start reached the level of shot noise")
            settled = unexplained < _PLAUSIBLE and (exhausted or rounds - found_in > _PATIENCE)
            convincing = unexplained < _CONVINCING and rounds >= earliest
            if math.isfinite(deviance) and (convincing or settled) and self._confirmed(pool):
                return Found(best, True, rounds, "independent starts agree")
            if exhausted:
                reason = f"no start fitted the data in {rounds} round(s); raise search_rounds, or give a target"
                return Found(best, False, rounds, reason)

    def _shared_round(self, index: int) -> State:
        return {name: self.session.group.gather(tensor) for name, tensor in self._round(index).items()}

    def _round(self, index: int) -> State:
        """Explore, and polish the leaders if they deserve it. Later rounds take more and longer runs."""
        generator = seeded(self.session.options.seed, "search", index)
        effort = 1 + index // 4
        spread, rank, stride = _SPREADS[index % len(_SPREADS)], _SEARCH_RANK, (1, 1, 0.6, 1.5)[index // 2 % 4]
        if self.dim == 2:
            spread, rank, stride = _QUBIT_ROUNDS[index % len(_QUBIT_ROUNDS)]
        n_starts = max(4, 64 // self.dim if self.dim <= 4 else 4) * min(effort, 2)
        steps = 50 * self.dim * min(effort, 4)
        batches = Minibatches(self.circuits, self.dim, min(25 * self.dim, 200), generator)
        n_starts = max(2, min(n_starts, self.session.memory // (8 * batches.layouts[0].sweep_bytes)))
        if index % 2 and self.n_qubits and self.n_qubits > 1:
            kraus = self._qubit_by_qubit(n_starts, spread, steps // 2, index, generator)
        else:
            kraus = near_identity(n_starts, len(self.circuits.labels), self.dim, spread, generator)
        starts = self._starts(kraus, self.counts, rank, index, generator, self.given)
        length = 0.06 * math.sqrt(self.dim) * stride
        # Halfway, the worse half of the starts is dropped.
        for schedule in (Schedule(steps // 2, length, 0.7 * length), Schedule(steps // 2, 0.7 * length, 0.4 * length)):
            starts = self._descend(starts, batches, self.counts, schedule, generator, self.given is not None)
            starts = starts.take(self._unexplained(starts, self.counts).argsort()[: max(2, len(starts.state) // 2)])
        leaders = starts.take(slice(6 if self.dim == 2 else 2))
        unexplained = self._unexplained(leaders, self.counts).double()
        if self.dim == 2 or float(unexplained[0]) < _PROMISING:
            return self._polished(leaders, index)
        unpolished = {"deviance": torch.full_like(unexplained, torch.inf), "unexplained": unexplained}
        return {**self._at_final_ranks(leaders)._asdict(), **unpolished, "round": torch.full_like(unexplained, index)}

    def _first_outcome(self, counts: Tensor, index: int) -> int:
        """A guess at the outcome that the initial state gives.

        It is the first, unless the shortest circuits clearly differ. They can mislead, so some rounds go against them.
        """
        weights = torch.from_numpy((1.0 + self.circuits.lengths) ** -4).to(counts)
        frequencies = (weights @ (counts / counts.sum(-1, keepdim=True))).sum(0)
        other = 1 + frequencies[1:].argmax()
        chosen = index % 8 == 6 or (index % 4 < 2 and bool(frequencies[other] > 2 * frequencies[0]))
        return int(other * chosen)

    def _starts(
        self, kraus: Tensor, counts: Tensor, rank: int, index: int, generator: Generator, given: Factors | None
    ) -> Factors:
        outcome = self._first_outcome(counts, index)
        starts = with_ideal_spam(kraus.to(self.session.device), counts.shape[-1], outcome, generator)
        if given is not None:
            starts = Factors(starts.kraus, *(x.to(starts.kraus).expand(len(kraus), *x.shape) for x in given[1:]))
        starts = prepared(starts, starts.ranks._replace(kraus=rank), 0.2, generator, given, self.problem.movable)
        return starts.map(lambda factor: factor.to(self.dtype).contiguous())

    def _descend(
        self,
        starts: Factors,
        batches: Minibatches,
        counts: Tensor,
        schedule: Schedule,
        generator: Generator,
        masked: bool,
    ) -> Factors:
        counts = counts.to(self.dtype.to_real())
        free = [float(i in self.problem.movable.gates) for i in range(len(self.circuits.labels))]
        watch = partial(self.session.report, "search")
        return descend(starts, batches, counts, schedule, generator, watch, counts.new_tensor(free) if masked else None)

    def _qubit_by_qubit(self, n_starts: int, spread: float, steps: int, index: int, generator: Generator) -> Tensor:
        """Products of one-qubit channels that were each fitted to their own qubit's outcomes."""
        assert self.n_qubits is not None
        bits = self.counts[0].unflatten(-1, (2,) * self.n_qubits)
        batches = Minibatches(self.circuits, 2, 64, generator)
        tries, channels = 2 * max(n_starts, 8), []
        for qubit in range(self.n_qubits):
            counts = bits.movedim(qubit + 1, 1).flatten(2).sum(-1)[None]
            kraus = near_identity(tries, len(self.circuits.labels), 2, spread + 0.4, generator)
            starts = self._starts(kraus, counts, 2, index, generator, None)
            starts = self._descend(starts, batches, counts, Schedule(steps, 0.1, 0.04), generator, False)
            draws = torch.rand(2, n_starts, generator=generator, device="cpu").to(counts.device)
            kraus = starts.kraus[self._unexplained(starts, counts).argsort()[(draws[0] ** 2 * tries / 2).long()]]
            # One qubit's outcomes cannot tell a channel from its complex conjugate; the entangler can.
            channels.append(torch.where((draws[1] < 0.5).view(-1, 1, 1, 1, 1), kraus.conj(), kraus))
        return reduce(tensor_product, channels)

    def _unexplained(self, starts: Factors, counts: Tensor) -> Tensor:
        """The squared error beyond shot noise, relative to that of predicting the mean frequencies."""
        shots = counts.sum(-1, keepdim=True)
        frequencies = counts / shots
        noise = (frequencies * (1 - frequencies)).sum()
        error = (shots * (predict(self.circuits, starts, self.session.memory) - frequencies).square()).sum((1, 2))
        trivial = (shots * (frequencies - counts.sum(1, keepdim=True) / shots.sum()).square()).sum()
        return (error - noise) / (trivial - noise).clamp_min(0.1 * noise + 1e-9)

    def _at_final_ranks(self, starts: Factors) -> Factors:
        starts = starts.map(lambda factor: factor.to(torch.complex128))
        generator = seeded(self.session.options.seed, "padding")
        return prepared(starts, self.ranks, COLD_PADDING, generator, self.given, self.problem.movable)

    def _polished(self, starts: Factors, index: int) -> State:
        starts = self._at_final_ranks(starts)
        for stage in _POLISH:
            name = f"{stage.loss.__name__} by {self.session.group.rank}"
            starts, deviance, _ = minimise(self.session, name, self.problem, starts, stage)
        scores = {"deviance": deviance, "unexplained": self._unexplained(starts, self.counts)}
        return {**starts._asdict(), **scores, "round": torch.full_like(deviance, index)}

    def _confirmed(self, pool: State) -> bool:
        """Whether another start predicts the same as the best one, on circuits that neither has seen."""
        if len(pool["deviance"]) < 2:
            return False
        length = max(1, int(np.median(self.circuits.lengths)))
        count = min(200, len(self.circuits.labels) ** length)
        unseen = random_circuits(self.circuits.labels, count, length)
        predictions = predict(unseen, factors_of(pool), self.session.memory)
        distances = (predictions[1:] - predictions[0]).abs().sum(-1).mean(-1) / 2
        return bool((distances < _SAME_PREDICTIONS).any())
