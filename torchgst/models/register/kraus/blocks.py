"""Hand-written derivatives of the Kraus map, for products with the Hessian that need no coordinates.

An effect is a map with the Kraus operators |0⟩⟨a|, and the state one with |b⟩⟨0|. So each gate, effect and state is a
block of rows F, which enters the model only through F†F:

    change of the real form along Δ:   fold(F†Δ + Δ†F)
    gradient with respect to F:        F W,   with W = unfold(gradient) + its adjoint
    curvature of the map:              Δ ↦ Δ Z,   with Z = W − 1 ⊗ Λ

Λ is the Lagrange multiplier of the trace. At an optimum, Z is that of F†F ≥ 0: what a new row would cost, per unit of
weight. `torch.func` gives the same numbers; docs/architecture.md has the time that these formulas save.
Vectors have the shape (S, V, P), as in `Expansion`. The rows of B blocks of one size have (S, V, B, rank, q).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.plan import on_device
from torchgst.contraction.real_form import fold, unfold
from torchgst.geometry.batched import eigh
from torchgst.models.register.kraus.parametrisation import KrausParametrisation
from torchgst.quantum.factors import Transfer

# Up to this dimension a call costs more than its arithmetic, so all blocks are padded with zeros into one batch.
_ONE_BATCH_UP_TO = 4
# Noise that is next to none must still be able to grow in a new direction. From 0.3 to 0.7, fits take as many steps.
_LEAST_SCALE = 0.5

_GATES, _POVM, _STATE = range(3)  # positions in `Transfer`
# An effect is the first row of its block's transfer matrix, and the state the first column of the one block.
_ENTRIES = np.s_[...], np.s_[..., 0, :], np.s_[..., 0, :, 0]


class BlockLayout(NamedTuple):
    """Where the complex numbers of a vector stand in one batch of blocks. Those of fixed parts are zero."""

    blocks: dict[int, slice]  # of each position in `Transfer` that the batch holds
    n_outputs: int  # rows of a Kraus operator
    n_inputs: int
    places: Tensor  # of each of its numbers
    sources: Tensor  # the number at each place
    is_number: Tensor  # (B, rank, q), false where a place only pads
    same_point: Tensor  # (B, B): ½ where two blocks belong to one isometry, and so share a multiplier

    def rows(self, vectors: Tensor) -> Tensor:
        numbers = torch.view_as_complex(vectors.contiguous().unflatten(-1, (-1, 2)))
        return numbers.index_select(-1, self.sources).unflatten(-1, self.is_number.shape).mul_(self.is_number)

    def vectors(self, rows: Tensor) -> Tensor:
        """Its own stretch of the vectors."""
        return torch.view_as_real(rows.flatten(2).index_select(-1, self.places)).flatten(2)

    def parts(self, maps: Tensor) -> list[Tensor]:
        """Views of the blocks' real forms (S, V, B, outputs², inputs²), as the parts of a `Transfer`."""
        return [maps[:, :, blocks][_ENTRIES[position]] for position, blocks in self.blocks.items()]

    def gram_gradient(self, gradient: Transfer) -> Tensor:
        """W (S, V, B, q, q)."""
        shape = len(self.same_point), self.n_outputs**2, self.n_inputs**2
        maps = gradient.state.new_zeros(*gradient.state.shape[:2], *shape)
        for position, own in zip(self.blocks, self.parts(maps), strict=True):
            own.copy_(gradient[position])
        unfolded = unfold(maps)
        return unfolded + unfolded.mH


def block_layouts(free: KrausParametrisation) -> list[BlockLayout]:
    everything = _GATES, _POVM, _STATE
    batches = [everything] if free.template.dim <= _ONE_BATCH_UP_TO else [(position,) for position in everything]
    layouts: list[BlockLayout] = []
    for positions in batches:
        layouts.append(_layout(free, positions, first_number=sum(len(layout.places) for layout in layouts)))
    return layouts


