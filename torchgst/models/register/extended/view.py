"""`GateSet.qubit_view` as a linear map: from all slots in the real form to the gates that figures describe."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.analysis.figures.diamond import Distances, diamond_distances
from torchgst.analysis.gates import DIAMOND_TOLERANCE
from torchgst.contraction.blend import blend_of
from torchgst.contraction.real_form import to_pauli
from torchgst.models.register.extended.gauge import inside_entries
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.quantum.factors import Transfer


class View:
    def __init__(self, model: ExtendedGateSet, device: torch.device) -> None:
        self.model = model
        self.scales = model.angle_scales.detach().double().to(device)
        self.blend = blend_of(model.view_steps, model.roster.generators(), self.scales)
        self.entries = inside_entries(model, device).nonzero()[:, 0]

    def __call__(self, transfer: Transfer) -> Transfer:
        """For one gate set, or a batch (C, ...) of them or of their changes. The result is in the Pauli basis."""
        into_subspace = transfer.gates.index_select(-2, self.entries)
        gates = self.blend.apply(into_subspace.movedim(-3, 0)).movedim(0, -3)
        return to_pauli(transfer._replace(gates=gates).map(lambda part: part.index_select(-1, self.entries)))

    def diamond_distances(self, targets: Tensor, memory: int) -> Distances:
        """Of each gate from its unitary on the subspace. Inputs lie in that, but outputs may have leaked."""
        steps, space = self.model.view_steps, self.model.roster.space
        rotations = steps.rotations(self.model.roster.generators(), self.scales)
        kraus = steps.kraus(self.model.double_factors().kraus, rotations)
        inclusion = torch.eye(space.dim, dtype=kraus.dtype, device=kraus.device)[:, space.inside]
        # The operator of zeros keeps these from being taken for unitaries of the whole space.
        ideal = torch.stack([inclusion @ targets @ inclusion.mT, torch.zeros_like(kraus[:, 0])], 1)
        return diamond_distances(kraus @ inclusion @ inclusion.mT, ideal, DIAMOND_TOLERANCE, memory)
