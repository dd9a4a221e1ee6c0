"""Choose one estimate among many that fit equally well: the one nearest to the target.

Where a fit stops in a flat valley of the likelihood depends on its seed, and so would its figures. There are two
kinds of valley. Positivity can block a change of gauge that costs almost no likelihood; and the circuits may
leave some errors open altogether.
"""

from __future__ import annotations

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.driver import SAME_FIT
from torchgst.fitting.result import FitResult
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.models.register.gauge.choice import Choice, choose_gauge
from torchgst.models.register.gauge.group import FULL_GAUGE_UP_TO
from torchgst.models.register.gauge.physical import nearly_physical
from torchgst.models.register.refit import Refitter
from torchgst.models.register.search.second_look import PRIOR_WEIGHT
from torchgst.models.register.shrinkage import shape_prior
from torchgst.quantum.factors import Factors

# The weaker penalty gets nearer to the target; the stronger one is the fallback if that costs too much.
_PENALTIES = (1.0, 100.0)


def along_blocked_gauge(refitter: Refitter, choice: Choice, deviance: float) -> Choice:
    """Refit from the gauge that a finite penalty on negative eigenvalues gives, if that costs at most `SAME_FIT`."""
    estimate, gauge = choice.estimate, choice.gauge
    if estimate.dim > FULL_GAUGE_UP_TO:
        return choice
    for penalty in _PENALTIES:
        start = nearly_physical(estimate, gauge.anchor.pauli(), gauge.movable, gauge.weights, penalty)
        if refitter.agree(start is None):
            break
        # Process 0 has a start, and the refit uses that one.
        # The fit's own deviance checks the result. On one qubit, where cheap steps are thorough, that is enough.
        refit, new_deviance = refitter.refit(start or estimate, None, confirm=estimate.dim > 2)
        if new_deviance <= deviance + SAME_FIT:
            return choice._replace(estimate=gauge.fix(refit.take(None)).take(0))
    return choice


def valley_prior(result: FitResult, estimate: Factors, anchor: Factors | None) -> Prior | None:
    """A weak one at the `anchor`, which holds whatever the data leave open. A shrunk fit keeps its own, which holds
    the shape of the noise better."""
    if result.noise_widths is not None:
        return shape_prior(estimate, estimate.state.real.new_tensor(result.noise_widths))
    return None if anchor is None else Prior(to_transfer(anchor), PRIOR_WEIGHT)


def held_at_target(refitter: Refitter, result: FitResult, choice: Choice, deviance_limit: float) -> Choice | None:
    """Refit under a weak prior at the target; None if the deviance would then exceed the limit.

    The fit has used the open directions to follow the noise, which can make a good gate look far.
    """
    gauge = choice.gauge
    anchor = gauge.target
    while True:
        refit, deviance = refitter.refit(choice.estimate, valley_prior(result, choice.estimate, anchor))
        choice = choose_gauge(refit, gauge.target, gauge.movable, gauge.weights)
        # A gate that is still far really is, and the prior has biased it. So once more, with its own anchor.
        if anchor is not gauge.target or not refitter.agree(bool(choice.gauge.far_gates)):
            return choice if deviance <= deviance_limit else None
        anchor = choice.gauge.anchor
