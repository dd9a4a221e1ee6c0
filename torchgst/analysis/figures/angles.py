"""Name a unitary error V by its rotation angles θ_P about the Pauli strings P:

    V = exp(−i Σ_P θ_P P/2)

Large angles are not unique, because each eigenphase of V is known only up to 2π. On two qubits, for example,
adding π to each of ZI, IZ and ZZ changes nothing. Of the equivalent sets, the one with the least entangling part
is chosen. The choice is made once, for the estimate, and holds for all gate sets near it.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.geometry.batched import eigenphases, identity_like
from torchgst.quantum import channels
from torchgst.quantum.factors import STIEFEL
from torchgst.vectorise import uniform

# Local angles count this much against entangling ones, just enough to prefer θ to θ − 2π.
_LOCAL_COST = 0.003
# Across a gap g between eigenphases, the logarithm magnifies noise by about 2π/g. This keeps that to about 4.
_NARROWEST_GAP = 1.5
# Adding local and remaining angles is exact only if they commute. It must reproduce V to this infidelity...
_SUM_MISMATCH = 0.03
# ...and lower the cost by this many rad², or the logarithm, which is always exact, is kept.
_SUM_ADVANTAGE = 0.1
# |tr V|/d is about 1 − Σθ²/8. Above this, the angles are too small for any other choice to have that advantage.
_NEAR_IDENTITY = 0.99


def to_angles(hamiltonian: Tensor) -> Tensor:
    """θ (..., D − 1) of H = Σ θ_P P/2, of shape (..., d, d). A multiple of the identity is dropped."""
    return 2 * channels.operator_to_vector(hamiltonian)[..., 1:] / math.sqrt(hamiltonian.shape[-1])


def to_unitary(angles: Tensor) -> Tensor:
    """V (..., d, d) of angles (..., D − 1)."""
    dim = math.isqrt(angles.shape[-1] + 1)
    strings = channels.operator_basis(dim, angles)[1:] * math.sqrt(dim)
    return torch.linalg.matrix_exp(-0.5j * torch.tensordot(angles.to(strings.dtype), strings, 1))


def logarithm_angles(unitary: Tensor, centre: Tensor) -> Tensor:
    """The angles for which all eigenphases of `unitary` (..., d, d) lie within π of `centre` (...)."""
    phases, vectors = eigenphases(unitary, centre)
    return to_angles(-(vectors * phases.unsqueeze(-2)) @ vectors.mH)


def phase_cuts(unitary: Tensor) -> tuple[Tensor, Tensor]:
    """For each of the d gaps between the eigenphases of unitaries (..., d, d): its width, and its antipode."""
    phases = torch.linalg.eigvals(unitary).angle().sort().values
    gaps = torch.diff(phases, append=phases[..., :1] + 2 * math.pi)
    return gaps, phases + gaps / 2 + math.pi


class AngleChart(NamedTuple):
    """Gives unitaries near one V the angles `offset` + log(V exp(i offset)), with the logarithm around `centre`."""

    offset: Tensor  # (..., D − 1)
    centre: Tensor  # (...)

    def angles(self, unitary: Tensor) -> Tensor:
        return self.offset + logarithm_angles(unitary @ to_unitary(self.offset).mH, self.centre)


def least_entangling_charts(unitaries: Tensor) -> AngleChart:
    """For unitaries (n, d, d)."""
    mean_eigenvalue = unitaries.diagonal(dim1=1, dim2=2).mean(1)
    no_offsets = unitaries.real.new_zeros(len(unitaries), unitaries[0].numel() - 1)
    charts = AngleChart(no_offsets, mean_eigenvalue.angle())
    for index in uniform(mean_eigenvalue.abs() < _NEAR_IDENTITY).nonzero()[:, 0].tolist():
        charts.offset[index], charts.centre[index] = least_entangling_chart(uniform(unitaries[index]))
    return charts


def least_entangling_chart(unitary: Tensor) -> AngleChart:
    """For one unitary (d, d)."""
    no_offset = unitary.real.new_zeros(unitary.numel() - 1)
    exact = _best_cut(unitary, no_offset)
    exact_cost = float(_cost(exact.angles(unitary)))
    if exact_cost < _SUM_ADVANTAGE or not channels.qubit_count(len(unitary)):
        return exact
    # Two local half turns have eigenphases 2π apart, where the logarithm is singular. So they are split off first.
    summed = _best_cut(unitary, _local_angles(unitary))
    angles = summed.angles(unitary)
    fidelity = (to_unitary(angles).conj() * unitary).sum().abs().square() / unitary.numel()
    if float(fidelity) > 1 - _SUM_MISMATCH and float(_cost(angles)) < exact_cost - _SUM_ADVANTAGE:
        return summed
    return exact


def _cost(angles: Tensor) -> Tensor:
    dim = math.isqrt(angles.shape[-1] + 1)
    is_entangling = [channels.pauli_weight(name, dim) > 1 for name in channels.basis_names(dim)[1:]]
    return angles.square() @ (angles.new_tensor(is_entangling) + _LOCAL_COST)


def _best_cut(unitary: Tensor, offset: Tensor) -> AngleChart:
    remainder = unitary @ to_unitary(offset).mH
    gaps, centres = phase_cuts(remainder)
    centres = centres[gaps >= gaps.max().clamp_max(_NARROWEST_GAP)]
    costs = _cost(offset + logarithm_angles(remainder, centres))
    return AngleChart(offset, centres[costs.argmin()])


def _local_angles(unitary: Tensor) -> Tensor:
    """The angles, each qubit's at most π, of the product of one-qubit unitaries that is nearest to `unitary`."""
    n_qubits = channels.qubit_count(len(unitary))
    terms = []
    for qubit in range(n_qubits):
        tensor = unitary.reshape((2,) * 2 * n_qubits).movedim((qubit, n_qubits + qubit), (0, 1))
        leading = torch.linalg.svd(tensor.reshape(4, -1), full_matrices=False).U[:, 0]
        factor = STIEFEL.projx(leading.reshape(2, 2))
        gaps, centres = phase_cuts(factor)
        phases, vectors = eigenphases(factor, centres[gaps.argmax()])
        hamiltonian = -(vectors * phases) @ vectors.mH
        operators = [hamiltonian if other == qubit else identity_like(factor) for other in range(n_qubits)]
        terms.append(reduce(torch.kron, [operator.contiguous() for operator in operators]))
    return to_angles(torch.stack(terms).sum(0))
