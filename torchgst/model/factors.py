"""The raw tensors of a gate set, or of a batch of gate sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchgst.geometry import ComplexStiefel, gaussian
from torchgst.model import channels

STIEFEL = ComplexStiefel()


class Transfer(NamedTuple):
    """A gate set in a real orthonormal operator basis, D = d², so that p = E G_l ... G_1 ρ."""

    gates: Tensor  # (..., n, D, D)
    effects: Tensor  # (..., m, D)
    state: Tensor  # (..., D)

    def map(self, function: Callable[[Tensor], Tensor]) -> Transfer:
        return Transfer(*map(function, self))

    def flat(self) -> Tensor:
        return torch.cat([self.gates.flatten(-3), self.effects.flatten(-2), self.state], -1)

    def like(self, flat: Tensor) -> Transfer:
        """Undo `flat`, with this gate set's sizes."""
        shapes = self.gates.shape[-3:], self.effects.shape[-2:], self.state.shape[-1:]
        parts = flat.split([shape.numel() for shape in shapes], -1)
        return Transfer(*(part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)))


class Ranks(NamedTuple):
    kraus: int
    povm: int
    state: int


class Factors(NamedTuple):
    """G(ρ) = Σ_k K_k ρ K_k†, E_j = Σ_k a_jk† a_jk (rows a) and ρ = Σ_k b_k b_k†."""

    kraus: Tensor  # (..., n, rank, d, d)
    povm: Tensor  # (..., m, povm rank, d)
    state: Tensor  # (..., state rank, d)

    @classmethod
    def from_isometries(cls, kraus: Tensor, povm: Tensor, state: Tensor, n_outcomes: int) -> Factors:
        dim = kraus.shape[-1]
        return cls(
            kraus.unflatten(-2, (kraus.shape[-2] // dim, dim)),
            povm.unflatten(-2, (n_outcomes, -1)),
            state.squeeze(-1).unflatten(-1, (-1, dim)),
        )

    @classmethod
    def from_operators(cls, choi: Tensor, effects: Tensor, rho: Tensor, ranks: Ranks) -> Factors:
        """The best factors of the given ranks. They are normalised only if nothing was cut off."""
        return cls(
            channels.choi_to_kraus(choi, ranks.kraus),
            channels.positive_factor(effects.mT, ranks.povm),
            channels.positive_factor(rho, ranks.state),
        )

    @classmethod
    def stack(cls, members: Sequence[Factors]) -> Factors:
        return cls(*map(torch.stack, zip(*members, strict=True)))

    @classmethod
    def cat(cls, batches: Sequence[Factors]) -> Factors:
        return cls(*map(torch.cat, zip(*batches, strict=True)))

    def map(self, function: Callable[[Tensor], Tensor]) -> Factors:
        return Factors(*map(function, self))

    def take(self, index: Tensor | slice | int | None) -> Factors:
        """Index the batch dimension."""
        return self.map(lambda factor: factor[index])

    def isometries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Points on St(rank·d, d)ⁿ, St(m·povm rank, d) and St(state rank·d, 1)."""
        return self.kraus.flatten(-3, -2), self.povm.flatten(-3, -2), self.state.flatten(-2).unsqueeze(-1)

    @property
    def dim(self) -> int:
        return self.state.shape[-1]

    @property
    def ranks(self) -> Ranks:
        return Ranks(self.kraus.shape[-3], self.povm.shape[-2], self.state.shape[-2])

    def operators(self) -> tuple[Tensor, Tensor, Tensor]:
        """Choi matrices, effects and density matrix."""
        return channels.kraus_to_choi(self.kraus), self.povm.mH @ self.povm, self.state.mT @ self.state.conj()

    def pauli(self) -> Transfer:
        choi, effects, rho = self.operators()
        vectors = channels.operator_to_vector
        return Transfer(channels.choi_to_ptm(choi), vectors(effects), vectors(rho))

    def normalized(self) -> Factors:
        """The nearest point on the manifolds."""
        kraus, povm, state = map(STIEFEL.projx, self.isometries())
        return Factors.from_isometries(kraus, povm, state, self.povm.shape[-3])

    def resized(self, ranks: Ranks, *, padding: float = 0.0, generator: Generator | None = None) -> Factors:
        """Truncate or grow to `ranks`, keeping the heaviest operators.

        An operator that is exactly zero has no gradient. `padding` is the total weight of the random
        operators that are added to lift all of them off zero.
        """
        rows = self.kraus.flatten(-2), self.povm, self.state
        weights = self.dim, self.dim / self.povm.shape[-3], 1
        resized = []
        for factor, rank, weight in zip(rows, ranks, weights, strict=True):
            _, values, right = torch.linalg.svd(factor, full_matrices=False)
            factor = (values.unsqueeze(-1) * right)[..., :rank, :]
            factor = torch.nn.functional.pad(factor, (0, 0, 0, rank - factor.shape[-2]))
            if padding and rank > 1:
                noise = gaussian(*factor.shape, generator=generator).to(factor)
                heaviest = right[..., :1, :]
                noise = (noise - noise @ heaviest.mH @ heaviest)[..., 1:, :]
                noise = noise * (padding * weight) ** 0.5 / torch.linalg.matrix_norm(noise, keepdim=True)
                factor = torch.cat([factor[..., :1, :], factor[..., 1:, :] + noise], -2)
            resized.append(factor)
        return Factors(resized[0].unflatten(-1, (self.dim, self.dim)), *resized[1:]).normalized()


def parameter_count(n_gates: int, n_outcomes: int, dim: int, ranks: Ranks) -> Ranks:
    """The real dimensions of the gates, measurement and state, before the gauge is removed."""
    return Ranks(
        n_gates * (2 * ranks.kraus * dim**2 - ranks.kraus**2 - dim**2),
        n_outcomes * (2 * ranks.povm * dim - ranks.povm**2) - dim**2,
        2 * ranks.state * dim - ranks.state**2 - 1,
    )
