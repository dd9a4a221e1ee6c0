"""The order of a fit's work: a start, the stages at one rank or at several, and a second look if they fit poorly."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import torch

from torchgst import threads
from torchgst.errors import InputWarning
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding, SearchOutcome, Setup, Start
from torchgst.fitting.options import SEARCH_RANK
from torchgst.fitting.ranks import Ladder, climb_ranks
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Iterate, Progress, map_point
from torchgst.fitting.runtime.session import AFTER_THE_FIT, Callback, Session, Stopped
from torchgst.geometry import seeded
from torchgst.heap import reusing_memory

# Fits closer than this in deviance are the same one; moving a parameter by its standard error costs 1.
SAME_FIT = 0.5

_OUT_OF_STEPS = "the last stage ran out of steps; raise max_steps or tolerance"
_STALLED = (
    "every step was rejected or not finite, although the gradient is not small; try precision double, or another seed"
)


@torch.inference_mode(False)
@torch.no_grad()
@reusing_memory()
def run_fit(setup: Setup, callbacks: Iterable[Callback], progress: Progress, group: Group = ALONE) -> FitResult:
    """Fit, adding to `progress` and skipping what it holds already."""
    with threads.managed(setup.model.template.work(len(setup.data))):
        _require_same_fit(group, setup)
        return _Fitter(setup, Session(setup.options, callbacks, progress, group)).result()


def _require_same_fit(group: Group, setup: Setup) -> None:
    """Processes that add up their results must have been given the same work. Their resources may differ."""
    if group.size == 1:
        return
    model = setup.model
    group.require_same("data", setup.data.fingerprint())
    options = asdict(setup.options) | {"device": None, "memory": None, "coupling": None, "model": None}
    group.require_same("options", json.dumps([options, model.template.fixed, setup.padding.name]))
    for name, module in ("target", setup.target), ("start", setup.start):
        digits = None
        if module is not None:
            # Each process has computed it with its own rounding, so only the leading digits can be compared.
            digits = (1e4 * model.channels_of(module) + 0.123).floor().long().tolist()
        group.require_same(name, repr(digits))


class _Outcome(NamedTuple):
    point: Any
    status: str
    reason: str
    deviance: float | None = None  # unless the steps that led here cannot be trusted with it


class _Fitter:
    def __init__(self, setup: Setup, session: Session) -> None:
        self.setup = setup
        self.session = session
        self.model = setup.model
        self.likelihood = self.model.likelihood([setup.data], session.device)
        self.search: SearchOutcome | None = None
        self.ladder: Ladder | None = None
        self.noise_widths: tuple[float, ...] | None = None

    def result(self) -> FitResult:
        setup, session = self.setup, self.session
        self.model, found = session.within_memory(lambda: self.model.screened(session, setup, self.likelihood))
        notes = (*setup.notes, *found)
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=6)
        try:
            point, status, reason, deviance = self._solve()
        except Stopped:
            point, status, reason, deviance = self._latest_estimate()
        if deviance is None:
            deviance = session.within_memory(lambda: self.model.deviance(session, self.likelihood, point))
        return FitResult(
            model=self.model.module(point),
            data=setup.data,
            target=setup.target,
            options=setup.options,
            status=status,
            reason=reason,
            deviance=deviance,
            seconds=session.number_once("seconds", session.clock),
            search_rounds=self.search.rounds if self.search else 0,
            history=tuple(step for step in session.progress.history if step["stage"] not in AFTER_THE_FIT),
            rank_comparison=tuple(rung._asdict() for rung in self.ladder.rungs) if self.ladder else (),
            warnings=notes,
            noise_widths=self.noise_widths,
        )

    def _solve(self) -> _Outcome:
        session = self.session
        start = self.model.start(session, self.setup, self.likelihood)
        start = start._replace(point=map_point(session.group.broadcast, start.point))
        self.search = start.search
        if start.model is not self.setup.model:
            self.model = start.model
            self.likelihood = self.model.likelihood([self.setup.data], session.device)

        solution = self._refined(start)
        if self.search and not self.search.solved:
            return _Outcome(solution.point, "search_failed", self.search.reason)
        better = self.model.second_look(session, self.likelihood, solution, start)
        if self.ladder and float(solution.deviance - better.deviance) > SAME_FIT:
            # The ranks were compared in the wrong basin.
            better = self._climbed(self._in_one_stage, better.point, restart_below=self.ladder.rank + 1)
        if not bool(better.converged):
            return _Outcome(better.point, "not_converged", _STALLED if bool(better.stalled) else _OUT_OF_STEPS)
        if self.setup.options.shrink:
            better, self.noise_widths = session.within_memory(
                lambda: self.model.shrink(session, self.likelihood, better)
            )
        prelude = f"{self.search.reason}, then " if self.search else ""
        return _Outcome(better.point, "converged", prelude + "the deviance stopped changing", float(better.deviance))

    def _latest_estimate(self) -> _Outcome:
        """What `_solve` returns when a callback cuts it short."""
        if self.session.latest is not None:
            return _Outcome(self.session.latest, "stopped", "a callback ended the fit")
        placeholder = self.model.point_of(self.model.template, self.session.device)
        return _Outcome(placeholder, "stopped", "a callback ended the fit before any estimate")

    def _refined(self, start: Start) -> Iterate:
        rank = self.setup.options.rank
        if rank != "auto":
            return self._in_stages(start.padding, start.point, int(rank))
        # A low rank can be too poor a model to start from, but a search's solution never is.
        restart_below = SEARCH_RANK if start.search else 1
        return self._climbed(partial(self._in_stages, Padding.COLD), start.point, restart_below)

    def _climbed(self, solve: Any, start: Any, restart_below: int) -> Iterate:
        self.ladder = climb_ranks(self.session, self.model, self.likelihood, solve, start, restart_below)
        return self.ladder.best

    def _padded(self, point: Any, rank: int, padding: Padding) -> Any:
        generator = seeded(self.setup.options.seed, "padding")
        padded = self.model.padded(point, rank, padding, self.likelihood, generator)
        return map_point(self.session.group.broadcast, padded)

    def _in_stages(self, padding: Padding, start: Any, rank: int) -> Iterate:
        def refine() -> Iterate:
            return self.model.refine(self.session, self.likelihood, self._padded(start, rank, padding))

        return self.session.once(f"rank {rank}", refine)

    def _in_one_stage(self, start: Any, rank: int) -> Iterate:
        """On all circuits at once, since it was the stages on short ones that lost the right basin."""
        padded, stage = self._padded(start, rank, Padding.SAFE), self.model.final_stage(self.session)
        return minimise(self.session, f"again at rank {rank}", self.model, self.likelihood, padded, stage)
