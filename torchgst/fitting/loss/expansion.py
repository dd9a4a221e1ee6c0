"""The tomography loss to second order: the structured `LocalModel` behind every fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchgst.contraction import Sweep
from torchgst.contraction.chain import Adjoint
from torchgst.contraction.jacobian import jacobian_slabs
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.loss.tangent import TangentSpace, as_complex, as_real
from torchgst.geometry import seeded
from torchgst.model.factors import Transfer
from torchgst.optim import DenseSystem

if TYPE_CHECKING:
    from torchgst.fitting.loss.objective import Chunk, GSTObjective

_PROBES = 4


class _Pass(NamedTuple):
    """A chunk's sweep and adjoint, and the loss's second derivative (S, N, m)."""

    chunk: Chunk
    sweep: Sweep
    adjoint: Adjoint
    stiffness: Tensor


class Expansion:
    """Value and gradient at the points' precision; curvature at the objective's, which may be lower."""

    def __init__(self, objective: GSTObjective, points: Sequence[Tensor]) -> None:
        self.objective, self.free, self.points = objective, objective.free, points
        self.transfer = to_transfer(self.free.factors(points))
        self.dimension = self.free.dimension
        self._real = objective.curvature_dtype
        self._derivatives, self._kept = [], []
        value = self.transfer.state.new_zeros(len(self.transfer.state))
        gradient = torch.zeros_like(self.transfer.flat())
        for chunk in objective.chunks:
            sweep = chunk.sweep(self.transfer)
            slope, stiffness = chunk.loss.derivatives(sweep.probabilities)
            adjoint = sweep.pull_back(slope)
            value += chunk.loss.value(sweep.probabilities)
            gradient += adjoint.gradient.flat()
            self._derivatives.append((slope.to(self._real), stiffness.to(self._real)))
            if objective.keep_sweeps and self._real == slope.dtype:
                self._kept.append(_Pass(chunk, sweep, adjoint, stiffness))
        self.value = objective.group.sum(value)
        self._real_gradient = self.transfer.like(objective.group.sum(gradient))
        self._exact = self._spaces(value.dtype)
        self.gradient = torch.cat([as_real(space.gradient, 1) for space in self._exact], 1)
        self._sizes = [2 * point[0].numel() for point in points]

    def _spaces(self, real: torch.dtype) -> list[TangentSpace]:
        parts = zip(self.points, self.free.parts, self.free.restrict(self._real_gradient), strict=True)
        return [
            TangentSpace(point.to(real.to_complex()), part.form, part.rows_shape, gradient.to(real))
            for point, part, gradient in parts
        ]

    @cached_property
    def spaces(self) -> list[TangentSpace]:
        return self._exact if self._real == self.value.dtype else self._spaces(self._real)

    def _passes(self) -> Iterator[_Pass]:
        """Stored if they fit in memory, and otherwise computed again on every use."""
        if self._kept:
            yield from self._kept
            return
        transfer, passes = self.transfer.map(lambda part: part.to(self._real)), []
        for chunk, (slope, stiffness) in zip(self.objective.chunks, self._derivatives, strict=True):
            sweep = chunk.sweep(transfer)
            current = _Pass(chunk, sweep, sweep.pull_back(slope), stiffness)
            if self.objective.keep_sweeps:
                passes.append(current)
            yield current
        self._kept = passes

    def _split(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(vectors.split(self._sizes, -1), self.points, strict=True)
        return [as_complex(part, point.shape[1:]) for part, point in parts]

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(self._exact, self._split(vectors), strict=True)
        return [space.project(tangent).transpose(0, 1) for space, tangent in parts]

    def _total(self, terms: list[Transfer]) -> Transfer:
        if len(terms) == 1 and self.objective.group.size == 1:
            return terms[0]
        return self.transfer.like(self.objective.group.sum(torch.stack([term.flat() for term in terms]).sum(0)))

    def _gradient_change(self, direction: Transfer) -> Transfer:
        terms = []
        for _, sweep, adjoint, stiffness in self._passes():
            tangent = sweep.push_forward(direction)
            weights = stiffness.unsqueeze(2) * tangent.probabilities
            terms.append(sweep.pull_back_tangent(weights, (adjoint, tangent) if self.objective.exact else None))
        return self._total(terms)

    def hessian_product(self, vector: Tensor) -> Tensor:
        tangents = self._split(vector[:, None].to(self._real))
        direction = self.free.extend([space.push(t) for space, t in zip(self.spaces, tangents, strict=True)])
        changes = self.free.restrict(self._gradient_change(direction))
        parts = zip(self.spaces, tangents, changes, strict=True)
        images = [space.hessian_product(t, change, exact=self.objective.exact) for space, t, change in parts]
        return torch.cat([as_real(image, 1) for image in images], 1)

    def basis_directions(self) -> Transfer:
        """The change of the real form along each dense coordinate, with leading dimensions (S, p)."""
        blocks = [space.jacobian for space in self.spaces]
        widths = [block.shape[1] * block.shape[3] for block in blocks]
        changes = block_diagonal(blocks).split(widths, -1)
        return self.free.extend(
            [change.unflatten(-1, part.real_shape) for change, part in zip(changes, self.free.parts, strict=True)]
        )

    def _in_coordinates(self, covectors: Transfer) -> Tensor:
        """Gradients with respect to the real form, (S, ..., *), as (S, rows, p)."""
        columns = []
        for space, part in zip(self.spaces, self.free.restrict(covectors), strict=True):
            n_models, n_points, _, numbers = space.jacobian.shape
            rows = part.reshape(n_models, -1, n_points, numbers)
            columns.append((rows.transpose(1, 2) @ space.jacobian.mT).transpose(1, 2).flatten(2))
        return torch.cat(columns, -1)

    def _direction_batches(self) -> list[Transfer]:
        parts = (part.split(self.objective.direction_batch, 1) for part in self.basis_directions())
        return [Transfer(*batch) for batch in zip(*parts, strict=True)]

    def curvature(self, spectrum: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The parametrisation's curvature (S, p, p), with `spectrum` applied to its eigenvalues."""
        blocks = [space.curvature() for space in self.spaces]
        if spectrum is not None:
            decompositions = (torch.linalg.eigh(block.nan_to_num(0.0, 0.0, 0.0)) for block in blocks)
            blocks = [axes * spectrum(values).unsqueeze(-2) @ axes.mT for values, axes in decompositions]
        return block_diagonal(blocks)

    def dense(self) -> DenseSystem:
        if self.objective.exact:
            rows = [self._in_coordinates(self._gradient_change(batch)) for batch in self._direction_batches()]
            hessian = torch.cat(rows, 1) + self.curvature()
        else:
            hessian = self.gauss_newton() + self.curvature(torch.abs)
        frame = Frame([space.real_basis for space in self.spaces])
        gradient = frame.coordinates(self.gradient[:, None])[:, 0]
        return DenseSystem((hessian + hessian.mT) / 2, gradient, frame.lift, convex=not self.objective.exact)

    def jacobians(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Slabs of circuits: their indices in the chunk, ∂p/∂coordinates (S, C·m, p) and stiffness (S, C·m)."""
        for chunk, sweep, _, stiffness in self._passes():
            if chunk.layout.products:
                columns = [sweep.push_forward(batch).probabilities for batch in self._direction_batches()]
                index = torch.arange(stiffness.shape[1], device=stiffness.device)
                yield index, torch.cat(columns, 2).mT.flatten(1, 2), stiffness.flatten(1)
                continue
            if stiffness.shape[-1] == 2:  # the two probabilities sum to 1, so one row serves both
                stiffness = stiffness.sum(-1, keepdim=True)
            for index, slab in jacobian_slabs(chunk.layout, sweep, stiffness.shape[-1], self.objective.slab_bytes):
                yield index, self._in_coordinates(slab), stiffness.index_select(1, index).flatten(1)

    def gauss_newton(self) -> Tensor:
        """Jᵀ (∂²loss/∂p²) J, of shape (S, p, p). For the deviance, twice the observed information."""
        total = self.value.new_zeros(len(self.value), self.dimension, self.dimension, dtype=self._real)
        for _, jacobian, stiffness in self.jacobians():
            weighted = jacobian * stiffness.sqrt().unsqueeze(-1)
            total.baddbmm_(weighted.mT, weighted)
        return self.objective.group.sum(total)

    def random_gradients(self, count: int) -> Tensor:
        """Vectors (S, count, P) whose covariance is the Gauss-Newton matrix."""
        generator, probes = seeded(0, "probes", self.objective.group.rank), []
        for _, sweep, _, stiffness in self._passes():
            shape = stiffness.shape[1], count, stiffness.shape[2]
            signs = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu").to(stiffness)
            probes.append(sweep.pull_back_tangent((2 * signs - 1) * stiffness.sqrt().unsqueeze(2), None))
        stacked = self.free.restrict(self._total(probes))
        return torch.cat([as_real(space.pull(part), 2) for space, part in zip(self.spaces, stacked, strict=True)], 2)

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        if self.objective.dense_preconditioner:
            return self._cholesky_preconditioner(damping)
        parts = zip(self.spaces, self._split(self.random_gradients(_PROBES)), strict=True)
        blocks = [space.preconditioner(samples, damping) for space, samples in parts]

        def apply(vector: Tensor) -> Tensor:
            parts = zip(blocks, self._split(vector[:, None].to(self._real)), strict=True)
            return torch.cat([as_real(block(tangent), 1) for block, tangent in parts], 1)

        return apply

    def _cholesky_preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        matrix = self.gauss_newton() + self.curvature(torch.abs)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += damping[:, None] + 10 * torch.finfo(self._real).eps * diagonal.amax(1, keepdim=True)
        factor = torch.linalg.cholesky_ex(matrix).L
        frame = Frame([space.real_basis for space in self.spaces])

        def apply(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, frame.coordinates(vector[:, None]).mT, upper=False)
            return frame.lift(torch.linalg.solve_triangular(factor.mT, half, upper=True).mT)[:, 0]

        return apply


class Frame(NamedTuple):
    """Converts between flat tangent vectors (S, K, P) and dense coordinates (S, K, p)."""

    bases: list[Tensor]  # (S, n, p, P) per factor

    def coordinates(self, vectors: Tensor) -> Tensor:
        return _blockwise(vectors, [basis.mT for basis in self.bases])

    def lift(self, coordinates: Tensor) -> Tensor:
        return _blockwise(coordinates, self.bases)


def _blockwise(vectors: Tensor, blocks: list[Tensor]) -> Tensor:
    parts = vectors.to(blocks[0].dtype).split([block.shape[1] * block.shape[2] for block in blocks], -1)
    products = [
        part.unflatten(-1, block.shape[1:3]).transpose(1, 2) @ block for part, block in zip(parts, blocks, strict=True)
    ]
    return torch.cat([product.transpose(1, 2).flatten(2) for product in products], -1)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    """Blocks (S, n, a, b) along the diagonal of one matrix (S, Σ n·a, Σ n·b)."""
    heights, widths = ([block.shape[1] * block.shape[axis] for block in blocks] for axis in (2, 3))
    matrix = blocks[0].new_zeros(len(blocks[0]), sum(heights), sum(widths))
    for i, (block, rows) in enumerate(zip(blocks, matrix.split(heights, 1), strict=True)):
        _, n, height, width = block.shape
        grid = rows.split(widths, 2)[i].unflatten(2, (n, width)).unflatten(1, (n, height))
        grid.diagonal(dim1=1, dim2=3).copy_(block.permute(0, 2, 3, 1))
    return matrix
