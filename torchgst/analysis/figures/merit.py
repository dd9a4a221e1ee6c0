"""Figures of merit for any batch of gate sets, so that estimates and their error bars share one code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.model import channels
from torchgst.model.dataset import bit_strings, outcome_qubits
from torchgst.model.factors import Factors, Transfer


class Rotation(NamedTuple):
    """A target exp(−i angle A/2), whose axis A has only the eigenvalues +1 (`upper` times) and −1."""

    angle: float
    axis: Tensor
    upper: int


def as_rotation(unitary: Tensor) -> Rotation | None:
    """The rotation by at most π that `unitary` is, if it has exactly two distinct eigenvalues."""
    values = torch.linalg.eigvals(unitary)
    phases = (values * values[0].conj()).angle()
    same = phases.abs() < 1e-7
    other = values[phases.abs().argmax()]
    if bool(same.all()) or not bool((same | ((values - other).abs() < 1e-7)).all()):
        return None
    identity = torch.eye(len(unitary), dtype=unitary.dtype, device=unitary.device)
    axis = (2 * unitary - (values[0] + other) * identity) / (values[0] - other)
    angle = float((other * values[0].conj()).angle())
    flip = angle < 0
    if math.pi - abs(angle) < 1e-7:  # both senses give the same gate: the leading Pauli term is taken positive
        terms = channels.operator_to_vector(axis)[1:].tolist()
        flip = next(term for term in terms if abs(term) > 1e-6) < 0
    return Rotation(abs(angle), -axis if flip else axis, int((same ^ flip).sum()))


def logarithm(matrix: Tensor, nodes: int) -> Tensor:
    """log M = ∫₀¹ (M − 1)(1 + t(M − 1))⁻¹ dt by Gauss-Legendre quadrature. It needs no eigenvectors."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    excess, total = matrix - identity, torch.zeros_like(matrix)
    for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
        total += float(weight) / 2 * torch.linalg.solve_ex(identity + float(node + 1) / 2 * excess, excess).result
    return total.nan_to_num(0, 0, 0).clamp(-1e3, 1e3)


