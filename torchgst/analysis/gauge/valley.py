"""Choose one estimate among many that fit equally well: the one nearest to the target.

Where a fit stops in a flat valley of the likelihood depends on its seed, and so would its figures. There are two
kinds of valley. Positivity can block a change of gauge that costs almost no likelihood; and the circuits may
leave some errors open altogether.
"""

from __future__ import annotations

from torchgst.analysis.gauge.choice import Choice, choose_gauge
from torchgst.analysis.gauge.group import FULL_GAUGE_UP_TO
from torchgst.analysis.gauge.physical import nearly_physical
from torchgst.fitting.surface import SAME_FIT, LikelihoodSurface

# The weaker penalty gets nearer to the target; the stronger one is the fallback if that costs too much.
_PENALTIES = (1.0, 100.0)


def along_blocked_gauge(surface: LikelihoodSurface, choice: Choice, deviance: float) -> Choice:
    """Refit from the gauge that a finite penalty on negative eigenvalues gives, if that costs at most `SAME_FIT`."""
    estimate, gauge = choice.estimate, choice.gauge
    if estimate.dim > FULL_GAUGE_UP_TO:
        return choice
    for penalty in _PENALTIES:
        start = nearly_physical(estimate, gauge.anchor.pauli(), gauge.movable, gauge.weights, penalty)
        if surface.agree(start is None):
            break
        # Process 0 has a start, and the refit uses that one.
        # The fit's own deviance checks the result. On one qubit, where cheap steps are thorough, that is enough.
        refit, new_deviance = surface.refit_under(None, start or estimate, estimate, confirm=estimate.dim > 2)
        if new_deviance <= deviance + SAME_FIT:
            return choice._replace(estimate=gauge.fix(refit.take(None)).take(0))
    return choice


def held_at_target(surface: LikelihoodSurface, choice: Choice, deviance_limit: float) -> Choice | None:
    """Refit under a weak prior at the target; None if the deviance would then exceed the limit.

    The fit has used the open directions to follow the noise, which can make a good gate look far.
    """
    gauge = choice.gauge
    anchor = gauge.target
    while True:
        refit, deviance = surface.refit(choice.estimate, fixed_from=choice.estimate, anchor=anchor)
        choice = choose_gauge(refit, gauge.target, gauge.movable, gauge.weights)
        # A gate that is still far really is, and the prior has biased it. So once more, with its own anchor.
        if anchor is not gauge.target or not surface.agree(bool(choice.gauge.far_gates)):
            return choice if deviance <= deviance_limit else None
        anchor = choice.gauge.anchor
