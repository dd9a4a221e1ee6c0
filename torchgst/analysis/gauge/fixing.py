"""`fix_gauge`, for any kind of gate set."""

from __future__ import annotations

import torch

from torchgst.analysis.extended.gauge import ExtendedGauge
from torchgst.analysis.gauge import group
from torchgst.analysis.gauge.choice import choose_gauge
from torchgst.errors import InputError
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.gateset import GateSet, movable_parts


def fix_gauge(
    model: GateSet, target: GateSet, *, weights: tuple[float, float, float] = group.DEFAULT_WEIGHTS
) -> GateSet:
    """The physical gate set with `model`'s probabilities that is closest to `target`.

    The gauge covers unitaries, complex conjugation and, as far as positivity and the ranks allow, all
    other invertible maps. Fixed parts stay as they are. `weights` multiply the squared Frobenius
    distances of the gates, the state and the measurement. A gate that is far from its target does not
    pull the gauge, so its error stays on it. For an `ExtendedGateSet`, only unitaries and conjugation are used.
    """
    estimate = model.double_factors()
    if isinstance(model, ExtendedGateSet):
        if not isinstance(target, ExtendedGateSet) or target.dim != model.dim:
            raise InputError("an extended gate set needs a target of the same kind, such as the fit's `target`")
        shaped = target.in_shape_of(model.roster).select(model.operations, model.outcomes).double_factors()
        gauge = ExtendedGauge(model, shaped.to(estimate.state.device), group.checked_weights(weights))
        return model.with_factors(gauge.choose(estimate))
    wanted = target.select(model.labels, model.outcomes).double_factors().to(estimate.state.device)
    with torch.no_grad():
        choice = choose_gauge(estimate, wanted, movable_parts(model), group.checked_weights(weights))
    return model.with_factors(choice.estimate)
