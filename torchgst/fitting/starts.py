"""Starting points for a fit."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgst.errors import InputError
from torchgst.fitting.loss.kraus import Movable
from torchgst.geometry import gue, haar_isometry
from torchgst.model.factors import Factors, Ranks

# Incoherent weight added to a start, because a Kraus operator at exactly zero could never grow.
COLD_PADDING, WARM_PADDING = 1e-2, 1e-4


def prepared(
    start: Factors, ranks: Ranks, padding: float, generator: Generator, given: Factors | None, movable: Movable
) -> Factors:
    """S starts at `ranks`, slightly inside the positivity boundary, with fixed parts as `given` has them."""
    kraus, povm, state = start.resized(ranks, padding=padding, generator=generator)
    if given is None:
        return Factors(kraus, povm, state)
    given = given.map(lambda factor: factor.to(kraus))
    held = [i for i in range(len(given.kraus)) if i not in movable.gates]
    if held:
        index = torch.tensor(held, device=kraus.device)
        exact = given.kraus
        if exact.shape[1] > ranks.kraus:
            exact = given.resized(given.ranks._replace(kraus=ranks.kraus)).kraus
        exact = torch.nn.functional.pad(exact, (0, 0, 0, 0, 0, ranks.kraus - exact.shape[1]))
        kraus = kraus.index_copy(1, index, exact.index_select(0, index).expand(len(kraus), -1, -1, -1, -1))
    return Factors(
        kraus,
        povm if movable.povm else given.povm.expand(len(kraus), -1, -1, -1),
        state if movable.state else given.state.expand(len(kraus), -1, -1),
    )


def check_fixed_gates_fit(given: Factors, movable: Movable, rank: int) -> None:
    weights = torch.linalg.svdvals(given.kraus.flatten(-2)).square()[:, rank:].sum(1).tolist()
    if any(weight > 1e-12 for i, weight in enumerate(weights) if i not in movable.gates):
        raise InputError(f"a fixed gate has more than {rank} Kraus operator(s); raise the rank")


def with_ideal_spam(kraus: Tensor, n_outcomes: int, outcome: int, generator: Generator) -> Factors:
    """Gates (S, n, rank, d, d) with a measurement in the basis, and the state that gives `outcome`."""
    n_starts, dim = len(kraus), kraus.shape[-1]
    basis = torch.eye(dim, dtype=kraus.dtype, device=kraus.device)
    if n_outcomes <= dim:  # the last outcome takes the levels that are left over
        rows = torch.nn.functional.pad(basis[: n_outcomes - 1, None], (0, 0, 0, dim - n_outcomes))
        povm = torch.cat([rows, basis[None, n_outcomes - 1 :]]).expand(n_starts, -1, -1, -1)
    else:
        povm = haar_isometry(n_starts, n_outcomes, dim, generator=generator).to(kraus).unsqueeze(2)
    state = povm[:, outcome, :1].conj().resolve_conj()
    return Factors(kraus, povm, state / torch.linalg.vector_norm(state, dim=-1, keepdim=True))


def near_identity(n_starts: int, n_gates: int, dim: int, spread: float, generator: Generator) -> Tensor:
    """Unitaries exp(iH) as Kraus operators (S, n, 1, d, d), turning by about `spread` radians."""
    hamiltonians = gue(n_starts, n_gates, 1, dim, dim, generator=generator)
    return torch.linalg.matrix_exp(1j * spread / dim * hamiltonians)


def tensor_product(left: Tensor, right: Tensor) -> Tensor:
    """The Kraus operators (S, n, r₁r₂, d₁d₂, d₁d₂) of two channels side by side."""
    product = torch.einsum("snkab,snlcd->snklacbd", left, right)
    return product.flatten(6, 7).flatten(4, 5).flatten(2, 3)
