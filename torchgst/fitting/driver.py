"""`fit`: from counts to an estimate."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from torchgst.errors import InputError, InputWarning, located
from torchgst.fitting import stages
from torchgst.fitting.checks import outcome_warnings
from torchgst.fitting.loss.kraus import Movable
from torchgst.fitting.loss.losses import circuit_deviances
from torchgst.fitting.loss.objective import predict
from torchgst.fitting.options import FitOptions
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.resources import irreducible_bytes, require_memory
from torchgst.fitting.runtime.session import Callback, Progress, Session, State, Stopped, factors_of, log_scalars
from torchgst.fitting.search import paper
from torchgst.fitting.search.rounds import Found, Search
from torchgst.fitting.stages import Problem
from torchgst.fitting.starts import COLD_PADDING, WARM_PADDING, check_fixed_gates_fit, prepared
from torchgst.geometry import seeded
from torchgst.model.dataset import Dataset, bit_strings, outcome_qubits
from torchgst.model.factors import Factors, Ranks, parameter_count
from torchgst.model.gateset import GateSet, check_ranks
from torchgst.model.standard import standard_target

_AUTO_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def fit(
    data: Dataset,
    target: GateSet | None = None,
    *,
    init: str | GateSet = "target",
    callbacks: Iterable[Callback] = (),
    writer: Any = None,
    distributed: bool = False,
    **options: Any,
) -> FitResult:
    """Find the physical gate set of a given rank that makes `data` most likely.

    Args:
        data: circuits and counts.
        target: the intended gate set. By default, what the gate names stand for.
        init: `"target"`, `"random"` for a search that uses no target, or a gate set to start from.
        callbacks: called with a `Step` after every step.
        writer: a `SummaryWriter` that receives every step's metrics. It is left open.
        distributed: share the work among all processes of `torch.distributed`. Each must make this call.
        **options: the fields of `FitOptions`, such as `rank` and `seed`.
    """
    callbacks = [*callbacks, *([partial(log_scalars, writer)] if writer is not None else [])]
    group = Group.world() if distributed else ALONE
    return Fit(data, target, init, FitOptions.from_keywords(options)).run(callbacks, Progress(), group)


class Fit:
    """A fit whose input has been checked. Building one raises every `InputError`; `run` does the work."""

    def __init__(self, data: Dataset, target: GateSet | None, init: str | GateSet, options: FitOptions) -> None:
        if not isinstance(init, GateSet) and init not in ("target", "random"):
            raise InputError(f"init: expected 'target', 'random' or a GateSet, got {init!r}")
        if not data.labels:
            raise InputError("the circuits hold no gates")
        if target is None and (init == "target" or (init == "random" and options.fix)):
            target = standard_target(data)
        self.data, self.options, self.padding = (data, options, COLD_PADDING if init == "target" else WARM_PADDING)
        with located("the target"):
            self.target = _matched(target, data)
        with located("the start"):
            self.start = (
                _matched(init, data) if isinstance(init, GateSet) else self.target if init == "target" else None
            )
        reference = self.target or self.start
        self.dim = reference.dim if reference else options.dim or len(data.outcomes)
        if dims := {options.dim, self.start and self.start.dim} - {None, self.dim}:
            raise InputError(f"the target has dimension {self.dim}, but the start or `dim` has {dims.pop()}")
        self.ranks = Ranks(
            min(4, self.dim**2) if options.rank == "auto" else int(options.rank),
            options.povm_rank or self.dim,
            options.state_rank or self.dim,
        )
        check_ranks(self.ranks, self.dim, len(data.outcomes))
        needed = irreducible_bytes(len(data.labels), len(data.outcomes), self.dim, self.ranks, len(data))
        require_memory(needed, Session(options).memory)
        self.fixed = reference.fix(*options.fix).fixed if reference else ()
        self.movable = Movable.of(reference) if reference else Movable(tuple(range(len(data.labels))))
        if not any(self.movable):
            raise InputError("every gate, the state and the measurement are fixed, so there is nothing to fit")
        self.given = reference.double_factors() if reference and self.fixed else None
        if self.given:
            check_fixed_gates_fit(self.given, self.movable, 1 if options.rank == "auto" else self.ranks.kraus)
        if self.target is None and not options.fix:
            with suppress(InputError):  # only for the analysis to compare with
                standard = standard_target(data)
                self.target = standard if standard.dim == self.dim else None

    @torch.no_grad()
    def run(self, callbacks: Iterable[Callback], progress: Progress, group: Group = ALONE) -> FitResult:
        session = Session(self.options, callbacks, progress, group)
        problem = Problem(self.data.circuits, self.data.counts[None].to(session.device), self.movable)
        found, notes = None, []
        comparison: list[dict[str, float]] = []
        if self.target is not None:
            target = self.target.double_factors().map(lambda factor: factor.to(session.device))
            notes = outcome_warnings(problem, self.data.outcomes, target, session.memory)
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=4)
        try:
            if self.start is None:
                found = self._search(session, problem)
                start = found.factors
            else:
                start = self.start.double_factors().map(lambda factor: factor[None].to(session.device))
            if self.options.rank == "auto":
                state, comparison = self._choose_rank(session, problem, start)
            else:
                state = self._at_rank(session, problem, start, self.ranks.kraus, self.padding)
            factors = factors_of(state).take(0)
            status, reason = self._verdict(found, bool(state["converged"]))
        except Stopped:
            factors = (
                session.latest or GateSet.random(self.data.labels, self.dim, outcomes=self.data.outcomes).factors()
            )
            factors = factors.map(lambda factor: factor.to(session.device))
            status, reason = (
                "stopped",
                "a callback ended the fit" + ("" if session.latest else " before any estimate"),
            )
        probabilities = predict(problem.circuits, factors.take(None), session.memory)
        deviance = float(circuit_deviances(probabilities, problem.counts).sum())
        seconds = session.once("seconds", lambda: {"seconds": problem.counts.new_tensor(session.clock())})
        return FitResult(
            model=GateSet(factors, self.data.labels, self.data.outcomes, self.fixed),
            data=self.data,
            target=self.target,
            options=self.options,
            status=status,
            reason=reason,
            deviance=deviance,
            seconds=float(seconds["seconds"]),
            search_rounds=found.rounds if found else 0,
            history=tuple(step for step in progress.history if step["stage"] != "bootstrap"),
            rank_comparison=tuple(comparison),
            warnings=tuple(notes),
        )

    def _search(self, session: Session, problem: Problem) -> Found:
        if self.options.method != "newton":
            return paper.search(session, problem, self.dim, self.ranks, self.given)
        n_qubits = outcome_qubits(self.data.outcomes)
        if n_qubits and (self.data.outcomes != bit_strings(n_qubits) or self.dim != 2**n_qubits):
            n_qubits = None
        return Search(session, problem, self.dim, self.ranks, self.given, n_qubits).run()

    def _at_rank(self, session: Session, problem: Problem, start: Factors, rank: int, padding: float) -> State:
        def compute() -> State:
            generator = seeded(self.options.seed, "padding")
            ranks = self.ranks._replace(kraus=rank)
            refine = stages.refine if self.options.method == "newton" else paper.refine
            outcome = refine(session, problem, prepared(start, ranks, padding, generator, self.given, self.movable))
            return {**outcome.factors._asdict(), "deviance": outcome.deviance, "converged": outcome.converged}

        return session.once(f"rank {rank}", compute)

    def _choose_rank(self, session: Session, problem: Problem, start: Factors) -> tuple[State, list[dict[str, float]]]:
        """Grow the rank, each fit starting from the last, until the AIC has risen twice in a row."""
        rows: list[dict[str, float]] = []
        states = []
        for rank in [rank for rank in _AUTO_RANKS if rank < self.dim**2] + [self.dim**2]:
            states.append(self._at_rank(session, problem, start, rank, COLD_PADDING))
            # A low rank can be too poor a model to start from, but a search's solution never is.
            if self.start is not None or rank >= self.ranks.kraus:
                start = factors_of(states[-1])
            counts = parameter_count(
                len(self.movable.gates), len(self.data.outcomes), self.dim, self.ranks._replace(kraus=rank)
            )
            parameters = sum(count for count, free in zip(counts, self.movable, strict=True) if free)
            deviance = float(states[-1]["deviance"])
            rows.append(
                {"rank": rank, "deviance": deviance, "parameters": parameters, "aic": deviance + 2 * parameters}
            )
            best = min(range(len(rows)), key=lambda i: rows[i]["aic"])
            if len(rows) - best > 2:
                break
        return states[best], rows

    def _verdict(self, found: Found | None, converged: bool) -> tuple[str, str]:
        if found and not found.solved:
            return "search_failed", found.reason
        if not converged:
            return "not_converged", "the last stage ran out of steps or stalled; raise max_steps or tolerance"
        return "converged", (f"{found.reason}, then " if found else "") + "the deviance stopped changing"


def _matched(model: GateSet | None, data: Dataset) -> GateSet | None:
    return None if model is None else model.select(data.labels, data.outcomes)
