"""Before a fit is called poor, make sure that it is not just stuck in a local minimum.

The ordinary stages are fast because they assume plenty of short circuits, and gates near their start. A second
look assumes neither:

1. It climbs again in small steps of length, from several starts at once. A prior holds whatever the circuits so
   far leave open at the start, so that it cannot wander off and meet longer circuits at the wrong phase.
   A loose prior is tried first, and then a tight one.
2. If even the short circuits stay unexplained, some gate is far from its start, and a search looks for it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.driver import SAME_FIT
from torchgst.fitting.likelihood import growing_cutoffs
from torchgst.fitting.minimise import minimise
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.chunks import predict
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.model import WARM_UP
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.starts import near_identity, prepared
from torchgst.quantum.factors import Factors, Ranks, parameter_count

# Radians by which the starts are turned: from none to the error at which 8 gates are out of phase.
_SPREADS = (0.0, 0.05, 0.15, 0.4)
# Small enough that a start has not lost its signal by the time that a thousand gates join.
_PADDING = 1e-3
# A width of 0.1 per entry of a transfer matrix. One circuit of 1,000 shots outweighs it five times.
PRIOR_WEIGHT = 100.0
# A width of 0.01. Under the loose prior, shot noise can tilt an idle's axis in a direction that only shows later.
_TIGHT_PRIOR_WEIGHT = 10_000.0
# Phase estimation doubles its lengths because that is the most that tolerates a 35% error in every probability.
_LENGTH_FACTOR = 2
# A circuit in the wrong basin is off by a good part of its contrast, which is 1. Drift and a low rank stay below this.
_GROSS_ERROR = 0.1
# A start that explains less of the short circuits than this has a gate in the wrong place.
_UNEXPLAINED = 0.01


def is_suspect(session: Session, model: KrausModel, likelihood: TreeLikelihood, solution: Iterate[Factors]) -> bool:
    """Whether one model's fit is poor, in a way that a local minimum could explain."""
    factors = solution.point
    # How many parameters the data pin down is not known yet, but unitary gates have the fewest.
    n_rotations = parameter_count(model.movable, factors.n_outcomes, factors.dim, Ranks(1, 1, 1))
    if float(solution.deviance) <= likelihood.shot_noise_limit(max(0, n_rotations)):
        return False

    errors = (predict(likelihood.circuits, factors, session.memory) - likelihood.frequencies).abs().sum(-1) / 2
    # Shot noise alone gives a variation distance of at most ½√(m/n) on average, and rarely 2/√n more.
    shot_noise = (factors.n_outcomes**0.5 / 2 + 2) * likelihood.shots[..., 0].rsqrt()
    has_gross_error = not bool((errors <= _GROSS_ERROR + shot_noise).all())
    # Random short circuits leave no room for a wrong basin that is nearly right; sparse designs do.
    n_short = int((likelihood.lengths <= 16).sum())
    is_sparse = n_short * (factors.n_outcomes - 1) < 5 * n_rotations
    return session.group.agree(has_gross_error or is_sparse)


def second_look(
    session: Session,
    model: KrausModel,
    likelihood: TreeLikelihood,
    solution: Iterate[Factors],
    start: Factors,
    search: Callable[[Factors], Factors] | None,
) -> Iterate[Factors]:
    """The best of `solution` and of other attempts from `start`; all are batches of one.

    `search` looks without a prior, and gives back the model that it was given if it finds that again.
    """
    climb = partial(_climb, session, model, likelihood, solution.point.ranks)

    def best_attempt() -> Iterate[Factors]:
        best = solution
        for weight in PRIOR_WEIGHT, _TIGHT_PRIOR_WEIGHT:
            best = _better(best, session.once(f"climb {weight:g}", partial(climb, start, weight)))
            if not is_suspect(session, model, likelihood, best):
                return best
        if search is None:
            return best
        unexplained = likelihood.shortest(start.dim).unexplained(best.point, session.memory)
        if session.group.agree(unexplained < _UNEXPLAINED):
            return best

        def from_search() -> Iterate[Factors]:
            found = search(best.point)
            return best if found is best.point else climb(found, PRIOR_WEIGHT)

        return _better(best, session.once("search", from_search))

    if not session.within_memory(lambda: is_suspect(session, model, likelihood, solution)):
        return solution
    return session.once("second look", best_attempt)


def _better(first: Iterate[Factors], second: Iterate[Factors]) -> Iterate[Factors]:
    gain = float(first.deviance - second.deviance)
    if abs(gain) <= SAME_FIT:
        return first if bool(first.converged) else second
    return first if gain < 0 else second


def _climb(
    session: Session, model: KrausModel, likelihood: TreeLikelihood, ranks: Ranks, start: Factors, prior_weight: float
) -> Iterate[Factors]:
    generator = seeded(session.options.seed, "second look")
    turns = torch.cat([near_identity(1, start.n_gates, start.dim, spread, generator) for spread in _SPREADS])
    starts = start.repeated(len(_SPREADS))._replace(kraus=turns.to(start.kraus) @ start.kraus)
    points = prepared(starts, ranks, _PADDING, generator, model.fixed)
    held = WARM_UP._replace(prior=Prior(to_transfer(start.take(0)), prior_weight))

    lengths = np.sort(likelihood.lengths)
    for cutoff in growing_cutoffs(lengths, max(2, int(lengths[0])), _LENGTH_FACTOR):
        solution = minimise(session, f"length {cutoff}", model, likelihood.up_to_length(cutoff), points, held)
        points = solution.point
    leader = solution.deviance.nan_to_num(torch.inf).argmin()[None]
    return minimise(session, "final", model, likelihood, points.take(leader), model.final_stage(session))
