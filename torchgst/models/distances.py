"""Gauge-free distances between gate sets, from the probabilities that they predict (paper, Eqs. 18, 19):

MVE = mean of ½ Σ_j |p_j − q_j|,   MSE = mean of Σ_j (p_j − q_j)²
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.data.circuits import Circuits, as_circuits, random_circuits
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet


def _differences(a: GateSet, b: GateSet, circuits: Circuits | int, samples: int, seed: int) -> Tensor:
    """p − q, of shape (circuits, m)."""
    if isinstance(circuits, int):
        length = circuits
        # Families would need angles; pass circuits to include them.
        labels = [label for label in a.operations if not (isinstance(a, ExtendedGateSet) and a.roster.is_family(label))]
        circuits = random_circuits(labels, min(samples, len(labels) ** length), length, seed=seed)
    if not isinstance(a, ExtendedGateSet):
        circuits = as_circuits(circuits, a.labels)
    with torch.no_grad():
        first = a(circuits)
        return first - b.select(a.operations, a.outcomes)(circuits).to(first)


def mean_variation_error(
    a: GateSet, b: GateSet, circuits: Circuits | int = 7, *, samples: int = 10_000, seed: int = 0
) -> float:
    """The mean of ½ Σ_j |p_j − q_j| over `circuits`, or over circuits of that length.

    The mean is exact if there are at most `samples` such circuits, and otherwise over that many random ones.
    """
    return float(_differences(a, b, circuits, samples, seed).abs().sum(-1).mean() / 2)


def mean_squared_error(
    a: GateSet, b: GateSet, circuits: Circuits | int = 7, *, samples: int = 10_000, seed: int = 0
) -> float:
    """The mean of Σ_j (p_j − q_j)², with the arguments of `mean_variation_error`."""
    return float(_differences(a, b, circuits, samples, seed).square().sum(-1).mean())
