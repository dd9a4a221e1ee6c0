"""Figures of merit for any batch of gate sets, so that estimates and their error bars share one code.

A gate G with the target U is split into a rotation of any size and the noise that follows it:

    G = exp(S) ∘ V ∘ U

V comes from G's leading Kraus operator, so no rotation can pass for noise. What is left is a channel near the
identity, whose logarithm S is far from any branch cut and gives the error rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.analysis.figures import virtual_z
from torchgst.analysis.figures.angles import AngleChart, least_entangling_chart
from torchgst.analysis.figures.readout import assignment_matrix, readout_errors
from torchgst.analysis.figures.rotations import as_rotation, rotation_chart
from torchgst.contraction.einsum import contract
from torchgst.geometry.batched import eigh, identity_like
from torchgst.model import channels
from torchgst.model.factors import STIEFEL, Factors, Transfer

# Quadrature nodes that are tried for the logarithm: enough for errors of 1%, of 30%, and for a nearly singular gate.
_NODES = (3, 8, 48)
_ACCURATE = 1e-8
# A gate whose logarithm misses by more is singular, or has a negative eigenvalue, and so has no error rates.
_USABLE = 1e-4


class FigureValues(NamedTuple):
    """One tensor per figure, with any leading dimensions. T = D − 1 counts the Pauli strings, and q the qubits."""

    process_infidelity: Tensor  # (n,)
    average_infidelity: Tensor
    diamond_distance: Tensor  # NaN unless it is filled in: it has no derivative where it matters most
    unitarity: Tensor
    hamiltonian: Tensor  # (n, T)
    stochastic: Tensor  # (n, T)
    stochastic_rate: Tensor  # (n,)
    coherent_share: Tensor
    rotation_angle: Tensor
    rotation_axis: Tensor  # (n, T)
    virtual_z: Tensor  # (n, q)
    infidelity_after_virtual_z: Tensor  # (n,)
    rb_error_rate: Tensor  # (): near the target it changes as the mean average infidelity does, which stands in
    state_fidelity: Tensor  # ()
    measurement_fidelity: Tensor  # ()
    assignment: Tensor  # (m, d)
    readout: Tensor  # (q, 2)

    def combine(self, function: Callable[..., Tensor], *others: FigureValues) -> FigureValues:
        """Apply `function` to each figure, together with the same figure of each of `others`."""
        return FigureValues(*map(function, self, *others))


def logarithm(matrix: Tensor, n_nodes: int) -> Tensor:
    """log M = ∫₀¹ (M − 1)(1 + t(M − 1))⁻¹ dt by Gauss-Legendre quadrature. It needs no eigenvectors."""
    identity = identity_like(matrix)
    excess = matrix - identity
    total = torch.zeros_like(matrix)
    for node, weight in zip(*np.polynomial.legendre.leggauss(n_nodes), strict=True):
        time = float(node + 1) / 2
        total += float(weight) / 2 * torch.linalg.solve_ex(identity + time * excess, excess).result
    # A singular gate must not overflow what follows. `Figures.has_rates` keeps its numbers from being shown.
    return total.nan_to_num(0, 0, 0).clamp(-1e3, 1e3)


class CoherentParts:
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

    def __call__(self, gates: Tensor) -> Tensor:
        """From transfer matrices (..., n, D, D) to unitaries (..., n, d, d)."""
        dim = math.isqrt(gates.shape[-1])
        image = contract("iab,...gij,gjbc->...gac", self.basis, gates.to(self.basis.dtype), self.leading_times_basis)
        correction = torch.einsum("gab,...gb->...ga", self.resolvent, image.flatten(-2))
        return STIEFEL.projx((self.leading[..., 0] + correction).unflatten(-1, (dim, dim)))


class Figures:
    """Compares gate sets near `estimate` with the unitary gates, state and measurement of `reference`.

    Args:
        spam_gauge: whether the state and the measurement are both free, so that noise can move between them.
        prepared_states: (d,) the basis states whose readout was seen. By default all.
    """

    def __init__(
        self,
        reference: Factors,
        estimate: Factors,
        outcomes: tuple[str, ...],
        *,
        spam_gauge: bool,
        prepared_states: Tensor | None = None,
    ) -> None:
        self.reference = reference.pauli()
        self.outcomes = outcomes
        self.spam_gauge = spam_gauge
        self.prepared_states = prepared_states
        self.dim = reference.dim
        self.targets = reference.kraus[:, 0]
        self.coherent_parts = CoherentParts(estimate.kraus)
        gates = estimate.pauli().gates
        unitaries = self.coherent_parts(gates)
        self.undo_rotations = channels.unitary_to_ptm(unitaries).mT
        self.n_nodes, self.has_rates = _quadrature_for(gates @ self.undo_rotations)

        charts = [least_entangling_chart(error) for error in unitaries @ self.targets.mH]
        self.angle_chart = AngleChart(*map(torch.stack, zip(*charts, strict=True)))
        self.rotations = [as_rotation(target) for target in self.targets]
        self.rotation_charts = [
            rotation and rotation_chart(rotation, unitary)
            for rotation, unitary in zip(self.rotations, unitaries, strict=True)
        ]
        self.is_idle = [float(target.trace().abs()) > self.dim - 1e-9 for target in self.targets]
        self.is_entangling = [virtual_z.is_entangling(target) for target in self.targets]
        self.z_corrections = None
        if any(self.is_entangling):
            self.z_corrections = virtual_z.best_corrections(self._coherences(gates))

    def __call__(self, transfer: Transfer) -> FigureValues:
        dim, ideal = self.dim, self.reference
        gates = transfer.gates
        infidelity = 1 - (gates * ideal.gates).sum((-2, -1)) / dim**2
        rates = self._rates(gates)
        unitaries = self.coherent_parts(gates)
        errors = unitaries @ self.targets.mH
        angles = self.angle_chart.angles(errors)
        coherent_infidelity = (1 - errors.diagonal(dim1=-2, dim2=-1).mean(-1).abs().square()).clamp_min(0)
        total_rate = rates.sum(-1)
        rotation_angle, rotation_axis = self._rotations(unitaries, angles)
        z_angles, after_z = angles[..., :0], infidelity
        if self.z_corrections is not None:
            z_angles, after_z = virtual_z.corrections(self._coherences(gates), self.z_corrections)
        assignment = assignment_matrix(transfer, ideal.state if self.spam_gauge else None)
        return FigureValues(
            process_infidelity=infidelity,
            average_infidelity=infidelity * dim / (dim + 1),
            diamond_distance=torch.full_like(infidelity, torch.nan),
            unitarity=gates[..., 1:, 1:].square().sum((-2, -1)) / (dim**2 - 1),
            hamiltonian=angles,
            stochastic=rates,
            stochastic_rate=total_rate,
            coherent_share=coherent_infidelity / (coherent_infidelity + total_rate.clamp_min(0) + 1e-14),
            rotation_angle=rotation_angle,
            rotation_axis=rotation_axis,
            virtual_z=z_angles,
            infidelity_after_virtual_z=after_z,
            rb_error_rate=infidelity.mean(-1) * dim / (dim + 1),
            state_fidelity=transfer.state @ ideal.state / (ideal.state @ ideal.state),
            measurement_fidelity=(transfer.effects * ideal.effects).sum((-2, -1)) / ideal.effects.square().sum(),
            assignment=assignment,
            readout=readout_errors(assignment, self.outcomes, self.prepared_states),
        )

    def _coherences(self, gates: Tensor) -> Tensor:
        return virtual_z.diagonal_coherences(gates @ self.reference.gates.mT)

    def _rates(self, gates: Tensor) -> Tensor:
        """(..., n, T): in the Pauli basis, they are the diagonal of the Choi matrix of S."""
        generator = logarithm(gates @ self.undo_rotations, self.n_nodes)
        if channels.qubit_count(self.dim):
            # A Pauli string only changes the sign of each other one, so the diagonal of S is all that matters.
            return generator.diagonal(dim1=-2, dim2=-1) @ self._commutation_signs.mT / self.dim**2
        strings = channels.operator_basis(self.dim, gates)[1:].flatten(1)
        return (strings.conj() @ channels.ptm_to_choi(generator) * strings).sum(-1).real / self.dim

    @cached_property
    def _commutation_signs(self) -> Tensor:
        """(T, D): +1 where two Pauli strings commute, and else −1."""
        one_qubit = self.reference.state.new_tensor([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
        return reduce(torch.kron, [one_qubit] * channels.qubit_count(self.dim))[1:]

    def _rotations(self, unitaries: Tensor, error_angles: Tensor) -> tuple[Tensor, Tensor]:
        """The angle and axis of each gate; where it has none, as for an idle, those of its error."""
        angles, axes = [], []
        for gate, chart in enumerate(self.rotation_charts):
            axis = error_angles[..., gate, :]
            angle = axis.norm(dim=-1)
            if chart is not None:
                angle, axis = chart.angle_and_axis(unitaries[..., gate, :, :])
            angles.append(angle)
            axes.append(axis / axis.norm(dim=-1, keepdim=True).clamp_min(1e-12))
        return torch.stack(angles, -1), torch.stack(axes, -2)


def _quadrature_for(noise: Tensor) -> tuple[int, list[bool]]:
    """The fewest nodes that give the logarithms of the channels (n, D, D), and which of them have one."""
    for n_nodes in _NODES:
        mismatch = (torch.linalg.matrix_exp(logarithm(noise, n_nodes)) - noise).abs().amax((-2, -1))
        if float(mismatch.max()) < _ACCURATE:
            break
    return n_nodes, (mismatch < _USABLE).tolist()
