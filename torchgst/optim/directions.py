"""The saddle-free direction −(|H| + λ)⁻¹g for several dampings λ, dense or in a Krylov subspace."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.optim.local_model import LocalModel

_CHECK_EVERY = 5


class Directions(NamedTuple):
    vectors: Tensor  # (S, K, P)
    curvature: Tensor  # (S, 2): the lowest and highest curvature that were seen


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    # A non-finite Hessian must end as a rejected step, not as an exception from LAPACK.
    return torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))


def dense_directions(model: LocalModel, dampings: Tensor) -> Directions:
    hessian, gradient, lift, convex = model.dense()
    if convex and len(hessian) > 1:  # |H| = H, and for a batch, factorising is much cheaper than diagonalising
        extremes = torch.stack(hessian.diagonal(dim1=1, dim2=2).aminmax(dim=1), -1)
        shifts = dampings.to(hessian.dtype) + 10 * torch.finfo(hessian.dtype).eps * extremes[:, 1:]
        shifted = hessian[:, None].repeat(1, dampings.shape[1], 1, 1)
        shifted.diagonal(dim1=2, dim2=3).add_(shifts[..., None])
        factor = torch.linalg.cholesky_ex(shifted).L
        half = torch.linalg.solve_triangular(factor, gradient[:, None, :, None].to(factor.dtype), upper=False)
        return Directions(lift(-torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]), extremes)
    curvatures, axes = _eigh(hessian)
    scaled = (gradient[:, None].to(axes.dtype) @ axes) / (curvatures.abs()[:, None] + dampings[..., None])
    extremes = torch.stack([curvatures[:, 0], curvatures[:, -1]], -1)
    return Directions(lift(-scaled.to(axes.dtype) @ axes.mT), extremes)


def krylov_directions(model: LocalModel, dampings: Tensor, max_size: int, tolerance: float) -> Directions:
    """Preconditioned Lanczos, until a few more vectors add less than `tolerance` of the predicted gain."""
    central = dampings[:, dampings.shape[1] // 2]
    precondition = model.preconditioner(central)
    max_size = min(max_size, model.dimension)
    residual = model.gradient
    vector = precondition(residual)
    residual = residual.to(vector.dtype)
    # The basis is orthonormal in the preconditioner's metric M, and duals = M basis.
    basis = vector.new_empty(len(vector), max_size, vector.shape[-1])
    duals, images = torch.empty_like(basis), torch.empty_like(basis)
    floor, gain = torch.zeros_like(vector[:, :1]), torch.zeros_like(dampings[:, 0])
    for size in range(1, max_size + 1):
        norm = torch.linalg.vecdot(vector, residual)[:, None]
        scale = torch.where(norm > floor, norm.rsqrt(), 0)  # zero once the subspace is exhausted
        vector = torch.mul(vector, scale, out=basis[:, size - 1])
        torch.mul(residual, scale, out=duals[:, size - 1])
        images[:, size - 1] = image = model.hessian_product(vector)
        if size == max_size or (size % _CHECK_EVERY == 0 and max_size > 2 * _CHECK_EVERY):
            system = _Subspace(basis[:, :size], images[:, :size], model.gradient)
            previous, gain = gain, -(system.solve(central[:, None]) @ system.gradient)[:, 0, 0]
            if size == max_size or bool(((gain - previous).abs() <= tolerance * gain).all()):
                break
        overlaps = torch.bmm(image[:, None], basis[:, :size].mT)
        floor = overlaps.square().sum(-1) * (100 * torch.finfo(image.dtype).eps) ** 2
        residual = torch.baddbmm(image[:, None], overlaps, duals[:, :size], alpha=-1)
        overlaps = torch.bmm(residual, basis[:, :size].mT)  # a second pass keeps the basis orthogonal
        residual = torch.baddbmm(residual, overlaps, duals[:, :size], alpha=-1)[:, 0]
        vector = precondition(residual)
    vectors = system.solve(dampings).to(basis.dtype) @ basis[:, :size]
    return Directions(vectors, system.extreme_curvatures())


class _Subspace:
    """The Newton system restricted to a basis (S, k, P), in float64."""

    def __init__(self, basis: Tensor, images: Tensor, gradient: Tensor) -> None:
        hessian = (basis @ images.mT).double()
        self.curvatures, self.axes = _eigh((hessian + hessian.mT) / 2)
        self.gradient = (basis @ gradient.to(basis.dtype)[..., None]).double()
        self.metric = (basis @ basis.mT).double()

    def solve(self, dampings: Tensor) -> Tensor:
        absolute = self.axes * self.curvatures.abs()[:, None] @ self.axes.mT
        absolute = absolute + torch.diag_embed(self.metric.diagonal(dim1=1, dim2=2) == 0)
        matrix = absolute[:, None] + dampings[..., None, None] * self.metric[:, None]
        return -torch.linalg.solve_ex(matrix, self.gradient[:, None]).result[..., 0]

    def extreme_curvatures(self) -> Tensor:
        quotients = self.curvatures / (self.axes * (self.metric @ self.axes)).sum(1)
        return torch.stack(quotients.nan_to_num(0.0, 0.0, 0.0).aminmax(dim=1), -1)
