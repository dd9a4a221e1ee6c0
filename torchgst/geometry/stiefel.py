"""The complex Stiefel manifold St(D, d) = {K : K†K = 1} with the canonical metric."""

from __future__ import annotations

from typing import Any

import geoopt
import torch
from torch import Generator, Tensor

from torchgst.geometry.sampling import haar_isometry


def _identity(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


class ComplexStiefel(geoopt.Manifold):
    """Isometries of shape (..., D, d), with ⟨U, V⟩ = Re tr U†(1 − KK†/2)V at K.

    Leading dimensions are a batch of independent points.
    """

    name = "ComplexStiefel"
    ndim = 2
    reversible = False

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        v = u if v is None else v
        return (u.conj() * (v - x @ (x.mH @ v) / 2)).real.sum((-2, -1), keepdim=keepdim)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.inner(x, u, v, keepdim=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of `u` that is tangent at `x`."""
        overlap = x.mH @ u
        return torch.sub(u, x @ (overlap + overlap.mH), alpha=0.5)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (u.mH @ x)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest isometry."""
        left, _, right = torch.linalg.svd(x, full_matrices=False)
        return left @ right

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The QR retraction, by Cholesky: for tangent `u` the Gram matrix 1 + u†u is never singular."""
        moved = x + u
        factor, _ = torch.linalg.cholesky_ex(moved.mH @ moved, upper=True)
        return moved @ torch.linalg.solve_triangular(factor, _identity(x), upper=True)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The geodesic (K N) exp[[A, −N†N], [1, 0]] (1 0)ᵀ, with A = K†Δ and N = Δ − KA.

        This is the paper's geodesic after a similarity transformation that removes its QR
        decomposition, so it is smooth at Δ = 0 and for square K.
        """
        rotation = x.mH @ u
        normal = u - x @ rotation
        top = torch.cat([rotation, -(normal.mH @ normal)], -1)
        bottom = torch.cat([_identity(x).expand_as(rotation), torch.zeros_like(rotation)], -1)
        d = x.shape[-1]
        flow = torch.linalg.matrix_exp(torch.cat([top, bottom], -2))[..., :d]
        return x @ flow[..., :d, :] + normal @ flow[..., d:, :]

    def expmap_taylor(self, x: Tensor, u: Tensor) -> Tensor:
        """The geodesic to second order: a polynomial with the same gradient and Hessian."""
        rotation = x.mH @ u
        normal = u - x @ rotation
        return x + u + (u @ rotation - x @ (normal.mH @ normal)) / 2

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def random(
        self,
        *size: int,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str | None = None,
        generator: Generator | None = None,
    ) -> geoopt.ManifoldTensor:
        """Haar-random points."""
        point = haar_isometry(*size, generator=generator).to(dtype=dtype, device=device)
        return geoopt.ManifoldTensor(point, manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            return False, f"`{name}` needs a shape (..., D, d) with D >= d, got {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, **_: Any) -> tuple[bool, str | None]:
        if x.is_meta or torch.allclose(x.mH @ x, _identity(x), atol=atol):
            return True, None
        return False, f"K†K differs from the identity by more than {atol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, **_: Any
    ) -> tuple[bool, str | None]:
        overlap = x.mH @ u
        if torch.allclose(overlap, -overlap.mH, atol=atol):
            return True, None
        return False, f"K†Δ is not anti-Hermitian to {atol}"
