"""Coordinates for the errors around one gate set, and how large each can be. A gate near the unitary U changes by

    δG = (Σ_a z_a C_a + Q[Z]) U

The C_a are the rotations and depolarising noise, and Q takes these out of a matrix Z. What Q leaves is the *shape*
of the noise: dephasing against flips, decay, and so on. Positivity confines it. Noise of infidelity ε has a shape
of squared norm at most about Dε², however little the circuits say about it.
"""

from __future__ import annotations

from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchgst.geometry.batched import eye, tensor_like
from torchgst.quantum import channels
from torchgst.quantum.factors import Factors, Movable, Transfer
from torchgst.vectorise import Stackable

# As wide as a transfer matrix's entries, so that rotations and the strength of the noise are left to the data.
_FREE_WIDTH = 1.0
# The state and the effects may be off by this many times their impurity, and by at least this much for their tilt.
_SPAM_FACTOR = 3.0
_LEAST_SPAM_WIDTH = 0.1


class NoiseShape(Stackable):
    """For the gates `kraus` (n, rank, d, d). Matrices (..., n, D, D) are in the Pauli basis."""

    def __init__(self, kraus: Tensor) -> None:
        dim = kraus.shape[-1]
        self.unitaries = channels.unitary_to_ptm(channels.nearest_unitary(kraus))
        identity = torch.eye(dim**2, dtype=self.unitaries.dtype, device=kraus.device)
        is_traceless = 1 - identity[0]
        generators = torch.cat([channels.unitary_generators(dim, identity), torch.diag(is_traceless)[None]]).flatten(1)
        self.core = generators / generators.norm(dim=1, keepdim=True)
        self.preserves_trace = is_traceless[:, None]

        # Dephasing, flips and decay lie on the diagonal and in the first column. One of them alone can take the whole
        # norm dε, which must be only two widths away. The other entries share that norm, and rarely get much of it.
        is_usual = (identity + identity[:1]) > 0
        self.relative_widths = torch.where(is_usual, dim / 2, torch.full_like(identity, (2 * dim**2) ** -0.5))

    def without_core(self, matrices: Tensor) -> Tensor:
        """Q, which is an orthogonal projection."""
        core = self.core.to(matrices.dtype)
        flat = (matrices * self.preserves_trace.to(matrices.dtype)).reshape(-1, core.shape[-1])
        return flat.addmm(flat @ core.mT, core, alpha=-1).view(matrices.shape)

    def of(self, gates: Tensor) -> Tensor:
        """The shape of each gate's noise."""
        return self.without_core(gates @ self.unitaries.mT)

    def strength(self, gates: Tensor) -> Tensor:
        """ε of shape (..., n): the process infidelity against U."""
        return 1 - (gates * self.unitaries).sum((-2, -1)) / gates.shape[-1]


