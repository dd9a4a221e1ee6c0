"""Which parameters a list of circuits determines, from the Jacobian of their probabilities.

States and effects stay d×d matrices here. Every circuit needs its own derivative, and for three and
four qubits that is far cheaper through Kraus operators than through transfer matrices.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.loss.expansion import as_real
from torchgst.fitting.loss.kraus import KrausParametrisation
from torchgst.fitting.loss.tangent import TangentSpace
from torchgst.model.circuits import Circuits
from torchgst.model.factors import Factors, Movable

_NUMBERS_AT_ONCE = 1 << 22


def jacobian(factors: Factors, circuits: Circuits) -> Iterator[tuple[Tensor, Tensor]]:
    """Probabilities (C, m) and their derivatives (C, m, p) along the manifolds, for slabs of circuits in order."""
    n_gates, (n_outcomes, _, dim) = len(factors.kraus), factors.povm.shape
    free = KrausParametrisation(factors.take(None), Movable(tuple(range(n_gates))))
    parts = zip(free.parameters(), free.parts, free.restrict(to_transfer(factors.take(None))), strict=True)
    bases = [TangentSpace(part, point, 0 * real).real_basis[0] for point, part, real in parts]
    # Short circuits are padded with a perfect idle, whose derivative is dropped.
    idle = torch.zeros_like(factors.kraus[:1])
    idle[0, 0].diagonal().fill_(1)
    kraus = torch.cat([factors.kraus, idle])
    effects, rho = factors.effects(), factors.rho()
    size = max(1, _NUMBERS_AT_ONCE // (n_outcomes * (kraus.numel() + factors.povm.numel())))
    for first in range(0, len(circuits), size):
        codes = circuits.codes[first : first + size]
        longest, count = max(map(len, codes)), len(codes)
        layers = torch.from_numpy(np.array([[*map(ord, code.ljust(longest, chr(n_gates)))] for code in codes], int))
        layers, rows = layers.to(rho.device).T, torch.arange(count, device=rho.device)
        states = [rho.expand(count, dim, dim)]
        for layer in layers:
            states.append((kraus[layer] @ states[-1][:, None] @ kraus[layer].mH).sum(1))
        gates, pulled = (
            kraus.new_zeros(count, n_gates + 1, n_outcomes, *kraus.shape[1:]),
            effects.expand(count, -1, -1, -1),
        )
        for layer, state in zip(layers.flip(0), states[-2::-1], strict=True):
            image = pulled[:, :, None] @ kraus[layer][:, None]
            gates[rows, layer] += image @ state[:, None, None]
            pulled = (kraus[layer].mH[:, None] @ image).sum(2)
        own = torch.eye(n_outcomes, dtype=rho.dtype, device=rho.device)[:, :, None, None]
        povm = own * (factors.povm @ states[-1][:, None])[:, None]
        gradients = gates[:, :-1], povm[:, None], (factors.state @ pulled.mT)[:, None]
        columns = [
            torch.einsum("cgoa,gpa->cogp", as_real(g, 3), basis).flatten(2)
            for g, basis in zip(gradients, bases, strict=True)
        ]
        yield torch.einsum("oab,cba->co", effects, states[-1]).real, 2 * torch.cat(columns, -1)


def gram(factors: Factors, circuits: Circuits) -> Tensor:
    """JᵀJ."""
    slabs = (derivatives[:, 1:].flatten(0, 1) for _, derivatives in jacobian(factors, circuits))
    total = (first := next(slabs)).mT @ first
    for rows in slabs:
        total.addmm_(rows.mT, rows)
    return total


def numerical_rank(matrix: Tensor) -> int:
    values = torch.linalg.eigvalsh(matrix)
    return int((values > 1e-13 * values[-1]).sum())


def most_informative(factors: Factors, pool: Circuits, count: int) -> Circuits:
    """Greedily take the circuits that most reduce the variance of the probabilities predicted for the pool."""
    probabilities, derivatives = map(torch.cat, zip(*jacobian(factors, pool), strict=True))
    flat = derivatives.flatten(0, 1)
    predicted = flat.mT @ flat
    weighted = derivatives / (probabilities + 0.01).sqrt()[..., None]
    identity = torch.eye(flat.shape[1], dtype=flat.dtype, device=flat.device)
    information = 1e-3 * predicted * count / len(pool) + 1e-7 * identity
    taken = torch.zeros(len(pool), dtype=torch.bool, device=flat.device)
    rounds = min(count, 100 if len(identity) < 200 else 25)
    for batch in np.array_split(np.arange(count), rounds):
        response = weighted @ torch.linalg.inv(information)
        leverage = response @ weighted.mT + identity[: weighted.shape[1], : weighted.shape[1]]
        gains = torch.linalg.solve(leverage, response @ predicted @ response.mT).diagonal(dim1=1, dim2=2).sum(1)
        best = gains.masked_fill(taken, -torch.inf).topk(len(batch)).indices
        taken[best] = True
        information += weighted[best].flatten(0, 1).mT @ weighted[best].flatten(0, 1)
    return pool.select(taken.nonzero()[:, 0].tolist())
