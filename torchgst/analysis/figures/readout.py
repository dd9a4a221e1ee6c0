"""The assignment matrix A[j, s] = ⟨s|E_j|s⟩, the chance of outcome j in basis state s, and each qubit's part of it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgst.contraction.einsum import contract
from torchgst.data.dataset import bit_strings, digits_per_outcome
from torchgst.geometry.batched import tensor_like
from torchgst.quantum import channels
from torchgst.quantum.factors import Transfer


def assignment_matrix(transfer: Transfer, ideal_state: Tensor | None) -> Tensor:
    """Of shape (..., m, d).

    Only the product of the state's and the readout's contrast is observable. Given the ideal state, the readout
    is charged with all of it.
    """
    effects = transfer.effects
    if ideal_state is not None:
        ideal = ideal_state[1:]
        contrast = transfer.state[..., 1:] @ ideal / (ideal @ ideal).clamp_min(1e-12)
        effects = torch.cat([effects[..., :1], effects[..., 1:] * contrast[..., None, None]], -1)
    return channels.vector_to_operator(effects).diagonal(dim1=-2, dim2=-1).real


def states_by_bit(n_qubits: int, like: Tensor) -> Tensor:
    """Of shape (qubits, 2, d): 1 where the basis state gives the qubit that bit."""
    states = bit_strings(n_qubits)
    return tensor_like(like, [[[state[qubit] == bit for state in states] for bit in "01"] for qubit in range(n_qubits)])


def readout_errors(assignment: Tensor, outcomes: tuple[str, ...], prepared_states: Tensor | None) -> Tensor:
    """(..., qubits, 2): each qubit's chance to misread 0 and 1. There are no qubits unless the outcomes are digits.

    It is the mean over the other qubits' states, or over those of them in `prepared_states` (d,).
    """
    n_qubits = digits_per_outcome(outcomes) or 0
    if 2**n_qubits != assignment.shape[-1] or not set(bit_strings(n_qubits)) <= set(outcomes):
        return assignment.new_zeros(*assignment.shape[:-2], 0, 2)
    weights = states_by_bit(n_qubits, assignment)
    if prepared_states is not None:
        weights = weights * prepared_states
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1)
    is_wrong = [[[outcome[qubit] != bit for outcome in outcomes] for bit in "01"] for qubit in range(n_qubits)]
    return contract("qbj,...js,qbs->...qb", tensor_like(assignment, is_wrong), assignment, weights)
