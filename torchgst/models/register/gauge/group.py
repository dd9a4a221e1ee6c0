"""The gauge group (paper, Eqs. 13 to 15). For an invertible, trace-preserving T, the gate set

    G ↦ T G T⁻¹,   ρ ↦ T ρ,   E ↦ E T⁻¹

predicts the same data. Everything here is in the Pauli basis; a generator has the shape (D, D).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.analysis.options import GaugeWeights
from torchgst.contraction.einsum import contract
from torchgst.geometry.batched import tensor_like
from torchgst.quantum import channels
from torchgst.quantum.factors import Movable, Transfer
from torchgst.vectorise import uniform

# The Hilbert dimension up to which the whole group is used. Three qubits would have 4,032 generators.
FULL_GAUGE_UP_TO = 4


class Metric(NamedTuple):
    """The squared distance between gate sets, with a weight for each gate."""

    gates: Tensor  # (n,)
    state: float
    measurement: float

    def flat(self, like: Transfer) -> Tensor:
        """One weight for each entry of `like.flat()`."""
        gates = self.gates[:, None, None].expand_as(like.gates)
        return Transfer(
            gates, torch.full_like(like.effects, self.measurement), torch.full_like(like.state, self.state)
        ).flat()


def metric_of(weights: GaugeWeights, like: Transfer, ignored_gates: tuple[int, ...] = ()) -> Metric:
    """`ignored_gates` only decide what every other part leaves open."""
    negligible = min(weights.gates, 1e-3 * min(weight for weight in weights if weight > 0))
    gates = [negligible if gate in ignored_gates else weights.gates for gate in range(like.gates.shape[-3])]
    return Metric(tensor_like(like.state, gates), weights.state, weights.measurement)


def transformed(transfer: Transfer, matrix: Tensor) -> Transfer:
    """The gate sets in the gauge `matrix` (..., D, D)."""
    inverse = torch.linalg.inv_ex(matrix).inverse
    # As einsums, each matrix meets all gates in one product.
    from_left = torch.einsum("...ij,...gjk->...gik", matrix, transfer.gates)
    return Transfer(
        torch.einsum("...gik,...kl->...gil", from_left, inverse),
        transfer.effects @ inverse,
        (matrix @ transfer.state.unsqueeze(-1)).squeeze(-1),
    )


def action(transfer: Transfer, generators: Tensor) -> Transfer:
    """The derivative (..., G, *) of gate sets (..., *) along generators (G, D, D)."""
    # As einsums these are two large products, where `@` would make thousands of small ones.
    after = torch.einsum("aij,...gjk->...agik", generators, transfer.gates)
    before = torch.einsum("...gij,ajk->...agik", transfer.gates, generators)
    return Transfer(
        after - before,
        torch.einsum("...ji,aik->...ajk", -transfer.effects, generators),
        torch.einsum("aij,...j->...ai", generators, transfer.state),
    )


def action_gram(transfer: Transfer, generators: Tensor, metric: Metric) -> Tensor:
    """The Gram matrix (G, G) of `action` on one gate set, built gate by gate to save memory."""
    _, effects, state = action(transfer._replace(gates=transfer.gates[:0]), generators)
    effects = effects.flatten(1)
    gram = metric.state * state @ state.mT + metric.measurement * effects @ effects.mT
    for gate, weight in zip(transfer.gates, uniform(metric.gates).tolist(), strict=True):
        if weight:
            change = (generators @ gate - gate @ generators).flatten(1)
            gram = gram + weight * change @ change.mT
    return gram


def without_gauge(directions: Tensor, point: Transfer, generators: Tensor, metric: Metric) -> Tensor:
    """What is left of flat changes (C, numbers) of `point` once the gauge is fixed again, to first order."""
    gauge = action(point, generators).flat()
    weighted = gauge * metric.flat(point)
    # The cut-off lies between rounding and the smallest weight, which is 1e-9 for an ignored gate.
    inverse_gram = torch.linalg.pinv(weighted @ gauge.mT, hermitian=True, rtol=1e-13)
    return directions - contract("cx,ax,ab,by->cy", directions, weighted, inverse_gram, gauge)


def depolarizing_generator(dim: int, like: Tensor) -> Tensor:
    """Shape (1, D, D). It commutes with unital gates, so it trades state noise for readout noise."""
    is_traceless = torch.arange(dim**2, device=like.device) > 0
    return torch.diag(is_traceless.to(like.dtype))[None]


def unitary_and_depolarizing(dim: int, like: Tensor) -> Tensor:
    """Shape (D, D, D)."""
    return torch.cat([channels.unitary_generators(dim, like), depolarizing_generator(dim, like)])


def all_generators(dim: int, like: Tensor) -> Tensor:
    """Every trace-preserving generator or, in a large dimension, the unitary and depolarising ones."""
    if dim > FULL_GAUGE_UP_TO:
        return unitary_and_depolarizing(dim, like)
    size = dim**2
    below_first_row = torch.eye(size**2, dtype=like.dtype, device=like.device)[size:]
    return below_first_row.view(-1, size, size)


def fixed_part_metric(like: Transfer, movable: Movable) -> Metric:
    """The distance in which only the fixed parts count."""
    is_held = [gate not in movable.gates for gate in range(like.gates.shape[-3])]
    return Metric(tensor_like(like.state, is_held), float(not movable.state), float(not movable.povm))


def preserving(transfer: Transfer, generators: Tensor, movable: Movable) -> Tensor:
    """Orthonormal combinations (k, G) of `generators` that leave one gate set's fixed parts unchanged."""
    if movable == Movable.everything(transfer.gates.shape[-3]):
        return torch.eye(len(generators), dtype=generators.dtype, device=generators.device)
    changes, combinations = torch.linalg.eigh(action_gram(transfer, generators, fixed_part_metric(transfer, movable)))
    is_rounding = changes < 1e-13 * changes[-1].clamp_min(1)
    return combinations.mT[: int(uniform(is_rounding.sum()))]


def allowed(transfer: Transfer, generators: Tensor, movable: Movable) -> Tensor:
    """The generators (k, D, D) that those combinations give."""
    return torch.tensordot(preserving(transfer, generators, movable), generators, 1)


def allowed_hamiltonians(transfer: Transfer, movable: Movable) -> Tensor:
    """Orthonormal Hermitian operators (k, d, d) whose rotations leave one gate set's fixed parts unchanged."""
    combinations = preserving(transfer, channels.unitary_generators(transfer.dim, transfer.state), movable)
    traceless = channels.operator_basis(transfer.dim, transfer.state)[1:]
    return torch.tensordot(combinations.to(traceless.dtype), traceless, 1)


def exponential(coordinates: Tensor, hamiltonians: Tensor) -> Tensor:
    """exp(−i Σ x_a H_a) of shape (..., d, d), for coordinates (..., k)."""
    return torch.linalg.matrix_exp(-1j * torch.tensordot(coordinates.to(hamiltonians.dtype), hamiltonians, 1))


def picked(options: Tensor, index: Tensor) -> Tensor:
    """options[index[s], s] for each s."""
    trailing = (1,) * (options.ndim - 1 - index.ndim)
    return options.take_along_dim(index.view(1, *index.shape, *trailing), 0)[0]
