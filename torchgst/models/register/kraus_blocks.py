"""Hand-written derivatives of the Kraus map, for all parts of a gate set in one batch.

An effect is a map with the Kraus operators |0⟩⟨a|, and the state one with |b⟩⟨0|. So each gate, effect and state is a
block of rows F, padded with zeros to one size, and enters the model only through F†F:

    change of the real form along Δ:   fold(F†Δ + Δ†F)
    gradient with respect to F:        F W,   with W = unfold(gradient) + its adjoint
    curvature of the map:              Δ ↦ Δ Z,   with Z = W − 1 ⊗ Λ

Λ is the Lagrange multiplier of the trace. At an optimum, Z is that of F†F ≥ 0: what a new row would cost, per unit of
weight. `torch.func` gives the same numbers; docs/architecture.md has the time that these formulas save.
Vectors have the shape (S, V, P), as in `Expansion`, and rows (S, V, B, rank, D) for B = n + m + 1 blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.contraction.plan import on_device
from torchgst.contraction.real_form import GATES, gram_gradient
from torchgst.geometry.batched import eigh
from torchgst.models.register.parametrisation import KrausParametrisation
from torchgst.quantum.factors import Transfer

# Noise that is next to none must still be able to grow in a new direction. From 0.3 to 0.7, fits take as many steps.
_LEAST_SCALE = 0.5


class BlockLayout(NamedTuple):
    """Where the complex numbers of the free Stiefel points stand in the blocks. Those of fixed parts are zero."""

    n_gates: int
    dim: int
    places: Tensor  # of each number
    sources: Tensor  # the number at each place
    is_number: Tensor  # (B, rank, D), false where a place only pads
    is_column: Tensor  # (B, 1, D)
    same_point: Tensor  # (B, B): ½ where two blocks belong to one isometry, and so share a multiplier

    @classmethod
    def of(cls, free: KrausParametrisation) -> BlockLayout:
        dim, ranks, n_gates = free.template.dim, free.template.ranks, free.n_gates
        n_blocks = n_gates + free.n_outcomes + 1
        grid = np.arange(n_blocks * max(ranks) * dim**2).reshape(n_blocks, -1, dim, dim)
        by_position = grid[:, : ranks.kraus], grid[:, : ranks.povm, 0], grid[:, : ranks.state, :, 0]
        places, isometry = [], np.arange(n_blocks)
        for part, blocks in zip(free.parts, free.blocks_of_parts, strict=True):
            places.append(by_position[part.position][blocks].ravel())
            if part.point_shape[0] == 1:
                isometry[blocks] = blocks[0]
        in_order = np.concatenate(places)
        sources = np.full(grid.size, -1)
        sources[in_order] = np.arange(len(in_order))
        is_number = (sources >= 0).reshape(n_blocks, -1, dim**2)
        same_point = (isometry[:, None] == isometry) / 2
        arrays = in_order, sources.clip(0), is_number, is_number.any(1, keepdims=True), same_point
        return cls(n_gates, dim, *(on_device(array, free.template.state.device) for array in arrays))

    def rows(self, vectors: Tensor) -> Tensor:
        numbers = torch.view_as_complex(vectors.contiguous().unflatten(-1, (-1, 2)))
        return numbers.index_select(-1, self.sources).unflatten(-1, self.is_number.shape).mul_(self.is_number)

    def vectors(self, rows: Tensor) -> Tensor:
        return torch.view_as_real(rows.flatten(2).index_select(-1, self.places)).flatten(2)

    def parts(self, maps: Tensor) -> Transfer:
        """Views of the blocks' real forms (..., B, D, D)."""
        return Transfer(maps[..., : self.n_gates, :, :], maps[..., self.n_gates : -1, 0, :], maps[..., -1, :, 0])

    def gram_gradient(self, gradient: Transfer) -> Tensor:
        """W (S, V, B, D, D)."""
        maps = gradient.state.new_zeros(*gradient.state.shape[:-1], len(self.same_point), *gradient.gates.shape[-2:])
        for own, part in zip(self.parts(maps), gradient, strict=True):
            own.copy_(part)
        return gram_gradient(GATES, maps)


