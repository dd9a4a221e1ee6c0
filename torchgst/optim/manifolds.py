"""From Euclidean to Riemannian derivatives, at one point of a Stiefel or a flat manifold.

For a loss with Euclidean gradient G and Hessian H at a Stiefel point X, the derivatives along the geodesics of
the canonical metric (paper, Eq. 27 and the appendix on the Newton equation) are

    gradient    = G − XΛ,                              Λ = (X†G + G†X)/2
    Hessian[Δ]  = P(H[Δ] − ΔΛ + (NΔ†X + XΔ†N)/2),      N = G − XX†G

where P projects on the tangent space. Λ is the Lagrange multiplier of the constraint X†X = 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import geoopt
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.geometry import ComplexStiefel

STIEFEL = ComplexStiefel()


def is_stiefel(parameter: Tensor) -> bool:
    """Whether a parameter is a Stiefel point and not a flat one. Real Stiefel matrices follow the same formulas."""
    manifold = getattr(parameter, "manifold", None)
    if isinstance(manifold, ComplexStiefel | geoopt.Stiefel):
        return True
    if manifold is None or isinstance(manifold, geoopt.Euclidean):
        return False
    raise TypeError(f"SaddleFreeNewton supports Stiefel and Euclidean parameters, not {manifold}")


def follow_geodesics(parameters: Sequence[Tensor], tangents: Sequence[Tensor]) -> list[Tensor]:
    """For each parameter, the ends (K, *parameter.shape) of the geodesics along its tangents of that shape."""
    starts = list(zip(parameters, tangents, strict=True))
    curved = [start for start in starts if is_stiefel(start[0])]
    ends = map(_without_rounding, STIEFEL.geodesic_ends(curved) if curved else ())
    return [next(ends) if is_stiefel(parameter) else parameter + tangent for parameter, tangent in starts]


def _without_rounding(isometry: Tensor) -> Tensor:
    """One Newton-Schulz step squares the distance from the manifold, which would otherwise add up over the steps."""
    return isometry.lerp(isometry @ (isometry.mH @ isometry), -0.5)


class Geometry(Protocol):
    """One parameter's manifold near its point. Every tensor broadcasts against that point."""

    gradient: Tensor

    def project(self, matrix: Tensor) -> Tensor:
        """The tangent part of `matrix`."""

    def hessian_product(self, tangent: Tensor, euclidean_product: Tensor) -> Tensor:
        """The Riemannian Hessian times `tangent`, from the Euclidean Hessian times it."""


class FlatGeometry:
    """Euclidean parameters, for which nothing changes."""

    def __init__(self, euclidean_gradient: Tensor) -> None:
        self.gradient = euclidean_gradient

    def project(self, matrix: Tensor) -> Tensor:
        return matrix

    def hessian_product(self, tangent: Tensor, euclidean_product: Tensor) -> Tensor:
        return euclidean_product


class StiefelGeometry:
    """The formulas above, for points and gradients (..., D, d)."""

    def __init__(self, point: Tensor, euclidean_gradient: Tensor) -> None:
        self.point = point
        self._euclidean_gradient = euclidean_gradient
        self._overlap = point.mH @ euclidean_gradient
        self.multiplier = self._overlap.lerp(self._overlap.mH, 0.5)
        self.gradient = euclidean_gradient - point @ self.multiplier

    @cached_property
    def normal_gradient(self) -> Tensor:
        return self._euclidean_gradient - self.point @ self._overlap

    def project(self, matrix: Tensor) -> Tensor:
        return STIEFEL.proju(self.point, matrix)

    def hessian_product(self, tangent: Tensor, euclidean_product: Tensor) -> Tensor:
        half_adjoint = tangent.mH / 2
        bending = self.normal_gradient @ (half_adjoint @ self.point) + self.point @ (
            half_adjoint @ self.normal_gradient
        )
        return self.project(euclidean_product + bending - tangent @ self.multiplier)
