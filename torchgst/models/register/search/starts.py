"""Starting points for a fit."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchgst.errors import InputError
from torchgst.geometry import gue, haar_isometry
from torchgst.quantum.factors import Factors, Movable, Ranks

# Incoherent weight added to a start, because a Kraus operator at exactly zero could never grow. A target gets
# about the error of a mediocre gate; an earlier estimate gets less than it is likely to have already.
COLD_PADDING = 1e-2
WARM_PADDING = 1e-4


class FixedParts(NamedTuple):
    """What a fit must leave alone."""

    movable: Movable
    values: Factors | None = None  # one gate set that holds the fixed parts; needed only if there are any

    def restored(self, models: Factors) -> Factors:
        """S gate sets with the fixed parts put back."""
        if self.values is None:
            return models
        fixed = self.values.map(lambda factor: factor.to(models.kraus))
        n_models, rank = len(models.kraus), models.ranks.kraus
        kraus = models.kraus
        if held := self.movable.held_gates(fixed.n_gates):
            index = torch.tensor(held, device=kraus.device)
            held_kraus = _at_kraus_rank(fixed, rank).index_select(0, index)
            kraus = kraus.index_copy(1, index, held_kraus.expand(n_models, -1, -1, -1, -1))
        copies = fixed.take(None).repeated(n_models)
        return Factors(
            kraus,
            models.povm if self.movable.povm else copies.povm,
            models.state if self.movable.state else copies.state,
        )

    def require_rank(self, rank: int) -> None:
        """Refuse a rank at which a fixed gate would change."""
        if self.values is None:
            return
        weights = torch.linalg.svdvals(self.values.kraus.flatten(-2)).square()
        lost = weights[:, rank:].sum(1).tolist()
        if any(lost[gate] > 1e-12 for gate in self.movable.held_gates(len(lost))):
            raise InputError(f"a fixed gate has more than {rank} Kraus operator(s); raise the rank")


def _at_kraus_rank(factors: Factors, rank: int) -> Tensor:
    """Growing adds zeros and touches nothing else, so that a fixed gate keeps its very numbers."""
    if factors.ranks.kraus > rank:
        return factors.resized(factors.ranks._replace(kraus=rank)).kraus
    return pad(factors.kraus, (0, 0, 0, 0, 0, rank - factors.ranks.kraus))


def prepared(start: Factors, ranks: Ranks, padding: float, generator: Generator, fixed: FixedParts) -> Factors:
    """S starts at `ranks`, slightly inside the positivity boundary."""
    return fixed.restored(
        start.resized(ranks, padding=padding, generator=generator, instruments=fixed.movable.instruments)
    )


def with_ideal_spam(kraus: Tensor, n_outcomes: int, outcome: int, generator: Generator) -> Factors:
    """Gates (S, n, rank, d, d) with a measurement in the basis, and the state that gives `outcome`."""
    n_starts, dim = len(kraus), kraus.shape[-1]
    if n_outcomes <= dim:
        # Each outcome but the last reads one level, and the last takes those that are left over.
        basis = torch.eye(dim, dtype=kraus.dtype, device=kraus.device)
        single_levels = pad(basis[: n_outcomes - 1, None], (0, 0, 0, dim - n_outcomes))
        povm = torch.cat([single_levels, basis[None, n_outcomes - 1 :]]).expand(n_starts, -1, -1, -1)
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
