"""The joint probabilities of m qubits, from the means of all their parities T:

p(x) = Σ_T ⟨Z_T⟩ Π_{q∈T} tr(E_x Z)/2 Π_{q∉T} tr(E_x)/2
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.models.chip.parts import Channels
from torchgst.models.chip.paths.layers import IDENTITY, CliffordLayers, Z
from torchgst.models.chip.paths.trace import clashes_of, paths_of


def marginal_probabilities(layers: CliffordLayers, channels: Channels, qubits: Sequence[int]) -> Tensor:
    """(circuits, 2^m), differentiable."""
    subsets, device = np.indices((2,) * len(qubits)).reshape(len(qubits), -1), channels.states.device
    bits = [np.eye(len(layers.chip.qubits) + count, dtype=bool)[:, list(qubits)] for count in layers.n_results]
    is_definite = np.stack([~(own @ subsets % 2).any(0) for own in clashes_of(layers, bits)])
    paths = paths_of(layers, [(own @ subsets[:, chosen]) > 0 for own, chosen in zip(bits, is_definite, strict=True)])

    eigenvalues = layers.eigenvalues(channels)
    before_readout = eigenvalues._replace(effects=torch.ones_like(eigenvalues.effects)).flat()
    # A qubit that starts in 1 has a negative one.
    logarithms = (torch.where(before_readout == 0, 1e-30, before_readout) + 0j).log()
    uses = paths.uses.tocoo()
    path, eigenvalue = (on_device(each.astype(np.int64), device) for each in (uses.row, uses.col))
    terms = torch.from_numpy(uses.data).to(before_readout) * logarithms[eigenvalue]
    sizes = logarithms.new_zeros(len(paths.circuit)).index_add(0, path, terms).exp().real
    signed = torch.where(on_device(paths.is_odd, device), -sizes, sizes)
    means = signed.new_zeros(is_definite.size).index_copy(0, on_device(np.flatnonzero(is_definite), device), signed)

    probabilities = means.view(len(is_definite), -1)
    for readout in channels.effects[list(qubits)][..., [IDENTITY, Z]] / math.sqrt(2):
        probabilities = (probabilities.unflatten(1, (2, -1)).mT @ readout.mT).flatten(1)
    return probabilities
