"""`fix_gauge` for gate sets on a whole register."""

from __future__ import annotations

import torch

from torchgst.analysis.options import DEFAULT_WEIGHTS, GaugeWeights
from torchgst.errors import InputError
from torchgst.models.register.extended.gauge import ExtendedGauge
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet, movable_parts
from torchgst.models.register.gauge.choice import choose_gauge


def in_gauge_of(model: GateSet, target: GateSet, weights: GaugeWeights = DEFAULT_WEIGHTS) -> GateSet:
    estimate = model.double_factors()
    if isinstance(model, ExtendedGateSet):
        if not isinstance(target, ExtendedGateSet) or target.dim != model.dim:
            raise InputError("an extended gate set needs a target of the same kind, such as the fit's `target`")
        shaped = target.in_shape_of(model.roster).select(model.operations, model.outcomes).double_factors()
        gauge = ExtendedGauge(model, shaped.to(estimate.state.device), weights)
        return model.with_factors(gauge.choose(estimate))
    wanted = target.select(model.labels, model.outcomes).double_factors().to(estimate.state.device)
    with torch.no_grad():
        choice = choose_gauge(estimate, wanted, movable_parts(model), weights)
    return model.with_factors(choice.estimate)
