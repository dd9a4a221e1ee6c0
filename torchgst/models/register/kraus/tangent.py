"""Coordinates on one part of a gate set, without the directions that change nothing, for dense matrices.

`blocks` has the equations. Points have the shape (S, n, rows, d), tangents (S, V, n, rows, d), and their rows F
(S, V, blocks, rank, q).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.contraction.einsum import contract
from torchgst.contraction.jacobian import Pairing, outer_products
from torchgst.contraction.real_form import by_kraus_operators, factor_gradient, gram_gradient
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.tree.expansion import as_real, from_real
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry.batched import eigh, identity_like, in_complement
from torchgst.geometry.blocks import block_diagonal, pulled_back, times_blocks
from torchgst.models.register.kraus.parametrisation import KrausParametrisation, Part
from torchgst.optim.manifolds import StiefelGeometry
from torchgst.quantum.factors import Transfer

# Coordinates of one point. Beyond these, the eigenvalues of Z stand in for those of the curvature. The two differ
# only through the trace constraint, which is then a small part of all directions.
_DIAGONALISED_UP_TO = 128
# Numbers in one point's real form: an instrument on two qubits. Beyond, `jacobian` costs more than going through F.
_TABULATED_UP_TO = 1024
# Gradients are rearranged several times, which is five times as fast if they stay in the cache.
_CPU_NUMBERS = 1 << 18


class TangentSpace:
    """The tangent space of one part at `point`, where the loss has `gradient` with respect to the real form."""

    def __init__(self, part: Part, point: Tensor, gradient: Tensor) -> None:
        self.part = part
        self.point = point.detach().unsqueeze(1)
        self.rows = self._as_rows(self.point)
        self._real_bases: dict[torch.dtype, Tensor] = {}
        self.gram_gradient = gram_gradient(part.form, gradient.unsqueeze(1))
        self.geometry = StiefelGeometry(self.point, self._as_point(self.rows @ self.gram_gradient))

    def _as_rows(self, tangent: Tensor) -> Tensor:
        return tangent.reshape(*tangent.shape[:2], *self.part.rows_shape)

    def _as_point(self, rows: Tensor) -> Tensor:
        return rows.reshape(*rows.shape[:2], *self.point.shape[2:])

    def push(self, tangent: Tensor) -> Tensor:
        """The change (S, V, *real_shape) of the real form."""
        rows = self._as_rows(tangent)
        if rows.shape[1] == 1:
            half = self.rows.mH @ rows
        else:
            # One product for all directions, where `@` would make one for each.
            half = torch.einsum("sbra,svbrc->svbac", self.rows[:, 0].conj(), rows)
        return self.part.form.fold(half + half.mH)

    @cached_property
    def basis(self) -> Tensor:
        """An orthonormal basis (S, p, n, rows, d) for each of the n points.

        It leaves out the directions that only mix the rows F, because those change nothing.
        """
        n_models, _, n_points = self.point.shape[:3]
        changes = _unmixed_changes(self.rows[:, 0])
        n_blocks = changes.shape[1]
        if n_blocks != n_points:
            # One point holds all of a POVM's blocks, and each changes separately.
            one_block = torch.eye(n_blocks, dtype=changes.dtype, device=changes.device)[:, None, :, None, None]
            changes = changes.unsqueeze(3) * one_block
        candidates = as_real(changes, 1).view(n_models, n_points, -1, 2 * self.point[0, 0, 0].numel())
        leaving_manifold = self.point @ _hermitian_units(self.point.shape[-1], self.point)[:, None]
        excluded = candidates @ as_real(leaving_manifold, 3).permute(0, 2, 3, 1)
        vectors = in_complement(excluded, candidates).transpose(1, 2).contiguous()
        return torch.view_as_complex(vectors.unflatten(-1, (*self.point.shape[-2:], 2)))

    @cached_property
    def real_basis(self) -> Tensor:
        """`basis` as matrices (S, n, p, real numbers of a point)."""
        return as_real(self.basis, 3).transpose(1, 2).contiguous()

    @cached_property
    def jacobian(self) -> Tensor:
        """The real form's derivative (S, n, p, numbers of a point's real form) along `basis`."""
        change = self.push(self.basis)
        return change.reshape(*self.basis.shape[:3], -1).transpose(1, 2).contiguous()

    def pulled(self, gradients: Tensor) -> Tensor:
        """From gradients (S, R, *real_shape) to derivatives (S, R, n·p) along `basis`, in their precision.

        Complex gradients (S, R, *rows_shape) are those by the rows F.
        """
        if not gradients.is_complex():
            if gradients[0, 0].numel() <= _TABULATED_UP_TO * self.point.shape[2]:
                return pulled_back([self.jacobian.to(gradients.dtype)], [gradients])
            rows = self.rows.to(gradients.dtype.to_complex())
            pieces = gradients.split(self._at_once(gradients), 1)
            gradients = torch.cat([factor_gradient(self.part.form, rows, own) for own in pieces], 1)
        return pulled_back([self._real_basis_in(gradients.dtype.to_real())], [as_real(gradients, 2)])

    def _real_basis_in(self, precision: torch.dtype) -> Tensor:
        if precision not in self._real_bases:
            self._real_bases[precision] = self.real_basis.to(precision)
        return self._real_bases[precision]

    def pushed(self, coordinates: Tensor) -> Tensor:
        """The adjoint of `pulled`."""
        tangents = from_real(times_blocks(coordinates, [self.real_basis]), self.point[:, 0])
        return torch.cat([self.push(own) for own in tangents.split(self._at_once(tangents), 1)], 1)

    def _at_once(self, batch: Tensor) -> int:
        """Of its changes or gradients (S, R, ...)."""
        if not batch.is_cpu:
            return max(1, batch.shape[1])
        return max(1, _CPU_NUMBERS // (len(batch) * math.prod(self.part.real_shape)))

    def metric(self, is_even: Tensor | None = None) -> Tensor:
        """(S, n, p, p): the squared change of the real form, which is that of F†F.

        With `is_even` (q,), only the entries of F†F between an even column and another count.
        """
        rows, tangents = self.rows, self._as_rows(self.basis)

        def in_columns(own: Tensor | int, other: Tensor | int) -> Tensor:
            factor = rows * other
            return (factor @ factor.mH @ tangents + factor @ tangents.mH @ rows) * own

        images = in_columns(1, 1) if is_even is None else in_columns(is_even, ~is_even) + in_columns(~is_even, is_even)
        return 2 * self.as_form(images)

    def as_form(self, images: Tensor) -> Tensor:
        """The matrix (S, n, p, p) of the map that takes the rows of `basis` to `images`."""
        return as_real(self._as_point(images), 3).transpose(1, 2) @ self.real_basis.mT

    def curvature(self, spectrum: Callable[[Tensor], Tensor]) -> Tensor:
        """The parametrisation's curvature (S, n, p, p) in `basis`, with `spectrum` applied to its eigenvalues."""
        if self.basis.shape[1] <= _DIAGONALISED_UP_TO:
            return _with_spectrum(self._curvature_of(self.positivity_multiplier()), spectrum)
        return self.rough_curvature(spectrum)

    def rough_curvature(self, spectrum: Callable[[Tensor], Tensor]) -> Tensor:
        """The same, with `spectrum` applied to the far fewer eigenvalues of Z."""
        return self._curvature_of(_with_spectrum(self.positivity_multiplier(), spectrum))

    def _curvature_of(self, multiplier: Tensor) -> Tensor:
        return self.as_form(contract("svbrq,sbqc->svbrc", self._as_rows(self.basis), multiplier[:, 0]))

    def positivity_multiplier(self) -> Tensor:
        """Z of shape (S, 1, blocks, q, q), such that the parametrisation's curvature is about Δ ↦ ΔZ.

        At an optimum, Z is the Lagrange multiplier of F†F ≥ 0: what a new row would cost, per unit of weight.
        """
        multiplier = self.geometry.multiplier
        n_columns = self.point.shape[-1]
        rows_per_block_row = self.part.rows_shape[-1] // n_columns
        if n_columns == 1 or rows_per_block_row > 1:
            # A row of F holds several rows of the point, and the constraint acts on each: 1 ⊗ Λ.
            identity = torch.eye(rows_per_block_row, dtype=self.point.dtype, device=self.point.device)
            product = identity[:, None, :, None] * multiplier[..., None, :, None, :]
            multiplier = product.flatten(-4, -3).flatten(-2)
        return self.gram_gradient - multiplier


