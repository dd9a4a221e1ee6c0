"""A term that a chip's model lacks, and the contraction with it."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchgst.models.chip.clusters.batch import Batch
from torchgst.models.chip.clusters.network import Sweep, Tables
from torchgst.models.chip.clusters.products import times


class Term(NamedTuple):
    """Qubits are places in the register."""

    kind: str  # "hamiltonian", "stochastic", "readout", "drift" or "durations"
    gate: str | None
    qubits: tuple[int, ...]
    term: str
    value: float = 0.0
    standard_error: float = 0.0
    is_fitted: bool = False  # whether its size comes from the likelihood itself, and not from a score


class SweepWithErrors(Sweep):
    """After each moment's gates, each qubit gets the transfer matrix 1 + E, for the `errors` E (k, steps, 4, 4)."""

    def __init__(self, batch: Batch, tables: Tables, fields: Tensor, errors: Tensor) -> None:
        self.errors = errors
        super().__init__(batch, tables, fields)

    def _step_matrices(self, fields: Tensor | None) -> Tensor:
        matrices = super()._step_matrices(fields)
        return matrices + times(self.errors.permute(2, 3, 0, 1).contiguous(), matrices)
