"""Choose the Kraus rank by Akaike's criterion: AIC = deviance + 2 · parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torchgst.fitting.runtime.records import Solution
from torchgst.model.factors import Factors, Movable, parameter_count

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
    best: Solution
    rungs: list[Rung]


def climb_ranks(
    solve: Callable[[Factors, int], Solution], start: Factors, movable: Movable, restart_below: int
) -> Ladder:
    """Fit growing ranks, each from the last, until the AIC has risen twice in a row.

    A solution below the rank `restart_below` is not used as a start.
    """
    full_rank = start.dim**2
    solutions, rungs = [], []
    for rank in [*(rank for rank in _RANKS if rank < full_rank), full_rank]:
        solution = solve(start, rank)
        factors = solution.factors
        if rank >= restart_below:
            start = factors
        deviance = float(solution.deviance)
        parameters = parameter_count(movable, factors.n_outcomes, factors.dim, factors.ranks)
        solutions.append(solution)
        rungs.append(Rung(rank, deviance, parameters, aic=deviance + 2 * parameters))
        best = rungs.index(min(rungs, key=lambda rung: rung.aic))
        if len(rungs) - 1 - best >= _RISES_TO_STOP:
            break
    return Ladder(solutions[best], rungs)
