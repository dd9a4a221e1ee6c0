"""Refit under a prior on the shape of the noise, of the strength that predicts best.

Most of a noisy gate's parameters describe that shape (`coordinates`), and a plain fit spends them on shot noise.
The prior adds Σ (entry/width)² to the deviance, and leaves rotations and the noise's strength alone. The deviance
that new data would have is, up to a constant,

    risk = deviance + 2 × effective parameters

so the widths fall step by step, for as long as the risk does.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.contraction.real_form import from_pauli, to_pauli
from torchgst.fitting.minimise import minimise
from torchgst.fitting.model import Padding
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.models.register.errors.coordinates import NoiseShape
from torchgst.models.register.errors.count import count_parameters
from torchgst.models.register.model import KrausModel
from torchgst.quantum.factors import Factors, Transfer

# In units of each gate's noise: from a little below what positivity allows anyway, to nearly pure depolarising.
_WIDTHS = (0.4, 0.1, 0.025)
# The risk is itself noisy, so a prior must win by as much as two parameters are worth.
_LEAST_GAIN = 4.0
# Per parameter. The plain fit has confirmed the basin, and a prior only makes it steeper.
_TOLERANCE = 2e-3


def shape_prior(model: Factors, widths: Tensor) -> Prior:
    """Around the unitaries of the one gate set `model`, with a width (n,) for each gate."""
    shape = NoiseShape(model.kraus)
    weights = (widths[:, None, None] * shape.relative_widths) ** -2

    def metric(change: Transfer) -> Transfer:
        gates, effects, state = to_pauli(change.map(Tensor.double))
        pulled = shape.without_core(weights * shape.of(gates)) @ shape.unitaries
        in_real_form = from_pauli(Transfer(pulled, torch.zeros_like(effects), torch.zeros_like(state)))
        return in_real_form.map(lambda part: part.to(change.state.dtype))

    return Prior(from_pauli(model.pauli()._replace(gates=shape.unitaries)), 1.0, metric)


def shrink(
    session: Session, model: KrausModel, likelihood: TreeLikelihood, plain: Iterate[Factors]
) -> tuple[Iterate[Factors], tuple[float, ...] | None]:
    """The solution of least risk, and its prior's widths: None if that is the `plain` one. Both are batches of one."""
    factors = plain.point.take(0)
    if factors.ranks.kraus == 1 or not model.movable.gates:
        return plain, None
    # A gate that the fit left perfect has a noise of the others' size at most, and must keep a finite weight.
    strengths = NoiseShape(factors.kraus).strength(factors.pauli().gates)
    strengths = strengths.clamp_min(0.1 * strengths.median()).clamp_min(1 / likelihood.counts.sum())

    def risk(name: str, solution: Iterate[Factors], prior: Prior | None) -> float:
        def compute() -> float:
            count = count_parameters(session, likelihood, model.movable, solution.point.take(0), prior)
            return float(session.group.broadcast(solution.deviance[0] + 2 * count.effective))

        return session.number_once(name, compute)

    best, best_widths, latest = plain, None, plain
    least_risk = risk("plain risk", plain, None) - _LEAST_GAIN
    for width in _WIDTHS:
        prior = shape_prior(latest.point.take(0), width * strengths)
        start = model.padded(latest.point, factors.ranks.kraus, Padding.SAFE, likelihood, seeded(0, "shrink"))
        stage = model.final_stage(session)._replace(prior=prior, confirm=False, tolerance=_TOLERANCE)
        latest = minimise(session, f"shrink {width}", model, likelihood, start, stage)
        # The risk need not fall from one width to the next, but the deviance only rises.
        if not (bool(latest.converged) and float(latest.deviance) < least_risk):
            break
        if (new_risk := risk(f"risk {width}", latest, prior)) < least_risk:
            best, best_widths, least_risk = latest, tuple((width * strengths).tolist()), new_risk
    return best, best_widths
