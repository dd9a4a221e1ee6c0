"""The raw tensors of a gate set, or of a batch of gate sets, in its two forms (paper, Eqs. 2 to 11):

    Factors    G(ρ) = Σ_k K_k ρ K_k†,   E_j = Σ_k a_jk† a_jk,   ρ = Σ_k b_k b_k†
    Transfer   p = E G_l ... G_1 ρ, with real matrices and vectors

Throughout, n is the number of gates, m of outcomes, d the Hilbert dimension, and D = d².
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchgst.geometry import ComplexStiefel, gaussian
from torchgst.quantum import channels

STIEFEL = ComplexStiefel()


class Transfer(NamedTuple):
    """A gate set in a real orthonormal operator basis."""

    gates: Tensor  # (..., n, D, D)
    effects: Tensor  # (..., m, D)
    state: Tensor  # (..., D)

    @property
    def dim(self) -> int:
        return math.isqrt(self.state.shape[-1])

    @property
    def n_entries(self) -> int:
        """T = nD² + mD + D."""
        return self.gates.shape[-3:].numel() + self.effects.shape[-2:].numel() + self.state.shape[-1]

    def map(self, function: Callable[[Tensor], Tensor]) -> Transfer:
        return Transfer(*map(function, self))

    def split(self, size: int, axis: int) -> list[Transfer]:
        """Batches of at most `size` along one leading dimension."""
        return [Transfer(*batch) for batch in zip(*(part.split(size, axis) for part in self), strict=True)]

    def flat(self) -> Tensor:
        """All numbers, of shape (..., T)."""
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


class Movable(NamedTuple):
    """What a fit may change: the indices of the free gates, and whether the measurement and the state are free."""

    gates: tuple[int, ...]
    povm: bool = True
    state: bool = True
    # Groups of gates, free or not, that are the results of one measurement. Only their sum preserves the trace.
    instruments: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def everything(cls, n_gates: int) -> Movable:
        return cls(tuple(range(n_gates)))

    def held_gates(self, n_gates: int) -> list[int]:
        return [gate for gate in range(n_gates) if gate not in self.gates]


class Factors(NamedTuple):
    """A gate set as square roots, so that it is positive whatever their values."""

    kraus: Tensor  # (..., n, rank, d, d)
    povm: Tensor  # (..., m, povm rank, d), the rows a
    state: Tensor  # (..., state rank, d), the vectors b

    @classmethod
    def from_isometries(cls, kraus: Tensor, povm: Tensor, state: Tensor, n_outcomes: int) -> Factors:
        """Undo `isometries`."""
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

    def to(self, where: torch.device | torch.dtype) -> Factors:
        return self.map(lambda factor: factor.to(where))

    def take(self, index: Tensor | slice | int | None) -> Factors:
        """Index the batch dimension. `None` makes a batch of one."""
        return self.map(lambda factor: factor[index])

    def repeated(self, count: int) -> Factors:
        """A batch of one as a batch of `count`."""
        return self.map(lambda factor: factor.expand(count, *factor.shape[1:]))

    def isometries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Points on St(rank·d, d)ⁿ, St(m·povm rank, d) and St(state rank·d, 1)."""
        return self.kraus.flatten(-3, -2), self.povm.flatten(-3, -2), self.state.flatten(-2).unsqueeze(-1)

    @property
    def dim(self) -> int:
        return self.state.shape[-1]

    @property
    def n_gates(self) -> int:
        return self.kraus.shape[-4]

    @property
    def n_outcomes(self) -> int:
        return self.povm.shape[-3]

    @property
    def ranks(self) -> Ranks:
        return Ranks(self.kraus.shape[-3], self.povm.shape[-2], self.state.shape[-2])

    def effects(self) -> Tensor:
        """Shape (..., m, d, d)."""
        return self.povm.mH @ self.povm

    def rho(self) -> Tensor:
        """Shape (..., d, d)."""
        return self.state.mT @ self.state.conj()

    def pauli(self) -> Transfer:
        """The transfer form in `channels.operator_basis`."""
        return Transfer(
            channels.kraus_to_ptm(self.kraus),
            channels.operator_to_vector(self.effects()),
            channels.operator_to_vector(self.rho()),
        )

    def rotated(self, unitary: Tensor) -> Factors:
        """The same gate set in the basis changed by `unitary` (..., d, d)."""
        for_each_operator = unitary[..., None, None, :, :]
        return Factors(
            for_each_operator @ self.kraus @ for_each_operator.mH,
            self.povm @ unitary.mH.unsqueeze(-3),
            self.state @ unitary.mT,
        )

    def normalized(self, instruments: Sequence[Sequence[int]] = ()) -> Factors:
        """The nearest point on the manifolds. Each of `instruments` is a run of gates that make one isometry."""
        kraus, povm, state = map(STIEFEL.projx, self.isometries())
        nearest = Factors.from_isometries(kraus, povm, state, self.n_outcomes)
        for slots in instruments:
            branches = self.kraus.narrow(-4, slots[0], len(slots))
            together = STIEFEL.projx(branches.flatten(-4, -2)).reshape(branches.shape)
            nearest.kraus.narrow(-4, slots[0], len(slots)).copy_(together)
        return nearest

    def resized(
        self,
        ranks: Ranks,
        *,
        padding: float = 0.0,
        generator: Generator | None = None,
        instruments: Sequence[Sequence[int]] = (),
    ) -> Factors:
        """Truncate or grow to `ranks`, keeping the heaviest operators.

        An operator that is exactly zero has no gradient. `padding` is the share of the weight that goes to
        random operators, which are added to lift all of them off zero.
        """
        dim = self.dim
        kraus = _resized_rows(self.kraus.flatten(-2), ranks.kraus, padding * dim, generator)
        povm = _resized_rows(self.povm, ranks.povm, padding * (dim / self.n_outcomes), generator)
        state = _resized_rows(self.state, ranks.state, padding, generator)
        return Factors(kraus.unflatten(-1, (dim, dim)), povm, state).normalized(instruments)