class KrausCoordinates:
    """The p coordinates of all free parts, where the loss has the `gradient` (S, ...)."""

    def __init__(
        self, free: KrausParametrisation, points: Sequence[Tensor], gradient: Transfer, group: Group = ALONE
    ) -> None:
        self.free = free
        self.spaces = [TangentSpace(*own) for own in zip(free.parts, points, free.restrict(gradient), strict=True)]
        if group.size > 1:
            # Rounding decides the basis of equal singular values, and all processes must sum their matrices in one.
            for space in self.spaces:
                space.basis = group.broadcast(space.basis)

    @property
    def jacobians(self) -> list[Tensor]:
        return [space.jacobian for space in self.spaces]

    @property
    def bases(self) -> list[Tensor]:
        return [space.real_basis for space in self.spaces]

    @property
    def pairing(self) -> Pairing:
        """The quickest one whose gradients `pulled` takes."""
        factors = self.free.factors([space.point[:, 0] for space in self.spaces])
        if factors.dim**4 <= _TABULATED_UP_TO or factors.ranks.kraus > factors.dim:
            return outer_products
        return partial(by_kraus_operators, factors.kraus)

    def pulled(self, gradients: Transfer) -> Tensor:
        """From gradients (S, ...) to rows (S, R, p)."""
        parts = zip(self.spaces, self.free.restrict(gradients), strict=True)
        return torch.cat([space.pulled(own.flatten(1, -1 - len(space.part.real_shape))) for space, own in parts], -1)

    def changes(self, coordinates: Tensor) -> Transfer:
        """The adjoint of `pulled`: the changes (S, V, ...) for coordinates (S, V, p)."""
        parts = zip(self.spaces, coordinates.split([basis.shape[1:3].numel() for basis in self.bases], -1), strict=True)
        return self.free.extend([space.pushed(own) for space, own in parts])

    def metric(self) -> Tensor:
        """(S, p, p): the squared change of the transfer matrices."""
        return block_diagonal([space.metric() for space in self.spaces])

    def prior_hessian(self, prior: Prior) -> Tensor:
        """The prior's Gauss-Newton matrix (S, p, p)."""
        if prior.metric is None:
            return 2 * prior.weight * self.metric()
        widths = [block.shape[1] * block.shape[3] for block in self.jacobians]
        parts = zip(block_diagonal(self.jacobians).split(widths, -1), self.free.parts, strict=True)
        directions = self.free.extend([change.unflatten(-1, part.real_shape) for change, part in parts])
        return self.pulled(directions.like(prior.pull(directions)))

    def curvature(self, spectrum: Callable[[Tensor], Tensor]) -> Tensor:
        """That of the parametrisation (S, p, p), with `spectrum` applied to its eigenvalues."""
        return block_diagonal([space.curvature(spectrum) for space in self.spaces])


