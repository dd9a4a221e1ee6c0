"""The complex Stiefel manifold (paper, Eqs. 22 to 27):

    St(D, d) = {K : K†K = 1},   ⟨U, V⟩ = Re tr U†(1 − KK†/2)V   for tangents U, V at K.

Stacking a channel's Kraus operators gives such a K, and K†K = 1 says that the channel preserves the trace.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchgst.geometry.batched import identity_like
from torchgst.geometry.sampling import haar_isometry


class ComplexStiefel(geoopt.Manifold):
    """Isometries of shape (..., D, d), with the canonical metric.

    Leading dimensions are a batch of independent points. The method names are geoopt's: `x` is a point, and
    `u` and `v` are tangents of the same shape.
    """

    name = "ComplexStiefel"
    ndim = 2
    reversible = False

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        """⟨u, v⟩ of shape (...), by Eq. 24."""
        if v is None:
            v = u
        weighted = v - x @ (x.mH @ v) / 2
        return (u.conj() * weighted).real.sum((-2, -1), keepdim=keepdim)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """The second moment that geoopt's adaptive optimizers keep: one number for each point."""
        return self.inner(x, u, v, keepdim=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of `u` that is tangent at `x`, by Eqs. 25 and 26."""
        overlap = x.mH @ u
        return torch.sub(u, x @ (overlap + overlap.mH), alpha=0.5)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The gradient in the canonical metric, from the Euclidean gradient `u`."""
        return u - x @ (u.mH @ x)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest isometry, which is the polar factor."""
        left, _, right = torch.linalg.svd(x, full_matrices=False)
        return left @ right

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The QR retraction, by Cholesky: for tangent `u` the Gram matrix 1 + u†u is never singular."""
        moved = x + u
        triangle, _ = torch.linalg.cholesky_ex(moved.mH @ moved, upper=True)
        return moved @ torch.linalg.solve_triangular(triangle, identity_like(x), upper=True)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The geodesic (K N) exp[[A, −N†N], [1, 0]] (1 0)ᵀ, with A = K†Δ and N = Δ − KA.

        This is Eq. 27 after a similarity transformation that removes its QR decomposition, so it is smooth
        at Δ = 0 and for square K.
        """
        return self.geodesic_ends([(x, u)])[0]

    def geodesic_ends(self, starts: Sequence[tuple[Tensor, Tensor]]) -> list[Tensor]:
        """`expmap` of several points and tangents. They share one matrix exponential, which makes a GPU wait."""
        normals, generators = [], []
        size = 2 * max(x.shape[-1] for x, _ in starts)
        for x, u in starts:
            dim, rotation = x.shape[-1], x.mH @ u
            normals.append(normal := u - x @ rotation)
            top = torch.cat([rotation, -(normal.mH @ normal)], -1)
            first_rows = pad(top, (0, size - 2 * dim, 0, size - dim))
            first_rows[..., dim : 2 * dim, :dim].diagonal(dim1=-2, dim2=-1).fill_(1)
            generators.append(first_rows)

        flat = [generator.reshape(-1, size, size) for generator in generators]
        flows = torch.linalg.matrix_exp(torch.cat(flat)).split(list(map(len, flat)))
        ends = []
        for (x, _), normal, generator, flow in zip(starts, normals, generators, flows, strict=True):
            dim, flow = x.shape[-1], flow.view(generator.shape)
            flow = (flow if x.is_complex() else flow.real).to(normal.dtype)
            ends.append(x @ flow[..., :dim, :dim] + normal @ flow[..., dim : 2 * dim, :dim])
        return ends

    def expmap_taylor(self, x: Tensor, u: Tensor) -> Tensor:
        """The geodesic to second order: a polynomial along which a loss has the same gradient and Hessian."""
        rotation = x.mH @ u
        normal = u - x @ rotation
        acceleration = u @ rotation - x @ (normal.mH @ normal)
        return x + u + acceleration / 2

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry `v` from `x` to `y`, by projection."""
        return self.proju(y, v)

    def random(
        self,
        *size: int,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str | None = None,
        generator: Generator | None = None,
    ) -> geoopt.ManifoldTensor:
        """Haar-random points. As in geoopt, the shape is several numbers or one tuple."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "x")
        # geoopt passes None for "the default", and a real dtype can only mean a precision here.
        complex_dtype = (dtype or torch.complex128).to_complex()
        point = haar_isometry(*shape, generator=generator).to(dtype=complex_dtype, device=device)
        return geoopt.ManifoldTensor(point, manifold=self)

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            return False, f"`{name}` needs a shape (..., D, d) with D >= d, got {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, **_: Any) -> tuple[bool, str | None]:
        if x.is_meta or torch.allclose(x.mH @ x, identity_like(x), atol=atol):
            return True, None
        return False, f"K†K differs from the identity by more than {atol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, **_: Any
    ) -> tuple[bool, str | None]:
        overlap = x.mH @ u
        if torch.allclose(overlap, -overlap.mH, atol=atol):
            return True, None
        return False, f"K†Δ is not anti-Hermitian to {atol}"
