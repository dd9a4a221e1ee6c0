"""Figures of merit for any batch of gates, so that estimates and their error bars share one code.

A gate G with the target U is split into a rotation of any size and the noise that follows it:

    G = exp(S) ∘ V ∘ U

V comes from G's leading Kraus operator, so no rotation can pass for noise. What is left is a channel near the
identity, whose logarithm S is far from any branch cut and gives the error rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.figures import virtual_z
from torchgst.analysis.figures.angles import least_entangling_charts
from torchgst.analysis.figures.rotations import RotationCharts, as_rotation
from torchgst.analysis.posterior import FINITE_STEP
from torchgst.caching import cached_property
from torchgst.contraction.einsum import contract
from torchgst.geometry.batched import eigh, identity_like, tensor_like
from torchgst.quantum import channels
from torchgst.quantum.cliffords import anticommutes
from torchgst.quantum.factors import STIEFEL
from torchgst.vectorise import Stackable, uniform

# Quadrature nodes that are tried for the logarithm: none for errors of a few per cent, and then enough for errors of
# 15% and 30%, and for a nearly singular gate.
_NODES = (0, 3, 8, 48)
_ACCURATE = 1e-8
# A gate whose logarithm misses by more is singular, or has a negative eigenvalue, and so has no error rates.
_USABLE = 1e-4


Value = TypeVar("Value")


class GateValues(NamedTuple, Generic[Value]):
    """The figures of n gates, with any leading dimensions. T = D − 1 counts the Pauli strings, and q the qubits."""

    process_infidelity: Value  # (n,)
    average_infidelity: Value
    unitarity: Value
    hamiltonian: Value  # (n, T)
    commuting_angles: Value  # (n, T): the part of `hamiltonian` that moves the eigenvalues; the rest tilts the gate
    stochastic: Value  # (n, T)
    stochastic_rate: Value  # (n,)
    coherent_share: Value
    rotation_angle: Value
    rotation_axis: Value  # (n, T)
    virtual_z: Value  # (n, q)
    infidelity_after_virtual_z: Value  # (n,)
    mean_infidelity: Value  # (): of the average infidelities


def logarithm(matrix: Tensor, n_nodes: int) -> Tensor:
    """log M = ∫₀¹ (M − 1)(1 + t(M − 1))⁻¹ dt by Gauss-Legendre quadrature. It needs no eigenvectors.

    With no nodes it is the series to the sixth order, whose three products take far less time.
    """
    identity = identity_like(matrix)
    excess = matrix - identity
    if n_nodes:
        total = torch.zeros_like(matrix)
        for node, weight in zip(*np.polynomial.legendre.leggauss(n_nodes), strict=True):
            time = float(node + 1) / 2
            total += float(weight) / 2 * torch.linalg.solve_ex(identity + time * excess, excess).result
    else:
        square = excess @ excess
        cube = square @ excess
        total = excess - square / 2 + cube / 3 - cube @ (excess / 4 - square / 5 + cube / 6)
    # A singular gate must not overflow what follows. `Merit.has_rates` keeps its numbers from being shown.
    return total.nan_to_num(0, 0, 0).clamp(-1e3, 1e3)


class CoherentParts(Stackable):
    """The unitaries of gates near the gates `kraus` (n, rank, d, d).

    Perturbation theory moves the leading eigenvector of each Choi matrix, which costs far less than diagonalising
    it again, and keeps its phase.
    """

    def __init__(self, kraus: Tensor) -> None:
        weights, operators = eigh(channels.kraus_to_choi(kraus))
        self.leading, others = operators[..., -1:], operators[..., :-1]
        # With two equal weights there is no leading operator. Such a gate is singular, and so shows no angles.
        gaps = (weights[..., -1:] - weights[..., :-1]).clamp_min(1e-6)
        self.resolvent = others / gaps.unsqueeze(-2) @ others.mH
        # The Choi matrix of G, times vec(K), is Σ_ij G_ij vec(B_i K B_j).
        self.basis = channels.operator_basis(kraus.shape[-1], kraus)
        self.leading_times_basis = self.leading.view(-1, 1, *kraus.shape[-2:]) @ self.basis

    def changes(self, gates: Tensor) -> Tensor:
        """From transfer matrices (..., n, D, D) to the changes (..., n, D) of their leading operators. It is linear."""
        image = contract("iab,...gij,gjbc->...gac", self.basis, gates.to(self.basis.dtype), self.leading_times_basis)
        return torch.einsum("gab,...gb->...ga", self.resolvent, image.flatten(-2))

    def unitaries(self, changes: Tensor) -> Tensor:
        """(..., n, d, d) after such `changes`."""
        dim = math.isqrt(changes.shape[-1])
        return STIEFEL.projx((self.leading[..., 0] + changes).unflatten(-1, (dim, dim)))


class _CoherentFigures(NamedTuple):
    """The smooth figures that depend on a gate's unitary alone."""

    error_angles: Tensor  # (..., n, T)
    infidelity: Tensor  # (..., n)
    rotation_angle: Tensor  # (..., n)
    rotation_axis: Tensor  # (..., n, T), of any length


