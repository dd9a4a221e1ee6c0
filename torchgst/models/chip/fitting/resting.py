"""Qubits that never leave their basis state, because they get no gates or ignore them.

The data see a tilt of such a qubit only in its square, so the Gauss-Newton matrix has no curvature there, and steps
overshoot. The optimizer's damping would then rise for the whole chip, and slow every other qubit down. So these
directions are damped by themselves, until they stay where they are. The qubit's noise rates fit its flips as well.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgst.data.marginals import Marginals
from torchgst.geometry.batched import eye
from torchgst.models.chip.clusters.loss import ClusterLoss
from torchgst.models.chip.layout import Chip
from torchgst.models.chip.parts import Channels
from torchgst.models.wiring import DEAD_BELOW
from torchgst.quantum.channels import basis_names, unitary_generators

# The mean |⟨Z⟩| over all layers. Random gates leave about a third.
_AT_REST = 0.8


def resting_qubits(loss: ClusterLoss, marginals: Marginals, channels: Channels) -> list[int]:
    """Those whose bits hardly change from circuit to circuit, and which the model keeps near a pole."""
    ones, shots = marginals.chances_of_one, marginals.shots[:, None]
    shot_noise = (ones * (1 - ones) / (shots - 1).clip(1)).mean(0)
    # Relaxation and flips add up with a circuit's length, so the limit is twice that of a dead readout.
    flat = np.flatnonzero(ones.var(0) - shot_noise < (2 * DEAD_BELOW) ** 2)
    if not len(flat):
        return []
    fields = loss.group.sum(loss.network.fields(loss.tables(channels), always=True)).view(len(loss.schedule.layer), -1)
    polarisation = (fields.abs().sum(0) / (fields != 0).sum(0).clamp_min(1)).cpu().numpy()
    return flat[polarisation[flat] > _AT_REST].tolist()


def tilts_of(qubits: Sequence[int], chip: Chip, channels: Channels) -> list[Tensor]:
    """For each part, changes (entries, k, numbers) that turn these qubits about X or Y, or change their ZZ."""
    like = channels.zz

    def masked(is_chosen: Sequence, changes: Tensor) -> Tensor:
        mask = torch.tensor(is_chosen, dtype=torch.bool, device=like.device).view(*changes.shape[:2], 1)
        return torch.where(mask, changes, 0)

    found = []
    for sites, gates, dim in (
        (chip.gates[: chip.n_single], channels.single, 2),
        (chip.gates[chip.n_single :], channels.double, 4),
    ):
        tilts = [
            [
                any(qubit in qubits and letter in "XY" for qubit, letter in zip(site.qubits, name, strict=True))
                for name in basis_names(dim)[1:]
            ]
            for site in sites
        ]
        found.append(masked(tilts, (unitary_generators(dim, like) @ gates[:, None]).flatten(2)))
    n_qubits, n_drives = len(chip.qubits), len(chip.drives)
    return [
        *found,
        like.new_zeros(n_qubits, 1, 8),  # the gauge holds the effects' tilts already
        masked([[qubit in qubits] * 2 for qubit in range(n_qubits)], eye(4, like)[1:3].expand(n_qubits, -1, -1)),
        masked([not set(edge).isdisjoint(qubits) for edge in chip.edges], like.new_ones(len(chip.edges), 1, 1)),
        masked([[drive.qubit in qubits] * 2 for drive in chip.drives], eye(3, like)[:2].expand(n_drives, -1, -1)),
    ]
