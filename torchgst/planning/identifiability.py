"""Which parameters a list of circuits determines, from the Jacobian of their probabilities.

With the state ρ_t before a layer, and an effect Λ_t carried back to just after it,

    ∂p/∂K̄_k = Σ_t Λ_t K_k ρ_t   over the layers t that apply the gate

States and effects stay d × d matrices here. Every circuit needs its own derivative, and for three and
four qubits that is far cheaper through Kraus operators than through transfer matrices.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.data.circuits import Circuits
from torchgst.fitting.tree.expansion import as_real
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.models.register.kraus.tangent import TangentSpace
from torchgst.planning.exchange import variance_saved
from torchgst.quantum.factors import Factors, Movable

# Keeps a slab's derivatives at 64 MB.
_NUMBERS_AT_ONCE = 1 << 22
# Eigenvalues of JᵀJ along the gauge come out near 1e-16 of the largest, and the others above 1e-10.
_ROUNDING = 1e-13
# The check is made at a very noisy point, where a long circuit remembers only about its last layers.
REMEMBERED_LAYERS = 14
# Stands for the readout error of a real device, without which a certain outcome would seem infinitely telling.
_LEAST_PROBABILITY = 0.01


def jacobian(factors: Factors, circuits: Circuits) -> Iterator[tuple[Tensor, Tensor]]:
    """Probabilities (C, m) and their derivatives (C, m, p) along the manifolds, for slabs of circuits in order."""
    free = KrausParametrisation(factors.take(None), Movable.everything(factors.n_gates))
    parts = zip(free.parameters(), free.parts, free.restrict(to_transfer(factors.take(None))), strict=True)
    bases = [TangentSpace(part, point, torch.zeros_like(real)).real_basis[0] for point, part, real in parts]
    numbers_per_circuit = factors.n_outcomes * (factors.kraus.numel() + factors.povm.numel())
    slab_size = max(1, _NUMBERS_AT_ONCE // numbers_per_circuit)
    for first in range(0, len(circuits), slab_size):
        probabilities, gradients = _gradients(factors, circuits.codes[first : first + slab_size])
        columns = [
            torch.einsum("cgoa,gpa->cogp", as_real(gradient, 3), basis).flatten(2)
            for gradient, basis in zip(gradients, bases, strict=True)
        ]
        yield probabilities, 2 * torch.cat(columns, -1)


def _gradients(factors: Factors, codes: list[str]) -> tuple[Tensor, list[Tensor]]:
    """The probabilities (C, m), and their gradients (C, points, m, ...) by the gates, the POVM and the state."""
    effects, rho = factors.effects(), factors.rho()
    # Short circuits are padded with a perfect idle, whose derivative is dropped.
    idle = torch.zeros_like(factors.kraus[:1])
    idle[0, 0].diagonal().fill_(1)
    kraus = torch.cat([factors.kraus, idle])
    longest = max(map(len, codes))
    padded = [list(map(ord, code.ljust(longest, chr(factors.n_gates)))) for code in codes]
    layers = torch.from_numpy(np.array(padded, int)).to(rho.device).T

    states = [rho.expand(len(codes), -1, -1)]
    for layer in layers:
        states.append((kraus[layer] @ states[-1][:, None] @ kraus[layer].mH).sum(1))
    final_state = states.pop()

    circuits = torch.arange(len(codes), device=rho.device)
    by_gate = kraus.new_zeros(len(codes), len(kraus), len(effects), *kraus.shape[1:])
    carried_back = effects.expand(len(codes), -1, -1, -1)
    for layer, state in zip(layers.flip(0), reversed(states), strict=True):
        effect_times_kraus = carried_back[:, :, None] @ kraus[layer][:, None]
        by_gate[circuits, layer] += effect_times_kraus @ state[:, None, None]
        carried_back = (kraus[layer].mH[:, None] @ effect_times_kraus).sum(2)

    is_own_outcome = torch.eye(len(effects), dtype=rho.dtype, device=rho.device)[:, :, None, None]
    by_povm = is_own_outcome * (factors.povm @ final_state[:, None])[:, None]
    by_state = factors.state @ carried_back.mT
    probabilities = torch.einsum("oab,cba->co", effects, final_state).real
    return probabilities, [by_gate[:, :-1], by_povm[:, None], by_state[:, None]]


def gram(factors: Factors, circuits: Circuits) -> Tensor:
    """JᵀJ, of shape (p, p). The first outcome is left out, because the others determine it."""
    slabs = (derivatives[:, 1:].flatten(0, 1) for _, derivatives in jacobian(factors, circuits))
    first = next(slabs)
    total = first.mT @ first
    for rows in slabs:
        total.addmm_(rows.mT, rows)
    return total


def numerical_rank(matrix: Tensor) -> int:
    values = torch.linalg.eigvalsh(matrix)
    return int((values > _ROUNDING * values[-1]).sum())


def most_informative(factors: Factors, pool: Circuits, count: int) -> Circuits:
    """Greedily take the circuits that most reduce the variance of the probabilities predicted for the pool."""
    probabilities, derivatives = map(torch.cat, zip(*jacobian(factors, pool), strict=True))
    all_rows = derivatives.flatten(0, 1)
    importance = all_rows.mT @ all_rows
    rows = derivatives / (probabilities + _LEAST_PROBABILITY).sqrt()[..., None]
    identity = torch.eye(len(importance), dtype=rows.dtype, device=rows.device)
    # A thousandth of a random design, so that the first choices do not hang on the rounding of the gauge.
    initial = 1e-3 * importance * count / len(pool) + 1e-7 * identity
    # Each round inverts the information, which is cheap only for one qubit.
    n_rounds = min(count, 100 if len(identity) < 200 else 25)
    return pool.select(greedy_choice(rows, initial, importance, count, n_rounds))


def greedy_choice(rows: Tensor, information: Tensor, importance: Tensor, count: int, n_rounds: int) -> list[int]:
    """The `count` circuits with `rows` (C, m, p) that most lower tr(W F⁻¹), for the `importance` W (p, p)."""
    identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    is_taken = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
    for batch in np.array_split(np.arange(count), n_rounds):
        response = rows @ torch.linalg.inv(information)
        leverage = response @ rows.mT + identity
        gains = variance_saved(leverage, response @ importance @ response.mT)
        best = gains.masked_fill(is_taken, -torch.inf).topk(len(batch)).indices
        is_taken[best] = True
        new_rows = rows[best].flatten(0, 1)
        information = information + new_rows.mT @ new_rows
    return is_taken.nonzero()[:, 0].tolist()
