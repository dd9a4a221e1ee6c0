"""The saddle-free Newton direction (paper, Algorithm 1, which omits the sign):

    Δ = −(|H| + λ)⁻¹ g

|H| is the Hessian with its eigenvalues made positive. Each function solves this for S problems and K dampings λ
of shape (S, K). A Hessian that is not finite gives directions and curvatures that are NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.geometry.batched import eigh
from torchgst.optim.local_model import DenseSystem, LocalModel

# Testing the subspace needs a host synchronisation, and costs about as much as one Hessian product.
_TEST_EVERY = 5
# A new Lanczos vector this many rounding errors long is noise: the subspace is exhausted.
_ROUNDING_ERRORS = 100
# Coordinates. Below this, the eigenvalues cost too little to do without the curvatures that they give.
_FACTORISED_FROM = 120


class Directions(NamedTuple):
    vectors: Tensor  # (S, K, P)
    min_curvature: Tensor  # (S,), the extremes that were seen
    max_curvature: Tensor
    lowest_axis: Tensor  # (S, P), a unit vector along `min_curvature`; zero if H is known to be positive


def dense_directions(model: LocalModel, dampings: Tensor) -> Directions:
    """From the whole Hessian."""
    system = model.dense()
    # If |H| = H there is no need to diagonalise, and for a batch or a large matrix factorising is much cheaper.
    if system.convex and (len(system.hessian) > 1 or model.dimension > _FACTORISED_FROM):
        return _by_factorising(system, dampings)
    curvatures, axes = eigh(system.hessian)
    slopes = system.gradient[:, None].to(axes.dtype) @ axes
    steps = -slopes / (curvatures.abs()[:, None] + dampings[..., None])
    lowest_axis = system.lift(axes.mT[:, :1])[:, 0]
    return Directions(system.lift(steps.to(axes.dtype) @ axes.mT), curvatures[:, 0], curvatures[:, -1], lowest_axis)


def _by_factorising(system: DenseSystem, dampings: Tensor) -> Directions:
    hessian = system.hessian
    lowest, highest = hessian.diagonal(dim1=1, dim2=2).aminmax(dim=1)
    rounding = 10 * torch.finfo(hessian.dtype).eps * highest[:, None]
    damped = hessian[:, None].repeat(1, dampings.shape[1], 1, 1)
    damped.diagonal(dim1=2, dim2=3).add_((dampings.to(hessian.dtype) + rounding)[..., None])
    factor = torch.linalg.cholesky_ex(damped).L
    steps = -solve_factorised(factor, system.gradient[:, None, :, None].to(factor.dtype))
    vectors = system.lift(steps[..., 0])
    return Directions(vectors, lowest, highest, torch.zeros_like(vectors[:, 0]))


def solve_factorised(factor: Tensor, columns: Tensor) -> Tensor:
    """(LLᵀ)⁻¹ times `columns` (..., p, k), for the Cholesky factor L (..., p, p)."""
    halfway = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)


def krylov_directions(model: LocalModel, dampings: Tensor, max_size: int, tolerance: float) -> Directions:
    """In a preconditioned Lanczos subspace, grown until it adds less than `tolerance` of the predicted gain."""
    central_damping = dampings[:, dampings.shape[1] // 2]
    agree = getattr(model, "agree", bool)
    max_size = min(max_size, model.dimension)
    test_every = getattr(model, "test_every", _TEST_EVERY)
    is_worth_testing = max_size > 2 * test_every
    lanczos = _Lanczos(model, central_damping, max_size)
    gain = torch.zeros_like(central_damping)
    for size in range(1, max_size + 1):
        lanczos.grow()
        if is_worth_testing and size % test_every == 0 and size < max_size:
            previous_gain, gain = gain, lanczos.subspace().gain(central_damping)
            if agree(((gain - previous_gain).abs() <= tolerance * gain).all()):
                break
    return lanczos.subspace().directions(dampings)


class _Lanczos:
    """A basis (S, size, P) of the Krylov space of M⁻¹H on M⁻¹g, orthonormal in the preconditioner's metric M."""

    def __init__(self, model: LocalModel, damping: Tensor, max_size: int) -> None:
        self.model = model
        self.precondition = model.preconditioner(damping)
        self.size = 0
        self.first = self.precondition(model.gradient)
        n_models, length = self.first.shape
        self.basis = self.first.new_empty(n_models, max_size, length)
        self.duals = torch.empty_like(self.basis)  # M times the basis
        self.images = torch.empty_like(self.basis)  # H times the basis

    def grow(self) -> None:
        if self.size == 0:
            vector, dual = self.first, self.model.gradient.to(self.first.dtype)
            noise_level = torch.zeros_like(vector[:, :1])
        else:
            dual, noise_level = self._new_part_of_last_image()
            vector = self.precondition(dual)

        norm_squared = torch.bmm(vector[:, None], dual[..., None])[:, 0]
        scale = norm_squared.rsqrt().masked_fill_(norm_squared <= noise_level, 0)
        vector = torch.mul(vector, scale, out=self.basis[:, self.size])
        torch.mul(dual, scale, out=self.duals[:, self.size])
        self.images[:, self.size] = self.model.hessian_product(vector)
        self.size += 1

    def _new_part_of_last_image(self) -> tuple[Tensor, Tensor]:
        basis, duals = self.basis[:, : self.size], self.duals[:, : self.size]
        image = self.images[:, self.size - 1 : self.size]
        overlaps = torch.bmm(image, basis.mT)
        noise_level = torch.bmm(overlaps, overlaps.mT)[:, 0] * (_ROUNDING_ERRORS * torch.finfo(image.dtype).eps) ** 2
        remainder = torch.baddbmm(image, overlaps, duals, alpha=-1)
        # One pass of Gram-Schmidt loses orthogonality in single precision; two do not.
        overlaps = torch.bmm(remainder, basis.mT)
        remainder = torch.baddbmm(remainder, overlaps, duals, alpha=-1)
        return remainder[:, 0], noise_level

    def subspace(self) -> _Subspace:
        return _Subspace(self.basis[:, : self.size], self.images[:, : self.size], self.model.gradient)


