"""`fit`: from counts to an estimate."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from typing import Any

import torch

from torchgst import threads
from torchgst.errors import InputWarning
from torchgst.fitting import stages
from torchgst.fitting.checks import outcome_warnings
from torchgst.fitting.local.driver import run_local_fit
from torchgst.fitting.local.setup import LocalSetup
from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.options import FitOptions
from torchgst.fitting.problem import Problem
from torchgst.fitting.ranks import Ladder, climb_ranks
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Ending, Number, Progress, Solution
from torchgst.fitting.runtime.session import AFTER_THE_FIT, Callback, Session, Stopped, log_scalars
from torchgst.fitting.scales import with_calibrated_scales
from torchgst.fitting.search import paper
from torchgst.fitting.search.rounds import Found, Search
from torchgst.fitting.second_look import SAME_FIT, is_suspect, second_look
from torchgst.fitting.setup import Setup
from torchgst.fitting.starts import COLD_PADDING, WARM_PADDING, prepared
from torchgst.fitting.statistics.shrinkage import shrink
from torchgst.geometry import seeded
from torchgst.model.dataset import Dataset, as_dataset
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.factors import Factors
from torchgst.model.gateset import GateSet
from torchgst.model.local.module import LocalGateSet

# Rounds that a second look may search for: the first cycle through the recipes, at low effort.
_SECOND_LOOK_ROUNDS = 8
_FAILURES = {
    Ending.OUT_OF_STEPS: "the last stage ran out of steps; raise max_steps or tolerance",
    Ending.STALLED: "every step was rejected or not finite, although the gradient is not small; "
    "try precision double, or another seed",
}


def fit(
    data: Dataset,
    target: GateSet | LocalGateSet | None = None,
    *,
    init: str | GateSet | LocalGateSet = "target",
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
    data, callbacks = as_dataset(data), list(callbacks)
    if writer is not None:
        callbacks.append(partial(log_scalars, writer))
    checked, group = FitOptions.from_keywords(options), Group.world() if distributed else ALONE
    if checked.model == "local":
        return run_local_fit(LocalSetup.checked(data, target, init, checked), callbacks, Progress(), group)
    with threads.managed():
        setup = Setup.checked(data, target, init, checked)
    return run_fit(setup, callbacks, Progress(), group)


def _require_same_fit(group: Group, setup: Setup) -> None:
    """Processes that add up their results must have been given the same work. Their resources may differ."""
    if group.size == 1:
        return
    group.require_same("data", setup.data.fingerprint())
    options = asdict(setup.options) | {"device": None, "memory": None}
    group.require_same("options", json.dumps([options, setup.fixed_names, setup.padding]))
    for name, model in ("target", setup.target), ("start", setup.start):
        # Each process has computed it with its own rounding, so only the leading digits can be compared.
        digits = model and (1e4 * model.double_factors().pauli().flat() + 0.123).floor().long().tolist()
        group.require_same(name, repr(digits))


@torch.inference_mode(False)
@torch.no_grad()
def run_fit(setup: Setup, callbacks: Iterable[Callback], progress: Progress, group: Group = ALONE) -> FitResult:
    """Fit, adding to `progress` and skipping what it holds already."""
    with threads.managed(len(setup.data) * setup.dim**4):
        return _run_fit(setup, callbacks, progress, group)


def _run_fit(setup: Setup, callbacks: Iterable[Callback], progress: Progress, group: Group) -> FitResult:
    data = setup.data
    _require_same_fit(group, setup)
    session = Session(setup.options, callbacks, progress, group)
    fitter = _Fitter(setup, session)

    notes = list(setup.notes)
    if setup.target is not None:
        target = setup.target.double_factors().to(session.device)
        notes += session.within_memory(lambda: outcome_warnings(fitter.problem, data.outcomes, target, session.memory))
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=6)

    try:
        factors, status, reason = fitter.solve()
    except Stopped:
        factors, status, reason = fitter.latest_estimate()
    problem = fitter.problem
    probabilities = session.within_memory(lambda: predict(problem.circuits, factors.take(None), session.memory))
    seconds = session.once("seconds", lambda: Number(problem.counts.new_tensor(session.clock())))
    return FitResult(
        model=fitter.model_of(factors),
        data=data,
        target=setup.target,
        options=setup.options,
        status=status,
        reason=reason,
        deviance=float(problem.deviances(probabilities).sum()),
        seconds=float(seconds.value),
        search_rounds=fitter.found.rounds if fitter.found else 0,
        history=tuple(step for step in progress.history if step["stage"] not in AFTER_THE_FIT),
        rank_comparison=tuple(rung._asdict() for rung in fitter.ladder.rungs) if fitter.ladder else (),
        warnings=tuple(notes),
        noise_widths=fitter.noise_widths,
    )


class _Fitter:
    """The order of the work: a start, the stages at one rank or at several, and a second look if they fit poorly."""

    def __init__(self, setup: Setup, session: Session) -> None:
        self.setup = setup
        self.session = session
        self.start, self.padding = setup.start, setup.padding
        self.problem = Problem.of(setup.data, setup.fixed.movable, session.device)
        if isinstance(self.start, ExtendedGateSet):
            self.start = self.start.with_factors(self.start.double_factors().to(session.device)).fix(*setup.fixed_names)
            self.problem = Problem.for_model(setup.data, self.start, session.device)
        self.is_newton = setup.options.method == "newton"
        self.found: Found | None = None
        self.ladder: Ladder | None = None
        self.noise_widths: tuple[float, ...] | None = None

    def solve(self) -> tuple[Factors, str, str]:
        """The estimate, its status and the reason for it."""
        setup, session = self.setup, self.session
        if isinstance(self.start, ExtendedGateSet) and self.start.roster.families:
            self._calibrate_scales(self.start)
        if self.start is None:
            self.found = self._search()
            start = self.found.factors
        else:
            start = self.start.double_factors().to(session.device).take(None).map(session.group.broadcast)
        solution = self._refined(start)

        if self.found and not self.found.solved:
            return solution.factors.take(0), "search_failed", self.found.reason
        if self.is_newton and session.within_memory(lambda: is_suspect(session, self.problem, solution)):
            solution = self._looked_at_again(solution, start)
        ending = Ending(int(solution.ending))
        if ending != Ending.CONVERGED:
            return solution.factors.take(0), "not_converged", _FAILURES[ending]
        if setup.options.shrink:
            shrunk = session.within_memory(lambda: shrink(session, self.problem, solution, setup.fixed))
            solution, self.noise_widths = shrunk
        prelude = f"{self.found.reason}, then " if self.found else ""
        return solution.factors.take(0), "converged", prelude + "the deviance stopped changing"

    def model_of(self, factors: Factors) -> GateSet:
        if isinstance(self.start, ExtendedGateSet):
            return self.start.with_factors(factors)
        return GateSet(factors, self.setup.data.labels, self.setup.data.outcomes, self.setup.fixed_names)

    def _calibrate_scales(self, start: ExtendedGateSet) -> None:
        setup, session = self.setup, self.session
        generator = seeded(setup.options.seed, "padding")
        padded = prepared(start.double_factors().take(None), setup.ranks, self.padding, generator, setup.fixed)
        self.start = with_calibrated_scales(session, setup.data, start, padded.map(session.group.broadcast))
        self.problem = Problem.for_model(setup.data, self.start, session.device)
        self.padding = WARM_PADDING

    def latest_estimate(self) -> tuple[Factors, str, str]:
        """What `solve` returns when a callback cuts it short."""
        if self.session.latest is not None:
            return self.session.latest, "stopped", "a callback ended the fit"
        data = self.setup.data
        if isinstance(self.start, ExtendedGateSet):
            return self.start.double_factors(), "stopped", "a callback ended the fit before any estimate"
        placeholder = GateSet.random(data.labels, self.setup.dim, outcomes=data.outcomes).double_factors()
        return placeholder.to(self.session.device), "stopped", "a callback ended the fit before any estimate"

    def _search(self) -> Found:
        setup = self.setup
        if self.is_newton:
            return self._searcher().run(setup.options.search_rounds)
        return paper.search(self.session, self.problem, setup.dim, setup.ranks, setup.fixed)

    def _searcher(self) -> Search:
        setup = self.setup
        return Search(self.session, self.problem, setup.dim, setup.ranks, setup.fixed, setup.n_qubits)

    def _refined(self, start: Factors) -> Solution:
        setup = self.setup
        if setup.options.rank != "auto":
            return self._at_rank(self.padding, start, setup.ranks.kraus)
        # A low rank can be too poor a model to start from, but a search's solution never is.
        restart_below = setup.ranks.kraus if self.found else 1
        self.ladder = climb_ranks(partial(self._at_rank, COLD_PADDING), start, setup.fixed.movable, restart_below)
        return self.ladder.best

    def _at_rank(self, padding: float, start: Factors, rank: int) -> Solution:
        def compute() -> Solution:
            generator = seeded(self.setup.options.seed, "padding")
            padded = prepared(start, self.setup.ranks._replace(kraus=rank), padding, generator, self.setup.fixed)
            refine = stages.refine if self.is_newton else paper.refine
            return refine(self.session, self.problem, padded)

        return self.session.once(f"rank {rank}", compute)

    def _looked_at_again(self, solution: Solution, start: Factors) -> Solution:
        def search(incumbent: Factors) -> Factors:
            return self._searcher().run(min(_SECOND_LOOK_ROUNDS, self.setup.options.search_rounds), incumbent).factors

        look = partial(second_look, self.session, self.problem, solution, start, self.setup.fixed)
        may_search = not self.found and not isinstance(self.start, ExtendedGateSet)
        better = self.session.once("second look", partial(look, search if may_search else None))
        if self.ladder and float(solution.deviance - better.deviance) > SAME_FIT:
            # The ranks were compared in the wrong basin.
            return self._compared_again(better)
        return better

    def _compared_again(self, solution: Solution) -> Solution:
        """Each rank starts from `solution` and takes all circuits at once: the length stages are what lost it."""

        def at_rank(start: Factors, rank: int) -> Solution:
            ranks = self.setup.ranks._replace(kraus=rank)
            padding = stages.safe_padding(self.problem)
            padded = prepared(start, ranks, padding, seeded(self.setup.options.seed, "padding"), self.setup.fixed)
            final = stages.final_stage(self.session)
            return stages.minimise(self.session, f"again at rank {rank}", self.problem, padded, final)

        self.ladder = climb_ranks(at_rank, solution.factors, self.setup.fixed.movable, solution.factors.ranks.kraus + 1)
        return self.ladder.best