def _resized_rows(rows: Tensor, rank: int, added_weight: float, generator: Generator | None) -> Tensor:
    """Rows (..., r, q) as `rank` orthogonal ones, heaviest first, with noise added to all but the first."""
    _, lengths, axes = torch.linalg.svd(rows, full_matrices=False)
    rows = (lengths.unsqueeze(-1) * axes)[..., :rank, :]
    rows = torch.nn.functional.pad(rows, (0, 0, 0, rank - rows.shape[-2]))
    if not added_weight or rank == 1:
        return rows
    heaviest = axes[..., :1, :]
    noise = gaussian(*rows.shape, generator=generator).to(rows)
    noise = (noise - noise @ heaviest.mH @ heaviest)[..., 1:, :]
    noise = noise * added_weight**0.5 / torch.linalg.matrix_norm(noise, keepdim=True)
    return torch.cat([rows[..., :1, :], rows[..., 1:, :] + noise], -2)


def parameter_count(movable: Movable, n_outcomes: int, dim: int, ranks: Ranks) -> int:
    """The real dimension of the free parts, before the gauge is removed.

    A positive q × q matrix of rank r has 2rq − r² parameters, and normalisation takes away d² or 1.
    """
    gate = 2 * ranks.kraus * dim**2 - ranks.kraus**2 - dim**2
    povm = n_outcomes * (2 * ranks.povm * dim - ranks.povm**2) - dim**2
    state = 2 * ranks.state * dim - ranks.state**2 - 1
    # An instrument is normalised once, and not once for each result.
    further_results = sum(len(slots) - 1 for slots in movable.instruments if slots[0] in movable.gates)
    return len(movable.gates) * gate + further_results * dim**2 + movable.povm * povm + movable.state * state
