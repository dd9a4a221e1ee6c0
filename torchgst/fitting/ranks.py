"""Choose the Kraus rank by Akaike's criterion: AIC = deviance + 2 · parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torchgst.fitting.likelihood import Likelihood
from torchgst.fitting.model import Model
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session

# About equal steps in the logarithm of the number of parameters.
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# One rise may be a rank that falls between two groups of equally strong errors.
_RISES_TO_STOP = 2


class Rung(NamedTuple):
    rank: int
    deviance: float
    parameters: int
    aic: float


class Ladder(NamedTuple):
    best: Iterate
    rank: int
    rungs: list[Rung]


def climb_ranks(
    session: Session,
    model: Model,
    likelihood: Likelihood,
    solve: Callable[[Any, int], Iterate],
    start: Any,
    restart_below: int,
) -> Ladder:
    """Fit growing ranks, each from the last, until the AIC has risen twice in a row.

    A solution below the rank `restart_below` is not used as a start.
    """
    solutions: dict[int, Iterate] = {}
    for rank in [*(rank for rank in _RANKS if rank < model.full_rank), model.full_rank]:
        solutions[rank] = solve(start, rank)
        if rank >= restart_below:
            start = solutions[rank].point
        rungs = _rungs(session, model, likelihood, solutions)
        best = min(rungs, key=lambda rung: rung.aic)
        if len(rungs) - 1 - rungs.index(best) >= _RISES_TO_STOP:
            break
    return Ladder(solutions[best.rank], best.rank, rungs)


def _rungs(session: Session, model: Model, likelihood: Likelihood, solutions: dict[int, Iterate]) -> list[Rung]:
    deviances = model.deviances(session, likelihood, list(solutions.values()))
    rungs = []
    for (rank, solution), deviance in zip(solutions.items(), deviances, strict=True):
        parameters = model.n_parameters(solution.point)
        rungs.append(Rung(rank, deviance, parameters, aic=deviance + 2 * parameters))
    return rungs