class ErrorCoordinates(Stackable):
    """A vector (..., P) holds each gate's z and Z, the effects and the state. A gate of rank 1 has only rotations."""

    def __init__(self, estimate: Factors, movable: Movable) -> None:
        self.point = estimate.pauli()
        self.shape = NoiseShape(estimate.kraus)
        self.movable = movable
        self.has_noise = estimate.ranks.kraus > 1
        self.is_free = tensor_like(self.point.state, [gate in movable.gates for gate in range(estimate.n_gates)])
        n_gates, size, _ = self.point.gates.shape
        self._per_gate = [size, size**2 if self.has_noise else 0]
        self._sizes = [n_gates * sum(self._per_gate), self.point.effects.numel(), size]
        self.size = sum(self._sizes)
        self._core_changes = (self.shape.core.view(-1, 1, size, size) @ self.shape.unitaries).flatten(-2)
        self.moves = self.widths(torch.ones_like(self.is_free)) > 0  # (P,), false for those of fixed parts

    def parts(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Views of z (..., n, D), of Z (..., n, D² or 0), of the effects (..., m·D) and of the state (..., D)."""
        gates, effects, state = vectors.split(self._sizes, -1)
        core, entries = gates.unflatten(-1, (len(self.is_free), -1)).split(self._per_gate, -1)
        return core, entries, effects, state

    def change(self, vectors: Tensor) -> Transfer:
        """The change of the gate set, which keeps every trace."""
        core, entries, effects, state = self.parts(vectors)
        effects = effects.unflatten(-1, self.point.effects.shape)
        return Transfer(self._change_of_gates(core, entries), effects - effects.mean(-2, keepdim=True), state)

    def _change_of_gates(self, core: Tensor, entries: Tensor) -> Tensor:
        matrix_shape = self.point.gates.shape[1:]
        errors = (core @ self.shape.core.to(core.dtype)).unflatten(-1, matrix_shape)
        if self.has_noise:
            errors = errors + self.shape.without_core(entries.unflatten(-1, matrix_shape))
        return errors @ self.shape.unitaries.to(core.dtype)

    def gradient(self, by_transfer: Transfer) -> Tensor:
        """The adjoint of `change`, in the precision of its argument. It also gives the coordinates of a change."""
        by_gate, by_effects, by_state = self.gradient_by_part(by_transfer)
        return torch.cat([by_gate.flatten(-2), by_effects, by_state], -1)

    def gradient_by_part(self, by_transfer: Transfer) -> tuple[Tensor, Tensor, Tensor]:
        """Of each gate (..., n, k), the effects and the state. The three may differ in their leading dimensions."""
        gates, effects, state = by_transfer
        by_gate = torch.einsum("...gx,agx->...ga", gates.flatten(-2), self._core_changes.to(gates.dtype))
        if self.has_noise:
            by_error = torch.einsum("...gij,gkj->...gik", gates, self.shape.unitaries.to(gates.dtype))
            by_gate = torch.cat([by_gate, self.shape.without_core(by_error).flatten(-2)], -1)
        return by_gate, (effects - effects.mean(-2, keepdim=True)).flatten(-2), state

    def loose(self) -> Tensor:
        """The indices (k,) of the coordinates that the prior leaves to the data: all but the unusual entries of Z."""
        indices = torch.arange(self.size, device=self.is_free.device)
        core, entries, effects, state = self.parts(indices)
        if self.has_noise:
            entries = entries.unflatten(-1, self.point.gates.shape[1:])
            core = torch.cat([core, entries.diagonal(dim1=1, dim2=2)[:, 1:], entries[:, 1:, 0]], 1)
        return torch.cat([core.flatten(), effects, state])

    def loose_pairing(self, shares: Tensor, states: Tensor, effects: Tensor) -> Tensor:
        """The `Pairing` for the `loose` coordinates of the gates. An error E changes a probability by λᵀEσ, σ = Uρ."""
        size = states.shape[-1]
        under_each_gate = torch.einsum("gij,sctj->sctgi", self.shape.unitaries.to(states.dtype), states)
        turned = (shares[..., None] * under_each_gate).sum(3)
        effects = effects.transpose(2, 3)  # (S, C, l, r, D)
        core_images = turned @ self.shape.core.to(states.dtype).view(-1, size).mT
        by_step = [effects @ core_images.unflatten(-1, (-1, size)).mT]
        if self.has_noise:
            diagonal = (effects * turned.unsqueeze(3))[..., 1:]
            # Of the core, only depolarising noise overlaps with these entries.
            by_step += [diagonal - diagonal.mean(-1, keepdim=True), effects[..., 1:] * turned[..., None, :1]]
        return torch.einsum("ctg,sctrk->scrgk", shares, torch.cat(by_step, -1))

    def loose_gradient(self, paired: Transfer) -> Tensor:
        """`gradient` (..., k) at the indices `loose`, from the results of `loose_pairing`."""
        by_gate, effects, state = paired
        return torch.cat([by_gate.flatten(-2), (effects - effects.mean(-2, keepdim=True)).flatten(-2), state], -1)

    def as_blocks(self) -> list[Tensor]:
        """`change` as a block-diagonal matrix: (1, count, coordinates, numbers) for the gates, effects and state."""
        gates, effects, state = self.point
        # No two gates share a coordinate, so all can take their i-th direction in one gate set.
        units = eye(sum(self._per_gate), state)[:, None].expand(-1, len(gates), -1)
        of_gates = self._change_of_gates(*units.split(self._per_gate, -1)).flatten(2).transpose(0, 1)
        of_effects = torch.kron(eye(len(effects), state) - 1 / len(effects), eye(len(state), state))
        return [of_gates[None].contiguous(), of_effects[None, None], eye(len(state), state)[None, None].clone()]

    def by_part(self) -> list[slice]:
        """The coordinates of each gate, and then of the measurement and the state."""
        sizes = [sum(self._per_gate)] * len(self.is_free) + self._sizes[1:]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def to_depolarising(self) -> Tensor:
        """The vector (P,) that takes the shape out of each free gate's noise."""
        vector = self.point.state.new_zeros(self.size)
        if self.has_noise:
            shapes = self.shape.of(self.point.gates) * self.is_free[:, None, None]
            self.parts(vector)[1].copy_(-shapes.flatten(1))
        return vector

    def strength_slopes(self) -> Tensor:
        """(n, P): how each gate's ε changes with the coordinates."""
        gates, effects, state = self.point
        by_gates = -eye(len(gates), gates)[..., None, None] * self.shape.unitaries / len(state)
        others = (part.new_zeros(len(gates), *part.shape) for part in (effects, state))
        return self.gradient(Transfer(by_gates, *others)) * self.moves

    def contrast_directions(self) -> Tensor:
        """Unit vectors (n + 2, P) that depolarise one gate, the effects or the state. Data barely tell them apart."""
        gates, effects, state = self.point
        is_traceless = self.shape.preserves_trace[:, 0]
        directions = state.new_zeros(len(gates) + 2, self.size)
        by_core, _, by_effects, by_state = self.parts(directions)
        by_core[: len(gates), :, -1].diagonal().fill_(1)
        by_effects[-2] = (effects * is_traceless).flatten()
        by_state[-1] = state * is_traceless
        return directions / directions.norm(dim=1, keepdim=True).clamp_min(1e-300)

    def widths(self, strengths: Tensor, limit: float = _FREE_WIDTH) -> Tensor:
        """The prior's standard deviations (P,), from each gate's ε (n,). Fixed parts get 0."""
        _, effects, state = self.point
        core = self.is_free[:, None].repeat(1, len(state))
        core[:, -1] *= self.has_noise
        entries = (self.is_free * strengths)[:, None, None] * self.shape.relative_widths
        impurity = (1 - state.square().sum()) + (1 - effects.square().sum() / self.point.dim)
        spam = (_SPAM_FACTOR * impurity).clamp_min(_LEAST_SPAM_WIDTH)
        parts = (
            torch.cat([core, entries.flatten(1)[:, : self._per_gate[1]]], 1).flatten(),
            (spam * self.movable.povm).expand(effects.numel()),
            spam * self.movable.state * self.shape.preserves_trace[:, 0],
        )
        return torch.cat(parts).clamp_max(limit)