def _layout(free: KrausParametrisation, positions: Sequence[int], first_number: int) -> BlockLayout:
    dim, ranks, movable = free.template.dim, free.template.ranks, free.movable
    counts, outputs, inputs = (free.n_gates, free.n_outcomes, 1), (dim, 1, dim), (dim, dim, 1)
    rank, n_outputs, n_inputs = (max(sizes[position] for position in positions) for sizes in (ranks, outputs, inputs))
    n_blocks = sum(counts[position] for position in positions)
    grid = np.arange(n_blocks * rank * n_outputs * n_inputs).reshape(n_blocks, rank, n_outputs, n_inputs)

    # Which of a position's blocks are free, in the order of the vectors, and which of them share an isometry.
    all_effects = list(range(free.n_outcomes))
    free_blocks = (
        [slot for slots in free.slots_of_parts for slot in slots],
        all_effects * movable.povm,
        [0] * movable.state,
    )
    together: tuple[Sequence[Sequence[int]], ...] = movable.instruments, [all_effects], []
    blocks, places, isometry, first = {}, [], np.arange(n_blocks), 0
    for position in positions:
        blocks[position] = own = slice(first, first := first + counts[position])
        places.append(grid[own][free_blocks[position], : ranks[position], : outputs[position], : inputs[position]])
        for members in together[position]:
            isometry[own][list(members)] = own.start + members[0]

    in_order = np.concatenate([own.ravel() for own in places])
    sources = np.full(grid.size, -1)
    sources[in_order] = first_number + np.arange(len(in_order))
    is_number = (sources >= 0).reshape(n_blocks, rank, -1)
    arrays = in_order, sources.clip(0), is_number, (isometry[:, None] == isometry) / 2
    return BlockLayout(blocks, n_outputs, n_inputs, *(on_device(array, free.template.state.device) for array in arrays))


