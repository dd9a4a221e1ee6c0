"""Choose one estimate among many that fit equally well.

If a single Choi eigenvalue is zero, positivity can block every exact change of gauge, although the
likelihood is almost flat along it. Where a fit stops in such a valley depends on its seed, and so would
diamond distances. Refitting from the valley's point nearest to the target removes that dependence.
"""

from __future__ import annotations

from torchgst.analysis.gauge.choice import gauge_fixed
from torchgst.analysis.gauge.group import FULL_GAUGE_UP_TO, GaugeWeights
from torchgst.analysis.gauge.physical import nearly_physical
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.stages import Problem, final_stage, minimise
from torchgst.fitting.starts import prepared
from torchgst.geometry import seeded
from torchgst.model.factors import Factors

SAME_FIT = 0.5  # deviance; moving any one parameter by a standard error costs 1
_PENALTIES = (1.0, 100.0)


def along_valley(
    session: Session, problem: Problem, estimate: Factors, deviance: float, target: Factors, weights: GaugeWeights
) -> Factors:
    """A gauge-fixed estimate nearer to `target` whose deviance is at most `SAME_FIT` higher, or else `estimate`."""
    if estimate.dim > FULL_GAUGE_UP_TO:
        return estimate
    silent = Session(session.options, group=session.group)
    for penalty in _PENALTIES:
        start = nearly_physical(estimate.take(None), target.pauli(), problem.movable, weights, penalty)
        if start is None:
            break
        start = prepared(start, start.ranks, 1e-7, seeded(0, "valley"), estimate, problem.movable)
        refit = minimise(silent, str(penalty), problem, start, final_stage(silent))
        if float(refit.deviance) <= deviance + SAME_FIT:
            return gauge_fixed(refit.factors, target, problem.movable, weights, nearby=True).take(0)
    return estimate
