"""The raw tensors of a local model, in its two forms. One layer does, in this order,

    on each measured qubit, the branch of its instrument that belongs to the result
    each gate's channel, with the idle on qubits that have no gate
    exp(−i Σ θ_P P/2) on each qubit, summed over the drives of its neighbours' gates, for P = X, Y, Z
    dephasing of each measured qubit's neighbours, by exp(−2γ)
    exp(−i θ ZZ/2) on every edge

There are n qubits, n₁ gates on one qubit and n₂ on two, e edges and v drives. Among the gates on one qubit, m stand
for measurements, with w neighbours in all; a fit holds those gates at the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchgst.geometry import haar_isometry
from torchgst.quantum import channels
from torchgst.quantum.factors import STIEFEL, Factors, Ranks


class Channels(NamedTuple):
    """In the normalised Pauli basis. Gradients and changes have this form too."""

    single: Tensor  # (n₁, 4, 4)
    double: Tensor  # (n₂, 16, 16)
    effects: Tensor  # (n, 2, 4)
    states: Tensor  # (n, 4)
    zz: Tensor  # (e,)
    drives: Tensor  # (v, 3)
    instruments: Tensor  # (m, 2, 4, 4)
    dephasing: Tensor  # (w,) γ

    def map(self, function: Callable[[Tensor], Tensor]) -> Channels:
        return Channels(*map(function, self))

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def spam_errors(self) -> tuple[Tensor, Tensor]:
        """⟨0|E₁|0⟩ and ⟨1|E₀|1⟩ (..., n, 2), and ⟨1|ρ|1⟩ (..., n)."""
        zero, one = self.states.new_tensor([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2**0.5
        return torch.stack([self.effects[..., 1, :] @ zero, self.effects[..., 0, :] @ one], -1), self.states @ one

    def like(self, flat: Tensor) -> Channels:
        """Undo `flat`, with these sizes. Leading dimensions are kept, and a model's further numbers left out."""
        sizes = [part.numel() for part in self]
        parts = flat[..., : sum(sizes)].split(sizes, -1)
        return Channels(*(own.view(*flat.shape[:-1], *part.shape) for own, part in zip(parts, self, strict=True)))


# The numbers in one entry of each part of `Channels`.
WIDTHS = (16, 256, 8, 4, 1, 3, 32, 1)
# Of these, so many at the start are set by the trace. Only the others vary, so only they enter F.
TRACE_WIDTHS = (4, 16, 0, 1, 0, 0, 0, 0)
SINGLE, DOUBLE, EFFECTS, STATES, ZZ, DRIVES, INSTRUMENTS, DEPHASING = range(8)
# Kraus operators for each result of an instrument. Four are needed for the errors of a classical bit alone.
BRANCH_RANK = 4


