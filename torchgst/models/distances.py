"""Gauge-free distances between gate sets, from the probabilities that they predict (paper, Eqs. 18, 19):

    MVE = mean of ½ Σ_j |p_j − q_j|,   MSE = mean of Σ_j (p_j − q_j)²

An outcome j includes the results of mid-circuit measurements. On a chip too wide to be contracted exactly, j runs
over the outcomes of one coupled pair, and the mean is over the pairs too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.data.circuits import Circuits, random_circuits
from torchgst.data.simulator import draw
from torchgst.errors import InputError
from torchgst.models.chip.clusters.schedule import LARGEST_CLUSTER
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import only_gate
from torchgst.models.register.gateset import GateSet

# Angles of each family among the random circuits, evenly spread over its range.
_ANGLES = 9


def mean_variation_error(
    a: GateSet | LocalGateSet,
    b: GateSet | LocalGateSet,
    circuits: Circuits | int = 7,
    *,
    samples: int = 10_000,
    seed: int = 0,
) -> float:
    """The mean of ½ Σ_j |p_j − q_j| over `circuits`, or over circuits of that length.

    The mean is exact if there are at most `samples` such circuits, and otherwise over that many random ones.
    A family takes part with angles from its whole range, and each layer of a chip holds one gate.
    """
    differences, count = _differences(a, b, circuits, samples, seed)
    return float(differences.abs().sum()) / count / 2


def mean_squared_error(
    a: GateSet | LocalGateSet,
    b: GateSet | LocalGateSet,
    circuits: Circuits | int = 7,
    *,
    samples: int = 10_000,
    seed: int = 0,
) -> float:
    """The mean of Σ_j (p_j − q_j)², with the arguments of `mean_variation_error`."""
    differences, count = _differences(a, b, circuits, samples, seed)
    return float(differences.square().sum()) / count


@torch.no_grad()
def _differences(a: Any, b: Any, circuits: Any, samples: int, seed: int) -> tuple[Tensor, int]:
    """All p − q, and the number of distributions that they belong to."""
    if isinstance(a, LocalGateSet) != isinstance(b, LocalGateSet):
        raise InputError("one of the two models is a local one, and the other is not")
    if isinstance(circuits, int):
        circuits = _random_circuits(a, circuits, samples, seed)
    elif not isinstance(circuits, Circuits):
        circuits = Circuits(circuits)
    if isinstance(a, LocalGateSet):
        return _of_chips(a, b, circuits)

    b = b.select(a.operations, a.outcomes)
    if not a.instrument_slots:
        first = a(circuits)
        return first - b(circuits).to(first), len(circuits)
    by_record: dict[tuple[int, str], np.ndarray] = {}
    for model, sign in (a, 1), (b, -1):
        drawn = draw(model.program(circuits), np.ones(len(circuits)), None)
        for circuit, record, probabilities in zip(drawn.circuit.tolist(), drawn.records, drawn.counts[0], strict=True):
            by_record[circuit, record] = by_record.get((circuit, record), 0) + sign * probabilities
    return torch.from_numpy(np.stack(list(by_record.values()))), len(circuits)


def _of_chips(a: LocalGateSet, b: LocalGateSet, circuits: Circuits) -> tuple[Tensor, int]:
    if set(a.qubits) != set(b.qubits):
        raise InputError("the two chips have different qubits")
    groups = [a.qubits]
    if len(a.qubits) > LARGEST_CLUSTER:
        groups = [
            *a.coupling,
            *((name,) for name, others in zip(a.qubits, a.chip.neighbours, strict=True) if not others),
        ]

    def marginals(model: LocalGateSet) -> Tensor:
        network, probabilities = model.contracted(circuits)
        places = (np.tile(list(map(model.chip.position, group)), (len(circuits), 1)) for group in groups)
        return torch.cat([network.marginals(probabilities, own) for own in places], 1).cpu()

    return marginals(a) - marginals(b), len(circuits) * len(groups)


def _random_circuits(model: Any, length: int, samples: int, seed: int) -> Circuits:
    if isinstance(model, LocalGateSet):
        circuits = random_circuits(model.labels, min(samples, len(model.labels) ** length), length, seed=seed)
        # So many different entangling gates could tie more qubits together than can be contracted.
        n_links = (sum(ord(symbol) >= model.chip.n_single for symbol in set(code)) for code in circuits.codes)
        return circuits.select(index for index, count in enumerate(n_links) if count < LARGEST_CLUSTER)
    labels = list(model.operations)
    if not isinstance(model, ExtendedGateSet) or not model.roster.families:
        return random_circuits(labels, min(samples, len(labels) ** length), length, seed=seed)

    # Each operation is as likely as any other, and then each of a family's angles.
    choices = {label: [label] for label in labels}
    for label, knots in model.roster.families:
        angles = np.linspace(knots[0], knots[-1], _ANGLES).tolist()
        choices[label] = [str(only_gate(label)._replace(arguments=(repr(angle),))) for angle in angles]
    pool = [choices[label][index % len(choices[label])] for label in labels for index in range(_ANGLES)]
    drawn = np.random.default_rng(seed).integers(len(pool), size=(samples, length))
    return Circuits([[pool[index] for index in row] for row in drawn.tolist()])
