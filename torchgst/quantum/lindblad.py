"""Evolution under a Lindblad equation, with ħ = 1:

dρ/dt = −i[H, ρ] + Σ_k (L_k ρ L_k† − {L_k†L_k, ρ}/2)
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgst.errors import InputError
from torchgst.quantum.channels import kraus_to_ptm, operator_basis, operator_to_vector

# Relative to its largest entry, by how much a Hamiltonian may differ from its adjoint: rounding in single precision.
_ROUNDING = 1e-5


def evolve(hamiltonian: Any, jumps: Iterable[Any] = (), time: Any = 1.0) -> Tensor:
    """The transfer matrix (..., d², d²) of a Lindblad equation, differentiable, in the basis of `GateSet.ptm`.

    Args:
        hamiltonian: (..., d, d), as an angular frequency: 2π times hertz, if `time` is in seconds.
        jumps: operators (..., d, d), each with the square root of its rate as a factor.
        time: a number, or a tensor (...).
    """
    operators = list(map(_as_tensor, [hamiltonian, *jumps]))
    shapes = [tuple(operator.shape) for operator in operators]
    if len(shapes[0]) < 2 or any(shape[-2:] != shapes[0][-1:] * 2 for shape in shapes):
        raise InputError(f"evolve: expected a Hamiltonian and a list of jumps, all of shape (d, d); got {shapes}")
    dtype = reduce(torch.promote_types, [operator.dtype for operator in operators])
    dtype = dtype.to_complex() if dtype.is_floating_point or dtype.is_complex else torch.complex128
    device = next((operator.device for operator in operators if not operator.is_cpu), operators[0].device)
    hamiltonian, *jumps = (operator.to(device, dtype) for operator in operators)
    _require_hermitian(hamiltonian)

    duration = time[..., None, None] if isinstance(time, Tensor) else time
    return _exponential(lindbladian(hamiltonian, jumps) * duration)


def lindbladian(hamiltonian: Tensor, jumps: Sequence[Tensor]) -> Tensor:
    """The generator (..., D, D) in the Pauli basis, for complex operators (..., d, d).

    It takes few operations, however many jumps there are, since under `torch.func` each costs more than its arithmetic.
    """
    if not jumps:
        return _one_sided(-2j * hamiltonian)
    stacked = torch.stack(torch.broadcast_tensors(*jumps), -3)
    in_one_column = stacked.flatten(-3, -2)
    effective = torch.add(in_one_column.mH @ in_one_column, hamiltonian, alpha=2j)
    return kraus_to_ptm(stacked) - _one_sided(effective)


def _one_sided(operator: Tensor) -> Tensor:
    """The transfer matrix of ρ ↦ (Kρ + ρK†)/2."""
    basis = operator_basis(operator.shape[-1], operator)
    side_by_side = basis.transpose(0, 1).flatten(1)
    images = (operator @ side_by_side).unflatten(-1, (len(basis), -1)).transpose(-3, -2)
    return operator_to_vector(images).mT


def _exponential(generator: Tensor) -> Tensor:
    """NaN for a generator that is not finite, from whose norm `matrix_exp` would take its number of squarings."""
    is_finite = generator.detach().sum((-2, -1), keepdim=True).isfinite()
    result = torch.linalg.matrix_exp(torch.where(is_finite, generator, 0).contiguous())
    return torch.where(is_finite, result, torch.nan)


def _as_tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=np.complex128))


def _require_hermitian(hamiltonian: Tensor) -> None:
    if torch._C._are_functorch_transforms_active() or torch.compiler.is_compiling():
        return  # there the numbers cannot be read
    matrix = hamiltonian.detach()
    if matrix.numel() and (matrix - matrix.mH).abs().max() > _ROUNDING * matrix.abs().max():
        raise InputError("evolve: the Hamiltonian is not Hermitian; put decay among the jumps")