class _Subspace:
    """The Newton system restricted to a basis (S, k, P), in float64."""

    def __init__(self, basis: Tensor, images: Tensor, gradient: Tensor) -> None:
        hessian = (basis @ images.mT).double()
        self.basis = basis
        self.curvatures, self.axes = eigh((hessian + hessian.mT) / 2)
        self.gradient = (basis @ gradient.to(basis.dtype)[..., None]).double()
        self.metric = (basis @ basis.mT).double()

    def _steps(self, dampings: Tensor) -> Tensor:
        """Coefficients (S, K, k) of the basis."""
        absolute_hessian = self.axes * self.curvatures.abs()[:, None] @ self.axes.mT
        # An exhausted subspace is padded with zero vectors, which would make the system singular.
        is_padding = self.metric.diagonal(dim1=1, dim2=2) == 0
        absolute_hessian = absolute_hessian + torch.diag_embed(is_padding)
        damped = absolute_hessian[:, None] + dampings[..., None, None] * self.metric[:, None]
        return -torch.linalg.solve_ex(damped, self.gradient[:, None]).result[..., 0]

    def gain(self, damping: Tensor) -> Tensor:
        """−gᵀΔ of shape (S,)."""
        return -(self._steps(damping[:, None]) @ self.gradient)[:, 0, 0]

    def directions(self, dampings: Tensor) -> Directions:
        vectors = self._steps(dampings).to(self.basis.dtype) @ self.basis
        lengths_squared = (self.axes * (self.metric @ self.axes)).sum(1)
        rayleigh_quotients = self.curvatures / torch.where(lengths_squared > 0, lengths_squared, torch.inf)
        lowest, index = rayleigh_quotients.min(1)
        unit_axes = self.axes * torch.where(lengths_squared > 0, lengths_squared.rsqrt(), 0)[:, None]
        lowest_axis = unit_axes.mT.take_along_dim(index[:, None, None], 1).to(self.basis.dtype) @ self.basis
        return Directions(vectors, lowest, rayleigh_quotients.amax(1), lowest_axis[:, 0])