class Figures:
    """Compares gate sets with the unitary gates, state and measurement of `reference`.

    The error of a gate G with target U is L = log(G U⁻¹), taken near the identity and so far from
    any branch cut. `estimate` sets the accuracy of that logarithm.
    """

    def __init__(self, reference: Factors, estimate: Transfer, outcomes: tuple[str, ...], *, spam_gauge: bool) -> None:
        self.outcomes = outcomes
        self.reference, self.dim, self.spam_gauge = reference.pauli(), reference.dim, spam_gauge
        self.rotations = [as_rotation(unitary) for unitary in reference.kraus[:, 0]]
        self.basis = channels.operator_basis(self.dim, reference.state)
        error = estimate.gates @ self.reference.gates.mT
        for self.nodes in (3, 8, 48):
            mismatch = (torch.linalg.matrix_exp(logarithm(error, self.nodes)) - error).abs().amax((-2, -1))
            if float(mismatch.max()) < 1e-8:
                break
        # A gate that is half a turn away from its target, or singular, has no error generator.
        self.has_generator: list[bool] = (mismatch < 1e-4).tolist()

    def __call__(self, transfer: Transfer) -> dict[str, Tensor]:
        return self._gates(transfer.gates) | self._spam(transfer.effects, transfer.state)

    def _gates(self, gates: Tensor) -> dict[str, Tensor]:
        dim, ideal = self.dim, self.reference.gates
        infidelity = 1 - (gates * ideal).sum((-2, -1)) / dim**2
        generator = logarithm(gates @ ideal.mT, self.nodes)
        rows = self.basis.flatten(1)
        projected = rows.conj() @ channels.ptm_to_choi(generator)
        hamiltonian = -2 * (projected[..., 1:, :] @ rows[0]).imag / dim
        stochastic = (projected * rows).sum(-1).real[..., 1:] / dim
        coherent = hamiltonian.square().sum(-1) / 4
        angle, axis = self._rotations(hamiltonian)
        return {
            "process_infidelity": infidelity,
            "average_infidelity": infidelity * dim / (dim + 1),
            "unitarity": gates[..., 1:, 1:].square().sum((-2, -1)) / (dim**2 - 1),
            "hamiltonian": hamiltonian,
            "stochastic": stochastic,
            "stochastic_rate": stochastic.sum(-1),
            "coherent_share": coherent / (coherent + stochastic.sum(-1).clamp_min(0) + 1e-14),
            "rotation_angle": angle,
            "rotation_axis": axis,
        }

    def _rotations(self, hamiltonian: Tensor) -> tuple[Tensor, Tensor]:
        """The angle and axis of each gate's coherent part; for an idle, those of its error."""
        traceless = self.basis[1:] * math.sqrt(self.dim)
        generators = torch.tensordot(hamiltonian.to(traceless.dtype), traceless, 1) / 2
        angles, axes = [], []
        for i, rotation in enumerate(self.rotations):
            angle, axis = hamiltonian[..., i, :].norm(dim=-1), hamiltonian[..., i, :]
            if rotation is not None:
                ideal = torch.linalg.matrix_exp(-0.5j * rotation.angle * rotation.axis)
                unitary = torch.linalg.matrix_exp(-1j * generators[..., i, :, :]) @ ideal
                phases = torch.linalg.eigvals(unitary).angle().sort().values
                angle = phases[..., rotation.upper :].mean(-1) - phases[..., : rotation.upper].mean(-1)
                axis = channels.operator_to_vector(1j * unitary)[..., 1:]
            angles.append(angle)
            axes.append(axis / axis.norm(dim=-1, keepdim=True).clamp_min(1e-12))
        return torch.stack(angles, -1), torch.stack(axes, -2)

    def _spam(self, effects: Tensor, state: Tensor) -> dict[str, Tensor]:
        ideal = self.reference
        fidelities = {
            "state_fidelity": state @ ideal.state / (ideal.state @ ideal.state),
            "measurement_fidelity": (effects * ideal.effects).sum((-2, -1)) / ideal.effects.square().sum(),
        }
        if self.spam_gauge:
            # Only the product of the state's and the readout's contrast is observable: the readout gets it all.
            contrast = state[..., 1:] @ ideal.state[1:] / (ideal.state[1:] @ ideal.state[1:]).clamp_min(1e-12)
            effects = torch.cat([effects[..., :1], effects[..., 1:] * contrast[..., None, None]], -1)
        assignment = channels.vector_to_operator(effects).diagonal(dim1=-2, dim2=-1).real
        return fidelities | {"assignment": assignment, "readout": _readout_errors(assignment, self.outcomes)}


def _readout_errors(assignment: Tensor, outcomes: tuple[str, ...]) -> Tensor:
    """(..., qubits, 2): each qubit's chance to misread 0 and 1, averaged over the other qubits' states."""
    n_qubits = outcome_qubits(outcomes) or 0
    if 2**n_qubits != assignment.shape[-1]:
        return assignment.new_zeros(*assignment.shape[:-2], 0, 2)
    states = bit_strings(n_qubits)
    wrong = [
        [[[float(state[qubit] == bit != read[qubit]) for state in states] for read in outcomes] for bit in "01"]
        for qubit in range(n_qubits)
    ]
    return torch.einsum("qbos,...os->...qb", assignment.new_tensor(wrong), assignment) / 2 ** (n_qubits - 1)


def spectral_figures(gate: Tensor, ideal: Tensor) -> dict[str, float | list[float]]:
    """What the eigenvalues of one transfer matrix say. No gauge changes them."""
    from scipy.optimize import linear_sum_assignment

    ours, theirs = (np.array(torch.linalg.eigvals(matrix).tolist()) for matrix in (gate, ideal))
    agreement = np.outer(ours, theirs.conj()).real
    matched = agreement[linear_sum_assignment(agreement, maximize=True)]
    ours = ours[np.lexsort((-abs(ours), abs(np.angle(ours)).round(9)))]
    return {
        "eigenvalue_infidelity": float(1 - matched.mean()),
        "eigenvalue_unitarity": float((np.sum(abs(ours) ** 2) - 1) / (len(ours) - 1)),
        "eigenvalue_moduli": abs(ours).tolist(),
        "eigenvalue_phases": np.angle(ours).tolist(),
    }
