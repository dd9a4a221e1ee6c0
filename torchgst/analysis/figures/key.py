"""The figures that a design is chosen for. Each is linear in the channels, or nearly so."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.readout import assignment_matrix
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


class KeyFigures(NamedTuple):
    """Each of shape (..., k), in any units."""

    infidelities: Tensor
    angles: Tensor
    readout: Tensor
    special: Tensor  # what only this kind of model has, such as leakages or a module's parameters

    @classmethod
    def of_gate_set(cls, own: Transfer, ideal: Transfer) -> KeyFigures:
        """Both are in the Pauli basis."""
        infidelities, angles = gate_errors(own.gates, ideal.gates)
        is_right = assignment_matrix(ideal, None)
        readout = (assignment_matrix(own, ideal.state) * is_right).sum(-2)
        return cls(infidelities, angles, readout, readout[..., :0])


def gate_errors(gates: Tensor, ideal: Tensor) -> tuple[Tensor, Tensor]:
    """Process infidelities (..., n), and numbers (..., n·(D − 1)) in proportion to the error angles."""
    size = ideal.shape[-1]
    errors = gates @ ideal.mT
    generators = channels.unitary_generators(round(size**0.5), ideal)
    angles = torch.einsum("...gij,aij->...ga", errors, generators)
    return 1 - errors.diagonal(dim1=-2, dim2=-1).mean(-1), angles.flatten(-2)