class Points(NamedTuple):
    """The parameters: Stiefel points as in a `GateSet`, and angles."""

    single: Tensor  # (n₁, 2·rank, 2)
    double: Tensor  # (n₂, 4·rank, 4)
    povms: Tensor  # (n, 4, 2)
    states: Tensor  # (n, 4, 1)
    zz: Tensor  # (e,)
    drives: Tensor  # (v, 3)
    instruments: Tensor  # (m, 16, 2)
    dephasing: Tensor  # (w,) √γ

    @classmethod
    def of_channels(cls, own: Channels) -> Points:
        """At full rank. Whatever is slightly outside the physical range is moved into it."""
        single, double, branches = (
            channels.choi_to_kraus(channels.ptm_to_choi(each)) for each in (own.single, own.double, own.instruments)
        )
        povms = channels.positive_factor(channels.vector_to_operator(own.effects).mT).flatten(1, 2)
        states = channels.positive_factor(channels.vector_to_operator(own.states)).reshape(-1, 4, 1)
        return cls(
            single=single.flatten(1, 2),
            double=double.flatten(1, 2),
            povms=STIEFEL.projx(povms),
            states=STIEFEL.projx(states),
            zz=own.zz,
            drives=own.drives,
            instruments=branches.flatten(1, 3),
            dephasing=own.dephasing.clamp_min(0).sqrt(),
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> Points:
        return Points(*map(function, self))

    def take(self, index: int | None) -> Points:
        """Index a batch dimension, which no other method expects. `None` makes a batch of one."""
        return self.map(lambda part: part[index])

    def where(self, is_kept: Sequence[Tensor], other: Points) -> Points:
        """With the entries of `other`, except those that `is_kept` (entries,) marks in each part."""
        parts = zip(is_kept, self, other, strict=True)
        return Points(*(torch.where(mask.view(-1, *[1] * (own.ndim - 1)), own, theirs) for mask, own, theirs in parts))

    def kraus(self) -> tuple[Tensor, Tensor]:
        """(n₁, rank, 2, 2) and (n₂, rank, 4, 4)."""
        return self.single.unflatten(1, (-1, 2)), self.double.unflatten(1, (-1, 4))

    def branches(self) -> Tensor:
        """The Kraus operators (m, 2, 4, 2, 2) of each instrument's two results."""
        return self.instruments.unflatten(1, (2, BRANCH_RANK, 2))

    def effects(self) -> Tensor:
        """(n, 2, 2, 2)."""
        blocks = self.povms.unflatten(1, (2, 2))
        return blocks.mH @ blocks

    def rho(self) -> Tensor:
        """(n, 2, 2)."""
        vectors = self.states.reshape(-1, 2, 2)
        return vectors.mT @ vectors.conj()

    def channels(self) -> Channels:
        single, double = map(channels.kraus_to_ptm, self.kraus())
        effects, states = map(channels.operator_to_vector, (self.effects(), self.rho()))
        branches = self.branches()
        instruments = channels.kraus_to_ptm(branches) if len(branches) else single.new_zeros(0, 2, 4, 4)
        return Channels(single, double, effects, states, self.zz, self.drives, instruments, self.dephasing.square())

    def n_parameters(self, n_free: Sequence[int] | None = None) -> int:
        """As `parameter_count`, if so many entries of each part are free; by default all."""
        gates = [2 * rank * dim**2 - rank**2 - dim**2 for _, rank, dim, _ in (kraus.shape for kraus in self.kraus())]
        readout, state, zz, drive, instrument, dephasing = 4, 3, 1, 3, 28, 1
        each = *gates, readout, state, zz, drive, instrument, dephasing
        return sum(count * size for count, size in zip(n_free or map(len, self), each, strict=True))

    def resized(
        self, rank: int, paddings: tuple[float, float] = (0.0, 0.0), generator: Generator | None = None
    ) -> Points:
        """At another rank, with random operators of these weights added to the gates and to the SPAM."""

        def gates(kraus: Tensor) -> Tensor:
            dim = kraus.shape[-1]
            basis = torch.eye(dim, dtype=kraus.dtype, device=kraus.device)
            ranks = Ranks(min(rank, dim**2), 1, 1)
            if not len(kraus):
                return kraus.new_zeros(0, ranks.kraus * dim, dim)
            resized = Factors(kraus, basis[:, None], basis[:1]).resized(ranks, padding=paddings[0], generator=generator)
            return resized.isometries()[0]

        single, double = self.kraus()
        spam = Factors(single[: len(self.states), None], self.povms.unflatten(1, (2, 2)), self.states.view(-1, 2, 2))
        _, povms, states = spam.resized(
            Ranks(single.shape[1], 2, 2), padding=paddings[1], generator=generator
        ).isometries()
        resized = self._replace(single=gates(single), double=gates(double), povms=povms, states=states)
        if not len(self.instruments) or generator is None:
            return resized
        # A weight of zero could never grow, in an instrument as in a gate.
        noise = haar_isometry(*self.instruments.shape, generator=generator).to(self.instruments)
        instruments = STIEFEL.projx(self.instruments + paddings[1] ** 0.5 * noise)
        return resized._replace(instruments=instruments, dephasing=(self.dephasing.square() + paddings[0]).sqrt())
