"""The scales s of families G(θ) = N(θ) ∘ R(sθ).

The noise N is free at each knot, so it can hold a rotation that grows with θ. But between two knots a blend of
rotations also dephases, by a quarter of their difference squared. So that rotation is moved into s, round after
round, until what is left dephases by nothing to speak of. The fit proper then needs no further kind of parameter.
"""

from __future__ import annotations

import numpy as np
import torch

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.loss.transfer_loss import Prior
from torchgst.fitting.problem import Problem, growing_cutoffs
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.second_look import PRIOR_WEIGHT
from torchgst.fitting.stages import WARM_UP, minimise
from torchgst.model.dataset import Dataset
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.extended.slopes import Slopes
from torchgst.model.extended.steps import Steps
from torchgst.model.factors import Factors

# A scale that is off by 10% turns so many gates by about half a radian, which is still in the right basin.
_FIRST_LENGTH = 4
# Radians between neighbouring knots. They dephase by at most 2e-6.
_SETTLED = 5e-3
# Each round on all circuits leaves a few per cent of the rotation.
_MOST_ROUNDS = 4


def with_calibrated_scales(session: Session, data: Dataset, start: ExtendedGateSet, padded: Factors) -> ExtendedGateSet:
    """From `padded`, which is `start` as a batch of one that is ready for a fit."""
    model = start.with_factors(padded.take(0))
    held = WARM_UP._replace(prior=Prior(to_transfer(start.double_factors().to(session.device)), PRIOR_WEIGHT))
    lengths = np.sort(Problem.for_model(data, model, session.device).circuits.lengths)
    cutoffs = growing_cutoffs(lengths, max(_FIRST_LENGTH, int(lengths[len(lengths) // 10])), 2)
    for index, cutoff in enumerate(cutoffs + cutoffs[-1:] * (_MOST_ROUNDS - 1)):
        problem = Problem.for_model(data, model, session.device).up_to_length(cutoff)
        solution = minimise(session, f"scales {index}", problem, model.double_factors().take(None), held)
        model, largest = _recentred(model.with_factors(solution.factors.take(0)), session)
        if cutoff == cutoffs[-1] and largest < _SETTLED:
            break
    return model


def _recentred(model: ExtendedGateSet, session: Session) -> tuple[ExtendedGateSet, float]:
    """With the slope of the knots' rotations moved into the scales; and the largest angle that was moved."""
    roster, factors = model.roster, model.double_factors()
    slopes, _ = Slopes(roster, session.device)(to_transfer(factors).gates)
    is_free = slopes.new_tensor([label not in model.fixed for label, _ in roster.families])
    slopes = session.group.broadcast(slopes * is_free)

    family, angle = np.full(len(roster.slots), len(roster.families)), np.zeros(len(roster.slots))
    for index, (label, knots) in enumerate(roster.families):
        family[roster.slots_of(label)], angle[roster.slots_of(label)] = index, knots
    undone = Steps(np.eye(len(angle)), family, angle).rotations(roster.generators(), -slopes)
    kraus = session.group.broadcast(factors.kraus @ undone[:, None])
    largest = float((slopes.abs() * torch.from_numpy(np.abs(angle)).to(slopes).max()).max())
    return model.with_factors(factors._replace(kraus=kraus), model.angle_scales + slopes), largest
