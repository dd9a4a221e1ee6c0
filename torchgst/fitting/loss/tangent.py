"""How the real form of one Stiefel factor changes along its tangent space.

A point X has shape (S, n, rows, d), and tangents have shape (S, V, n, rows, d). The same numbers,
viewed as rows F of shape (S, blocks, rank, q), enter the model only through F†F.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchgst.contraction.real_form import RealForm, factor_gradient
from torchgst.model.factors import STIEFEL


def as_real(tangent: Tensor, first: int) -> Tensor:
    """Flatten a complex tensor, from dimension `first` on, into real coordinates."""
    return torch.view_as_real(tangent.resolve_conj()).flatten(first)


def as_complex(vector: Tensor, shape: torch.Size) -> Tensor:
    return torch.view_as_complex(vector.contiguous().unflatten(-1, (*shape, 2)))


class TangentSpace:
    """The tangent space at `point`, with `gradient`, the loss's gradient with respect to the real form."""

    def __init__(self, point: Tensor, form: RealForm, rows_shape: torch.Size, gradient: Tensor) -> None:
        self.form, self.rows_shape = form, rows_shape
        self.point = point.detach().unsqueeze(1)
        self.rows = self._as_rows(self.point)
        unfolded = form.unfold(gradient.unsqueeze(1))
        self.gram_gradient = unfolded + unfolded.mH
        euclidean = self._as_point(self.rows @ self.gram_gradient)
        overlap = self.point.mH @ euclidean
        self.multiplier = (overlap + overlap.mH) / 2  # of the constraint X†X = 1
        self.normal_gradient = euclidean - self.point @ overlap
        self.gradient = euclidean - self.point @ self.multiplier

    def _as_rows(self, tangent: Tensor) -> Tensor:
        return tangent.reshape(*tangent.shape[:2], *self.rows_shape)

    def _as_point(self, rows: Tensor) -> Tensor:
        return rows.reshape(*rows.shape[:2], *self.point.shape[2:])

    def project(self, matrix: Tensor) -> Tensor:
        return STIEFEL.proju(self.point, matrix)

    def push(self, tangent: Tensor) -> Tensor:
        """The change (S, V, blocks, ...) of the real form."""
        half = self.rows.mH @ self._as_rows(tangent)
        return self.form.fold(half + half.mH)

    def pull(self, gradient: Tensor) -> Tensor:
        """The adjoint of `push`."""
        return self.project(self._as_point(factor_gradient(self.form, self.rows, gradient)))

    def hessian_product(self, tangent: Tensor, gradient_change: Tensor | None = None, *, exact: bool = True) -> Tensor:
        """The Riemannian Hessian times `tangent`, given the change of the real form's gradient along it.

        Without that change, this is the curvature of the parametrisation alone, which is block diagonal.
        """
        rows = self._as_rows(tangent) @ self.gram_gradient
        if gradient_change is not None:
            rows += factor_gradient(self.form, self.rows, gradient_change)
        image = self._as_point(rows) - tangent @ self.multiplier
        # Canonical and Euclidean geodesics differ by this term, which vanishes with the gradient.
        if exact and self.point.shape[-2] > self.point.shape[-1]:
            adjoint = tangent.mH / 2
            image += self.normal_gradient @ (adjoint @ self.point) + self.point @ (adjoint @ self.normal_gradient)
        return self.project(image)

    @cached_property
    def basis(self) -> Tensor:
        """An orthonormal basis (S, p, n, rows, d) for each of the n points.

        It leaves out the directions that only mix the rows F, because those change nothing.
        """
        point, (blocks, rank, _) = self.point, self.rows_shape
        normal = point @ _hermitian_units(point.shape[-1], point)[:, None]
        mixing = 1j * _hermitian_units(rank, point)[:, None] @ self.rows
        if blocks != point.shape[2]:  # one point holds all of a POVM's blocks, and each mixes separately
            separate = torch.eye(blocks, dtype=point.dtype, device=point.device)[:, :, None, None]
            mixing = (mixing.unsqueeze(2) * separate).flatten(1, 2)
        excluded = as_real(torch.cat([normal, self._as_point(mixing)], 1), 3).permute(0, 2, 3, 1)
        complement = torch.linalg.qr(excluded, mode="complete").Q[..., excluded.shape[-1] :]
        return as_complex(complement.permute(0, 3, 1, 2), point.shape[-2:])

    @cached_property
    def real_basis(self) -> Tensor:
        """`basis` as matrices (S, n, p, real numbers of a point)."""
        return as_real(self.basis, 3).transpose(1, 2).contiguous()

    @cached_property
    def jacobian(self) -> Tensor:
        """The real form's derivative (S, n, p, numbers of a point's real form) along `basis`."""
        change = self.push(self.basis)
        return change.reshape(*self.basis.shape[:3], -1).transpose(1, 2).contiguous()

    def curvature(self) -> Tensor:
        """The parametrisation's curvature (S, n, p, p) in `basis`."""
        return as_real(self.hessian_product(self.basis), 3).transpose(1, 2) @ self.real_basis.mT

    def slack(self) -> Tensor:
        """Z of shape (S, 1, blocks, q, q), such that the parametrisation's curvature is about Δ ↦ ΔZ."""
        copies = self.rows_shape[-1] // self.point.shape[-1]
        if self.point.shape[-1] == 1 or copies > 1:
            identity = torch.eye(copies, dtype=self.point.dtype, device=self.point.device)
            spread = identity[:, None, :, None] * self.multiplier[..., None, :, None, :]
            return self.gram_gradient - spread.flatten(-4, -3).flatten(-2)
        return self.gram_gradient - self.multiplier

    def preconditioner(self, samples: Tensor, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """Invert a diagonal model of |H| + damping, in the eigenvectors of FF† and of the slack.

        `samples` are random tangents whose covariance is the Gauss-Newton matrix.
        """
        _, mixing = torch.linalg.eigh(self.rows @ self.rows.mH)
        slack, axes = torch.linalg.eigh(self.slack().nan_to_num(0.0, 0.0, 0.0))
        power = (mixing.mH @ self._as_rows(samples) @ axes).abs().square().mean(1, keepdim=True) / 2
        power = (power + power.mean(-1, keepdim=True)) / 2
        inverse = 1 / (power + slack.abs().unsqueeze(-2) + damping.view(-1, 1, 1, 1, 1).to(power.dtype))
        unmixing, unaxes = mixing.mH.resolve_conj(), axes.mH.resolve_conj()

        def apply(tangent: Tensor) -> Tensor:
            scaled = unmixing @ self._as_rows(tangent) @ axes * inverse
            return self.project(self._as_point(mixing @ scaled @ unaxes))

        return apply


def _hermitian_units(size: int, like: Tensor) -> Tensor:
    units = torch.eye(size**2, dtype=like.dtype, device=like.device).view(-1, size, size)
    return (1 + 1j) * units + (1 - 1j) * units.mT