def _with_spectrum(matrix: Tensor, spectrum: Callable[[Tensor], Tensor]) -> Tensor:
    values, axes = eigh(matrix)
    return axes * spectrum(values).unsqueeze(-2) @ axes.mH


def _unmixed_changes(rows: Tensor) -> Tensor:
    """An orthonormal basis (..., 2rq − r², r, q) of the changes of rows F (..., r, q) that are orthogonal to all iHF.

    With F = UΣV†, they are UMV† where the first r columns of M are Σ times a Hermitian matrix.
    """
    rank, width = rows.shape[-2:]
    left, lengths, right = torch.linalg.svd(rows.nan_to_num(0).to(torch.complex128))
    square = lengths.clamp_min(1e-100)[..., None, :, None] * _hermitian_units(rank, left)
    square = square / torch.linalg.vector_norm(square, dim=(-2, -1), keepdim=True)
    square = torch.nn.functional.pad(square, (0, width - rank))
    units = torch.eye(rank * width, dtype=left.dtype, device=left.device).view(rank, width, rank, width)[:, rank:]
    beyond = torch.cat([units, 1j * units]).flatten(0, 1).expand(*square.shape[:-3], -1, -1, -1)
    in_axes = torch.cat([square, beyond], -3).to(rows.dtype)
    return contract("sbri,sbkij,sbjq->sbkrq", left.to(rows.dtype), in_axes, right.to(rows.dtype))


def _hermitian_units(size: int, like: Tensor) -> Tensor:
    """An orthogonal basis (size², size, size) of the Hermitian matrices."""
    units = torch.eye(size**2, dtype=like.dtype, device=like.device).view(-1, size, size)
    above, below = units.triu(1), units.tril(-1)
    return units * identity_like(units) + above + above.mT + 1j * (below - below.mT)
