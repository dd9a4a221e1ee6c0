"""The trace-preserving gauge group: G ↦ TGT⁻¹, ρ ↦ Tρ, E ↦ ET⁻¹, on Pauli-transfer forms."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgst.errors import InputError
from torchgst.fitting.loss.kraus import Movable
from torchgst.model import channels
from torchgst.model.factors import Transfer

FULL_GAUGE_UP_TO = 4  # Hilbert dimensions; three qubits would have 4,032 generators


class GaugeWeights(NamedTuple):
    """Weights of the squared Frobenius distances to the target.

    By default the gates decide. What they leave open goes to the state, so that noise which could
    belong to either the state or the readout is charged to the readout.
    """

    gates: float = 1.0
    state: float = 1e-3
    measurement: float = 1e-6

    def flat(self, like: Transfer) -> Tensor:
        weights = self.gates, self.measurement, self.state
        return Transfer(*(torch.full_like(part, weight) for part, weight in zip(like, weights, strict=True))).flat()


DEFAULT_WEIGHTS = GaugeWeights()


def checked_weights(weights: Any) -> GaugeWeights:
    numbers = isinstance(weights, tuple | list) and all(isinstance(x, int | float) and 0 <= x < 1e300 for x in weights)
    if not numbers or len(weights) != 3 or not max(weights) > 0:
        raise InputError(f"gauge weights: expected three numbers, none negative and not all zero, got {weights}")
    return GaugeWeights(*(weight / max(weights) for weight in weights))


def transformed(transfer: Transfer, matrix: Tensor) -> Transfer:
    inverse = torch.linalg.inv_ex(matrix).inverse
    return Transfer(
        matrix.unsqueeze(-3) @ transfer.gates @ inverse.unsqueeze(-3),
        transfer.effects @ inverse,
        (matrix @ transfer.state.unsqueeze(-1)).squeeze(-1),
    )


def action(transfer: Transfer, generators: Tensor) -> Transfer:
    """The derivative (..., G, *) of gate sets (..., *) along generators (G, D, D)."""
    gates, each = transfer.gates.unsqueeze(-4), generators.unsqueeze(-3)
    return Transfer(
        each @ gates - gates @ each,
        -transfer.effects.unsqueeze(-3) @ generators,
        torch.einsum("aij,...j->...ai", generators, transfer.state),
    )


def action_gram(transfer: Transfer, generators: Tensor, weights: GaugeWeights) -> Tensor:
    """The weighted Gram matrix of `action` for one gate set, built gate by gate to save memory."""
    _, effects, state = action(transfer._replace(gates=transfer.gates[:0]), generators)
    gram = weights.state * state @ state.mT + weights.measurement * effects.flatten(1) @ effects.flatten(1).mT
    for gate in transfer.gates:
        change = (generators @ gate - gate @ generators).flatten(1)
        gram += weights.gates * change @ change.mT
    return gram


def unitary_generators(dim: int, like: Tensor) -> Tensor:
    """The maps ρ ↦ −i[B_a, ρ] for the traceless basis elements, of shape (D − 1, D, D)."""
    basis = channels.operator_basis(dim, like)
    return torch.stack([channels.operator_to_vector(-2j * element @ basis).mT for element in basis[1:]])


def depolarizing_generator(dim: int, like: Tensor) -> Tensor:
    """Shape (1, D, D). It commutes with unital gates, so it trades state noise for readout noise."""
    return torch.diag((torch.arange(dim**2, device=like.device) > 0).to(like.dtype))[None]


def all_generators(dim: int, like: Tensor) -> Tensor:
    """Every trace-preserving generator or, in a large dimension, the unitary and depolarising ones."""
    if dim > FULL_GAUGE_UP_TO:
        return torch.cat([unitary_generators(dim, like), depolarizing_generator(dim, like)])
    return torch.eye(dim**4, dtype=like.dtype, device=like.device)[dim**2 :].view(-1, dim**2, dim**2)


def fixed_gates(transfer: Transfer, movable: Movable) -> Tensor:
    held = [i for i in range(transfer.gates.shape[-3]) if i not in movable.gates]
    return transfer.gates.index_select(-3, torch.tensor(held, dtype=torch.int64, device=transfer.state.device))


def preserving(transfer: Transfer, generators: Tensor, movable: Movable) -> Tensor:
    """Orthonormal combinations (k, G) of `generators` that leave one gate set's fixed parts unchanged."""
    weights = GaugeWeights(1.0, float(not movable.state), float(not movable.povm))
    values, vectors = torch.linalg.eigh(
        action_gram(transfer._replace(gates=fixed_gates(transfer, movable)), generators, weights)
    )
    return vectors.mT[: int((values < 1e-13 * values[-1].clamp_min(1)).sum())]


def allowed(transfer: Transfer, generators: Tensor, movable: Movable) -> Tensor:
    return torch.tensordot(preserving(transfer, generators, movable), generators, 1)
