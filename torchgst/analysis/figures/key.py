"""The figures that a design is chosen for. Each is linear in the channels, or nearly so."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.figures.merit import onto_commuting
from torchgst.analysis.figures.readout import assignment_matrix
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


class KeyFigures(NamedTuple):
    """Each of shape (..., k)."""

    infidelities: Tensor
    angles: Tensor  # in radians
    commuting_angles: Tensor  # their parts that add up when a gate is repeated
    readout: Tensor
    special: Tensor  # what only this kind of model has, such as leakages or a module's parameters

    @classmethod
    def of_gate_set(cls, own: Transfer, ideal: Transfer) -> KeyFigures:
        """Both are in the Pauli basis."""
        is_right = assignment_matrix(ideal, None)
        readout = (assignment_matrix(own, ideal.state) * is_right).sum(-2)
        return cls(*gate_errors(own.gates, ideal.gates), readout, readout[..., :0])


def gate_errors(gates: Tensor, ideal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Process infidelities (..., n); and to first order the error angles, and their commuting parts (..., n·T)."""
    size = ideal.shape[-1]
    errors = gates @ ideal.mT
    # Each generator has the squared norm 2d, and a rotation by θ is θ√d/2 times it.
    generators = channels.unitary_generators(math.isqrt(size), ideal) / size**0.75
    angles = torch.einsum("...gij,aij->...ga", errors, generators)
    commuting = torch.einsum("gab,...gb->...ga", onto_commuting(ideal), angles)
    return 1 - errors.diagonal(dim1=-2, dim2=-1).mean(-1), angles.flatten(-2), commuting.flatten(-2)