class _FirstOrder(Stackable):
    """A `function` f of the complex changes δ of n leading operators, which have the shape of `like` (n, D):

        f(δ) ≈ f(0) + Σ_k (Re δ_k ∂f/∂Re δ_k + Im δ_k ∂f/∂Im δ_k)

    Each gate's figures depend only on its own operator, so 2D finite differences give the slopes (2D, n, ...) of all.
    """

    def __init__(self, function: Callable[[Tensor], _CoherentFigures], like: Tensor) -> None:
        units = identity_like(like)
        steps = FINITE_STEP * torch.cat([units, 1j * units])
        self.values = function(torch.zeros_like(like))
        moved = function(steps[:, None].expand(-1, len(like), -1))
        self.slopes = [(there - here) / FINITE_STEP for here, there in zip(self.values, moved, strict=True)]

    def __call__(self, changes: Tensor) -> _CoherentFigures:
        numbers = torch.cat([changes.real, changes.imag], -1)
        figures = []
        for value, slopes in zip(self.values, self.slopes, strict=True):
            change = torch.einsum("...gk,kgf->...gf", numbers, slopes.reshape(*slopes.shape[:2], -1))
            figures.append(value + change.reshape(*changes.shape[:-2], *value.shape))
        return _CoherentFigures(*figures)


