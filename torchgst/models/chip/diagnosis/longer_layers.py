"""What it does to a chip if its layers with two-qubit gates last longer than the others, by the share θ.

Each idle's rotation α about Z and each ZZ angle ζ then act for that much longer. So such a layer turns qubit q by

    θ (α_q + Σ_neighbours ζ_qr ⟨Z_r⟩)   about Z
"""

from __future__ import annotations

import numpy as np

from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.clusters.network import Tables


def angles_of_longer_layers(loss: ClusterLoss, tables: Tables, z: np.ndarray) -> np.ndarray:
    """(moments, n) for θ = 1, given each qubit's ⟨Z⟩ (moments, n).

    A qubit's gates and their drives have absorbed all that goes with them, so each context's mean is taken off.
    """
    schedule, chip = loss.schedule, loss.schedule.chip
    gate_at = schedule.gate_at[schedule.layer]
    is_long = np.asarray((gate_at >= chip.n_single).any(1))
    idles = tables.channels.single.cpu().numpy()[chip.idles]
    zz = tables.zz.cpu().numpy()
    angles = np.zeros(gate_at.shape)
    for qubit, idle in enumerate(idles):
        context = np.unique(schedule.context_at[schedule.layer, qubit], return_inverse=True)[1]
        angles[:, qubit] = np.arctan2(idle[2, 1], idle[1, 1]) * _centred(is_long, context)
        for other in chip.neighbours[qubit]:
            shared_gate = np.where(gate_at[:, qubit] == gate_at[:, other], gate_at[:, qubit] + 1, 0)
            angles[:, qubit] += zz[chip.edge_between(qubit, other)] * _centred(is_long, shared_gate) * z[:, other]
    return angles


def _centred(feature: np.ndarray, group: np.ndarray) -> np.ndarray:
    return feature - (np.bincount(group, feature) / np.bincount(group).clip(1))[group]
