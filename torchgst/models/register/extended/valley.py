"""Choose among extended estimates that fit equally well, by refitting under a weak prior.

Where the data are silent, the prior holds the gates at their targets. It also settles two kinds of gauge as far as
positivity lets it: noise that could belong to the state goes to the measurements, and a third level is taken to be
as distinct as can be, which gives the least leakage that explains the data. A readout that does not show it also
lets the fit follow the noise with coherent leakage, so that is held near zero unless the data clearly need it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.models.register.errors.tangent import AMPLITUDE_WIDTH, COHERENT_GAIN, crossings
from torchgst.models.register.extended.gauge import inside_entries, inside_levels
from torchgst.models.register.extended.hidden_level import hides_level_2
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.refit import Refitter
from torchgst.quantum.factors import Factors, Transfer

# A width of 0.3 for each entry of a gate: no figure that the data determine moves by a hundredth of its error.
_HOLD = 10.0
# Impurity of 1% then costs a deviance of 5, which Newton steps will follow along a curved valley. The weaker pulls
# are the fallback where the data object.
_PULLS = (250.0, 25.0)
_DEVIANCE_ALLOWED = 0.25
# A less distinct third level lets the fit follow more of the noise, so only four standard errors are evidence for it.
_RULED_OUT = 16.0
# Entries beyond which a refit would take longer than the fit did: eleven maps on two qubits.
_MOST_ENTRIES = 3000


def settled(
    refitter: Refitter, model: ExtendedGateSet, estimate: Factors, target: Factors, deviance: float
) -> tuple[Factors, Prior | None]:
    """The estimate, which must be near the target's gauge, and the prior that it was refitted under, if any."""
    here, wanted = to_transfer(estimate), to_transfer(target)
    if here.flat().numel() > _MOST_ENTRIES:
        return estimate, None
    inside = inside_entries(model, here.state.device)
    is_hidden = hides_level_2(model)
    is_diagonal = torch.eye(model.dim, dtype=inside.dtype, device=inside.device).flatten()
    leaked = is_diagonal * (1 - inside)
    likeliest = (here.effects == here.effects.amax(0)).to(inside)
    # A centre beyond the boundary makes the pull linear, so that it does not fade on the way.
    centre = Transfer(wanted.gates, 2 * likeliest * leaked, 2 * wanted.state)
    coherences = crossings(here, inside_levels(model, inside.device)).flat() / AMPLITUDE_WIDTH**2
    # A poor fit has gained more by following its misfit in directions that are nearly open.
    allowed = _DEVIANCE_ALLOWED * max(1.0, deviance / refitter.likelihood.counts.numel())
    attempts = [_Attempt(0.0)]
    if is_hidden or model.instrument_slots:
        attempts = [*map(_Attempt, _PULLS), *attempts]
    elif model.levels == 3:
        # A strong pull would also move what the data do say about the readout of level 2.
        attempts.insert(0, _Attempt(_PULLS[-1]))
    if is_hidden:
        attempts.insert(0, _Attempt(_PULLS[0], is_incoherent=True))
    for pull, is_incoherent in attempts:
        state = torch.full_like(here.state, pull if model.instrument_slots else 0.0)
        weights = Transfer(
            (_HOLD * inside).expand_as(here.gates), (pull * leaked).expand_as(here.effects), state
        ).flat()
        limit = deviance + allowed + (_RULED_OUT if pull and model.levels == 3 else 0.0)
        if is_incoherent:
            weights, limit = weights + coherences, limit + COHERENT_GAIN * len(here.gates)
        prior = Prior(centre, 1.0, _EntryWeights(weights))
        refit, new_deviance = refitter.refit(estimate, prior)
        if refitter.agree(new_deviance <= limit):
            return refit, prior
    return estimate, None


class _Attempt(NamedTuple):
    pull: float
    is_incoherent: bool = False  # whether coherent leakage is held near zero


class _EntryWeights:
    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def __call__(self, change: Transfer) -> Transfer:
        flat = change.flat()
        return change.like(flat * self.weights.to(flat.dtype))