class KrausBlocks:
    """At the `point` (S, 1, P), where the loss has the `gradient` (S, 1, ...) with respect to the real form."""

    def __init__(self, layouts: Iterable[BlockLayout], point: Tensor, gradient: Transfer) -> None:
        self.batches = [_Batch(layout, point, gradient) for layout in layouts]

    def push(self, vectors: Tensor) -> Transfer:
        """The changes (S, V, ...) of the real form."""
        return self._changes([batch.layout.rows(vectors) for batch in self.batches])

    def _changes(self, tangents: Sequence[Tensor]) -> Transfer:
        return Transfer(*(part for batch, own in zip(self.batches, tangents, strict=True) for part in batch.push(own)))

    def pull(self, gradients: Transfer) -> Tensor:
        """The adjoint of `push`."""
        return _joined(batch.as_tangent(batch.pull(gradients)) for batch in self.batches)

    def hessian_product(self, vectors: Tensor, response: Callable[[Transfer], Transfer]) -> Tensor:
        """The Hessian times `vectors`, as at an optimum. `response` is that of the loss in the real form."""
        tangents = [batch.layout.rows(vectors) for batch in self.batches]
        gradient_change = response(self._changes(tangents))
        return _joined(
            batch.as_tangent(batch.pull(gradient_change) + own @ batch.positivity_multiplier)
            for batch, own in zip(self.batches, tangents, strict=True)
        )

    def drop_negative_curvature(self) -> None:
        """From now on Z has no negative eigenvalue, as at an optimum of full rank."""
        for batch in self.batches:
            costs, axes = eigh(batch.positivity_multiplier)
            batch.positivity_multiplier = axes * costs.relu().unsqueeze(-2) @ axes.mH

    def without_added_noise(self, vectors: Tensor) -> Tensor:
        """Steps that turn each block's noise, the rows N beside its leading one, on a circle.

        A straight step Δ across N would also add ‖Δ‖² to its weight, which the data know far better than its shape.
        """
        return vectors + _joined(batch.noise_taken_back(vectors) for batch in self.batches)

    def preconditioner(self, samples: Transfer, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """Invert a diagonal model of |H| + damping, in the eigenvectors of FF† and of Z.

        `samples` are random gradients whose covariance is the Gauss-Newton matrix, and `damping` has the shape (S,).
        """
        as_vectors = self.pull(samples)
        inverses = [batch.preconditioner(as_vectors, damping) for batch in self.batches]
        return lambda vectors: _joined(inverse(vectors) for inverse in inverses)


def _joined(stretches: Iterable[Tensor]) -> Tensor:
    first, *others = stretches
    return torch.cat([first, *others], -1) if others else first


class _Batch:
    def __init__(self, layout: BlockLayout, point: Tensor, gradient: Transfer) -> None:
        self.layout = layout
        self.gradient = gradient
        self.rows = layout.rows(point)
        self._conjugate = self.rows.conj().resolve_conj()
        self._same_point = layout.same_point.to(self.rows.dtype)

    def _stacked(self, rows: Tensor) -> Tensor:
        """Each block's Kraus operators one above the other."""
        return rows.reshape(*rows.shape[:3], -1, self.layout.n_inputs)

    def _multiplier(self, rows: Tensor) -> Tensor:
        """(X†Y + Y†X)/2 of each block's isometry X, for Y = `rows`. It has the shape (S, V, B, inputs, inputs)."""
        overlaps = self._stacked(self._conjugate).mT @ self._stacked(rows)
        half = (self._same_point @ overlaps.flatten(-2)).view(overlaps.shape)
        return half + half.mH

    def as_tangent(self, rows: Tensor) -> Tensor:
        """The vectors of the part of `rows` that keeps every trace."""
        return self.layout.vectors(self._stacked(rows) - self._stacked(self.rows) @ self._multiplier(rows))

    def push(self, tangents: Tensor) -> list[Tensor]:
        half = self._conjugate.mT @ tangents
        return self.layout.parts(fold(half + half.mH, self.layout.n_outputs))

    def pull(self, gradients: Transfer) -> Tensor:
        """Rows, which still leave the manifold."""
        return self.rows @ self.layout.gram_gradient(gradients)

    @cached_property
    def positivity_multiplier(self) -> Tensor:
        """Z (S, 1, B, q, q)."""
        layout, gram_gradient = self.layout, self.layout.gram_gradient(self.gradient)
        multiplier = self._multiplier(self.rows @ gram_gradient)
        shape = layout.n_outputs, layout.n_inputs
        for_each_output = gram_gradient.unflatten(-1, shape).unflatten(-3, shape).diagonal(dim1=-4, dim2=-2)
        for_each_output -= multiplier.unsqueeze(-1)
        is_column = layout.is_number[:, :1]
        return gram_gradient * is_column * is_column.mT

    @cached_property
    def row_axes(self) -> Tensor:
        """The eigenvectors (S, 1, B, rank, rank) of FF†. The last one mixes the rows into the leading operator."""
        return eigh(self.rows @ self._conjugate.mT)[1]

    def noise_taken_back(self, vectors: Tensor) -> Tensor:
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
        return self.as_tangent((scale - 1) * moved)

    def preconditioner(self, samples: Tensor, damping: Tensor) -> Callable[[Tensor], Tensor]:
        layout, row_axes = self.layout, self.row_axes
        costs, column_axes = eigh(self.positivity_multiplier)
        row_adjoint, column_adjoint = row_axes.mH.resolve_conj(), column_axes.mH.resolve_conj()

        stiffness = (row_adjoint @ layout.rows(samples) @ column_axes).abs().square().mean(1, keepdim=True)
        # A few samples give noisy entries, so each is averaged with its row. A complex entry has two coordinates.
        of_row = stiffness.sum(-1, keepdim=True) / layout.is_number[:, :1].sum(-1, keepdim=True).clamp_min(1)
        inverse = 1 / ((stiffness + of_row) / 4 + costs.abs().unsqueeze(-2) + damping.view(-1, 1, 1, 1, 1).to(costs))

        def apply(vectors: Tensor) -> Tensor:
            scaled = row_adjoint @ layout.rows(vectors) @ column_axes * inverse
            return self.as_tangent(row_axes @ scaled @ column_adjoint)

        return apply


def _size(rows: Tensor) -> Tensor:
    """The Frobenius norm (..., 1, 1), kept from zero."""
    return torch.linalg.vector_norm(rows, dim=(-2, -1), keepdim=True).clamp_min(1e-15)