class Merit(Stackable):
    """Compares gates near the Kraus operators `kraus` (n, rank, d, d) with the unitaries `targets` (n, d, d).

    If only the figures' slopes are wanted, `to_first_order` spares each further gate set its decompositions.
    """

    def __init__(self, targets: Tensor, kraus: Tensor, *, to_first_order: bool = False) -> None:
        self.dim = targets.shape[-1]
        self.targets = targets
        self.ideal = channels.unitary_to_ptm(targets)
        self.coherent_parts = CoherentParts(kraus)
        gates = channels.kraus_to_ptm(kraus)
        changes = self.coherent_parts.changes(gates)
        unitaries = self.coherent_parts.unitaries(changes)
        self.undo_rotations = channels.unitary_to_ptm(unitaries).mT
        self.n_nodes, self.has_rates = _quadrature_for(gates @ self.undo_rotations)
        self.angle_charts = least_entangling_charts(unitaries @ targets.mH)

        self.rotations = _for_each_target(as_rotation, targets)
        self.rotation_charts = RotationCharts(self.rotations, unitaries)
        self.is_idle = uniform(targets.diagonal(dim1=1, dim2=2).sum(1).abs() > self.dim - 1e-9).tolist()
        self.is_entangling = _for_each_target(virtual_z.is_entangling, targets)
        self.z_corrections = None
        if any(self.is_entangling):
            self.z_corrections = virtual_z.best_corrections(self._coherences(gates))
        self.onto_commuting = onto_commuting(self.ideal)
        self.first_order = _FirstOrder(self._coherent_figures, changes) if to_first_order else None

    def __call__(self, gates: Tensor) -> GateValues[Tensor]:
        """For transfer matrices (..., n, D, D)."""
        dim = self.dim
        infidelity = 1 - (gates * self.ideal).sum((-2, -1)) / dim**2
        average_infidelity = infidelity * dim / (dim + 1)
        rates = self.rates_of(logarithm(gates @ self.undo_rotations, self.n_nodes))
        total_rate = rates.sum(-1)

        coherent = (self.first_order or self._coherent_figures)(self.coherent_parts.changes(gates))
        angles, coherent_infidelity = coherent.error_angles, coherent.infidelity.clamp_min(0)
        rotation_angle, rotation_axis = self._rotations(coherent)
        z_angles, after_z = angles[..., :0], infidelity
        if self.z_corrections is not None:
            z_angles, after_z = virtual_z.corrections(self._coherences(gates), self.z_corrections)
        return GateValues(
            process_infidelity=infidelity,
            average_infidelity=average_infidelity,
            unitarity=gates[..., 1:, 1:].square().sum((-2, -1)) / (dim**2 - 1),
            hamiltonian=angles,
            commuting_angles=torch.einsum("gab,...gb->...ga", self.onto_commuting, angles),
            stochastic=rates,
            stochastic_rate=total_rate,
            coherent_share=coherent_infidelity / (coherent_infidelity + total_rate.clamp_min(0) + 1e-14),
            rotation_angle=rotation_angle,
            rotation_axis=rotation_axis,
            virtual_z=z_angles,
            infidelity_after_virtual_z=after_z,
            mean_infidelity=average_infidelity.mean(-1),
        )

    def _coherent_figures(self, changes: Tensor) -> _CoherentFigures:
        unitaries = self.coherent_parts.unitaries(changes)
        errors = unitaries @ self.targets.mH
        infidelity = 1 - errors.diagonal(dim1=-2, dim2=-1).mean(-1).abs().square()
        angle, axis = self.rotation_charts.angle_and_axis(unitaries)
        return _CoherentFigures(self.angle_charts.angles(errors), infidelity, angle, axis)

    def _coherences(self, gates: Tensor) -> Tensor:
        return virtual_z.diagonal_coherences(gates @ self.ideal.mT)

    def rates_of(self, generator: Tensor) -> Tensor:
        """(..., T) of S (..., D, D): in the Pauli basis, they are the diagonal of its Choi matrix."""
        if channels.qubit_count(self.dim):
            # A Pauli string only changes the sign of each other one, so the diagonal of S is all that matters.
            return generator.diagonal(dim1=-2, dim2=-1) @ self._commutation_signs.mT / self.dim**2
        strings = channels.operator_basis(self.dim, generator)[1:].flatten(1)
        return (strings.conj() @ channels.ptm_to_choi(generator) * strings).sum(-1).real / self.dim

    @cached_property
    def _commutation_signs(self) -> Tensor:
        """(T, D): +1 where two Pauli strings commute, and else −1."""
        return tensor_like(self.ideal, 1 - 2 * anticommutes(self.dim**2)[1:])

    def _rotations(self, coherent: _CoherentFigures) -> tuple[Tensor, Tensor]:
        """The angle and axis of each gate; where it has none, as for an idle, those of its error."""
        is_rotation = self.rotation_charts.is_valid
        angle = torch.where(is_rotation, coherent.rotation_angle, coherent.error_angles.norm(dim=-1))
        axis = torch.where(is_rotation[:, None], coherent.rotation_axis, coherent.error_angles)
        return angle, axis / axis.norm(dim=-1, keepdim=True).clamp_min(1e-12)


def onto_commuting(ideal: Tensor) -> Tensor:
    """The projectors (n, T, T) on the rotations that commute with the unitary transfer matrices (n, D, D)."""
    tilting = identity_like(ideal)[1:, 1:] - ideal[:, 1:, 1:]
    return identity_like(tilting) - tilting @ torch.linalg.pinv(tilting, atol=1e-2)


def _for_each_target(function: Callable[[Tensor], Value], targets: Tensor) -> list[Value]:
    """A chip has many gates but few targets, so each distinct one is looked at once."""
    targets = uniform(targets)
    keys = [target.round(12).tobytes() for target in np.array(targets.tolist())]
    known = {key: function(target) for key, target in dict(zip(keys, targets, strict=True)).items()}
    return [known[key] for key in keys]


def _quadrature_for(noise: Tensor) -> tuple[int, list[bool]]:
    """The fewest nodes that give the logarithms of the channels (n, D, D), and which of them have one."""
    for n_nodes in _NODES:
        mismatch = (torch.linalg.matrix_exp(logarithm(noise, n_nodes)) - noise).abs().amax((-2, -1))
        if uniform(mismatch.max() < _ACCURATE):
            break
    return n_nodes, uniform(mismatch < _USABLE).tolist()