class KrausBlocks:
    """At the `point` (S, 1, P), where the loss has the `gradient` (S, 1, ...) with respect to the real form."""

    def __init__(self, layout: BlockLayout, point: Tensor, gradient: Transfer) -> None:
        self.layout = layout
        self.gradient = gradient
        self.rows = layout.rows(point)
        self._conjugate = self.rows.conj().resolve_conj()
        self._same_point = layout.same_point.to(self.rows.dtype)

    def _stacked(self, rows: Tensor) -> Tensor:
        """Each block's Kraus operators one above the other: (S, V, B, rank·d, d)."""
        return rows.reshape(*rows.shape[:3], -1, self.layout.dim)

    def _multiplier(self, rows: Tensor) -> Tensor:
        """(X†Y + Y†X)/2 of each block's isometry X, for Y = `rows`. It has the shape (S, V, B, d, d)."""
        overlaps = self._stacked(self._conjugate).mT @ self._stacked(rows)
        half = (self._same_point @ overlaps.flatten(-2)).view(overlaps.shape)
        return half + half.mH

    def _as_tangent(self, rows: Tensor) -> Tensor:
        """The vectors of the part of `rows` that keeps every trace."""
        return self.layout.vectors(self._stacked(rows) - self._stacked(self.rows) @ self._multiplier(rows))

    @cached_property
    def positivity_multiplier(self) -> Tensor:
        """Z (S, 1, B, D, D)."""
        layout, gram_gradient = self.layout, self.layout.gram_gradient(self.gradient)
        multiplier = self._multiplier(self.rows @ gram_gradient)
        gram_gradient.unflatten(-1, (layout.dim, -1)).unflatten(-3, (layout.dim, -1)).diagonal(dim1=-4, dim2=-2).sub_(
            multiplier.unsqueeze(-1)
        )
        return gram_gradient * layout.is_column * layout.is_column.mT

    def push(self, vectors: Tensor) -> Transfer:
        """The changes (S, V, ...) of the real form."""
        half = self._conjugate.mT @ self.layout.rows(vectors)
        return self.layout.parts(GATES.fold(half + half.mH))

    def pull(self, gradients: Transfer) -> Tensor:
        """The adjoint of `push`."""
        return self._as_tangent(self.rows @ self.layout.gram_gradient(gradients))

    def hessian_product(self, vectors: Tensor, response: Callable[[Transfer], Transfer]) -> Tensor:
        """The Hessian times `vectors`, as at an optimum. `response` is that of the loss in the real form."""
        layout, tangents = self.layout, self.layout.rows(vectors)
        half = self._conjugate.mT @ tangents
        gradient_change = response(layout.parts(GATES.fold(half + half.mH)))
        return self._as_tangent(
            self.rows @ layout.gram_gradient(gradient_change) + tangents @ self.positivity_multiplier
        )

    @cached_property
    def row_axes(self) -> Tensor:
        """The eigenvectors (S, 1, B, rank, rank) of FF†. The last one mixes the rows into the leading operator."""
        return eigh(self.rows @ self._conjugate.mT)[1]

    def without_added_noise(self, vectors: Tensor) -> Tensor:
        """Steps that turn each block's noise, the rows N beside its leading one, on a circle.

        A straight step Δ across N would also add ‖Δ‖² to its weight, which the data know far better than its shape.
        """
        mixing = self.row_axes[..., -1:]
        unmixing = mixing.mH.resolve_conj()
        leading = unmixing @ self.rows
        noise, change = self.rows - mixing @ leading, self.layout.rows(vectors)
        change = change - mixing @ (unmixing @ change)
        # A change along the leading operator only mixes the rows.
        direction = leading / _size(leading)
        moved = noise + change - change @ direction.mH @ direction
        along_noise = (noise.conj() * moved).real.sum((-2, -1), keepdim=True).abs() / _size(noise)
        scale = (along_noise / _size(moved)).clamp_min(_LEAST_SCALE)
        return vectors + self._as_tangent((scale - 1) * moved)

    def preconditioner(self, samples: Transfer, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """Invert a diagonal model of |H| + damping, in the eigenvectors of FF† and of Z.

        `samples` are random gradients whose covariance is the Gauss-Newton matrix, and `damping` has the shape (S,).
        """
        layout, row_axes = self.layout, self.row_axes
        costs, column_axes = eigh(self.positivity_multiplier)
        row_adjoint, column_adjoint = row_axes.mH.resolve_conj(), column_axes.mH.resolve_conj()

        rotated_samples = row_adjoint @ layout.rows(self.pull(samples)) @ column_axes
        stiffness = rotated_samples.abs().square().mean(1, keepdim=True)
        # A few samples give noisy entries, so each is averaged with its row. A complex entry has two coordinates.
        of_row = stiffness.sum(-1, keepdim=True) / layout.is_column.sum(-1, keepdim=True).clamp_min(1)
        inverse = 1 / ((stiffness + of_row) / 4 + costs.abs().unsqueeze(-2) + damping.view(-1, 1, 1, 1, 1).to(costs))

        def apply(vectors: Tensor) -> Tensor:
            scaled = row_adjoint @ layout.rows(vectors) @ column_axes * inverse
            return self._as_tangent(row_axes @ scaled @ column_adjoint)

        return apply


def _size(rows: Tensor) -> Tensor:
    """The Frobenius norm (..., 1, 1), kept from zero."""
    return torch.linalg.vector_norm(rows, dim=(-2, -1), keepdim=True).clamp_min(1e-15)
