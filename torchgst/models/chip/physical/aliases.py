"""A ZZ that is off by whole fringes of its delays, which no small step mends.

With the qubits' own detunings and each whole CZ held, an edge's ZZ matters only where its two qubits are a
cluster. So the ZZ of all failing edges is scanned at once, and each edge keeps the value that fits its clusters best.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgst.fitting.losses import circuit_deviances
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.physical.parameters import PAIR_TERMS, Transmons

# Standard deviations of an edge's deviance. Among a thousand sound edges, none is expected beyond 4.
_FAILS = 5.0
# Radians per shortest gate, up to which the scan goes: 320 kHz for 30 ns.
_LARGEST_ZZ = 0.03
# Radians of ZZ in the longest circuit, from one point of the scan to the next. That is an eighth of a fringe.
_RESOLUTION = 0.4
_SOME_NOISE = 1e-4


def _by_edge(loss: ClusterLoss, transmons: Transmons, values: Tensor) -> Tensor:
    """(2, e): the deviance of the pairs on each edge, and their number."""
    totals = values.new_zeros(2, len(transmons.chip.edges) + 1)
    predicted = loss.probabilities(transmons.channels(values))
    for batch, own, probabilities in zip(loss.batches, loss.losses, predicted, strict=True):
        if batch.size == 2 and batch.bonds:
            deviances = circuit_deviances(probabilities, own.counts)
            totals.index_add_(1, batch.inward[0], torch.stack([deviances, torch.ones_like(deviances)]))
    return loss.group.sum(totals)[:, :-1]


def failing_edges(loss: ClusterLoss, transmons: Transmons, values: Tensor) -> Tensor:
    """(e,), at the parameters `values`. A pair has three independent frequencies."""
    loss.hold_fields(transmons.channels(values))
    deviances, counts = _by_edge(loss, transmons, values)
    return deviances - 3 * counts > _FAILS * (6 * counts).sqrt()


def with_best_zz(loss: ClusterLoss, transmons: Transmons, values: Tensor, is_failing: Tensor, longest: float) -> Tensor:
    """The parameters, after a scan on circuits that last up to `longest` idles."""
    chip = transmons.chip
    ends = torch.tensor(chip.edges, device=values.device).flatten()
    edge_of_gate = torch.tensor(
        [chip.edge_between(*pair) for pair in transmons.pairs.tolist()], dtype=torch.long, device=values.device
    )
    absorbing = values.new_tensor([{"ZZ": 1, "ZI": -1, "IZ": -1}.get(term, 0) for term in PAIR_TERMS])

    # The fit has dephased these qubits, to hide the fringes that it could not follow.
    values = values.clone()
    named, on_failing_edges = transmons.named(values), ends[is_failing.repeat_interleave(2)]
    named.dephasing[on_failing_edges] = named.dephasing.minimum(named.relaxation)[on_failing_edges]
    # A rate near zero would take many steps to grow again.
    named.depolarising.clamp_(min=_SOME_NOISE)

    def with_zz(zz: Tensor) -> Tensor:
        changed = values.clone()
        own = transmons.named(changed)
        own.z_angle.index_add_(0, ends, (own.zz - zz).repeat_interleave(2))
        during_gates = (own.zz - zz)[edge_of_gate] * transmons.lengths[chip.n_single :] * transmons.is_diagonal
        own.pair_angles.view(-1, len(PAIR_TERMS)).addr_(during_gates, absorbing)
        own.zz[:] = zz
        return changed

    loss.hold_fields(transmons.channels(values))
    best, lowest = transmons.named(values).zz, _by_edge(loss, transmons, values)[0]
    limit = _LARGEST_ZZ / transmons.timing.shortest
    for angle in np.arange(-limit, limit, _RESOLUTION / longest).tolist():
        deviances = _by_edge(loss, transmons, with_zz(torch.where(is_failing, angle, best)))[0]
        is_better = is_failing & (deviances < lowest)
        best, lowest = torch.where(is_better, angle, best), torch.where(is_better, deviances, lowest)
    return with_zz(best)
