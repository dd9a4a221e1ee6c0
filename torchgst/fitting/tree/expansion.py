"""The exact Riemannian Hessian of any parametrisation, from torch.func.

A parametrisation is a map φ from Stiefel and Euclidean points x to transfer matrices. For the loss f(φ(x)),

    H[v] = ∇ₓ ( ⟨∇f, Dφ(x)[v]⟩ + ⟨∇²f Dφ[v], φ(x)⟩ )

with the two left factors held fixed. The contraction supplies ∇f and ∇²f, `torch.func.jvp` supplies Dφ[v], and
one backward pass through that supplies ∇ₓ. Reverse-mode `torch.func` would do the same, but it imports
`torch._dynamo`, which takes longer than most fits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchgst.caching import cached_property
from torchgst.fitting.tree.transfer_loss import TransferLoss
from torchgst.optim import DenseSystem
from torchgst.optim.manifolds import FlatGeometry, Geometry, StiefelGeometry, is_stiefel
from torchgst.quantum.factors import Transfer

# From points with the leading dimensions (K, S) to the gate sets with the same leading dimensions.
Parametrisation = Callable[..., Transfer]


def as_real(tangent: Tensor, first: int) -> Tensor:
    """Flatten a real or complex tensor, from dimension `first` on, into real coordinates."""
    if tangent.is_complex():
        tangent = torch.view_as_real(tangent.resolve_conj())
    return tangent.reshape(*tangent.shape[:first], -1)


def from_real(vectors: Tensor, like: Tensor) -> Tensor:
    """Undo `as_real`: coordinates (S, V, P) as tangents (S, V, ...) at the points `like` (S, ...)."""
    shape = (*vectors.shape[:-1], *like.shape[1:])
    if like.is_complex():
        return torch.view_as_complex(vectors.reshape(*shape, 2).clone(memory_format=torch.contiguous_format))
    return vectors.reshape(shape)


class Expansion:
    """The `LocalModel` of S gate sets. Points have the shape (S, ...), and tangents (S, V, ...).

    Its vectors are the real and imaginary parts of the tangents' entries.
    """

    def __init__(
        self,
        loss: TransferLoss,
        parametrisation: Parametrisation,
        points: Sequence[Tensor],
        curvature_dtype: torch.dtype = torch.float64,
    ) -> None:
        self.parametrisation = parametrisation
        self.on_stiefel = [is_stiefel(point) for point in points]
        self.points = [point.detach() for point in points]
        self.sizes = [as_real(point, 1).shape[1] for point in self.points]
        self.dimension = sum(self.sizes)
        self.curvature_dtype = curvature_dtype
        self.agree = loss.group.agree

        self.in_transfer_space = loss.expanded(self.transfer(), curvature_dtype)
        self.value = self.in_transfer_space.value
        self._euclidean_gradients = self.euclidean_gradients()
        self.geometries = self._geometries(self.value.dtype)
        self.gradient = self.joined([geometry.gradient for geometry in self.geometries])[:, 0]

    def transfer(self) -> Transfer:
        """φ(x)."""
        return self.parametrisation(*(point[None] for point in self.points)).map(lambda part: part[0])

    def euclidean_gradients(self) -> Sequence[Tensor]:
        """Dφᵀ∇f, as one tensor (S, 1, ...) per point."""
        with recording():
            leaves = [point[None].clone().requires_grad_() for point in self.points]
            pairing = _pairing(self.parametrisation(*leaves), self.in_transfer_space.gradient)
            return [gradient.transpose(0, 1) for gradient in _gradients(pairing, leaves)]

    def _geometries(self, precision: torch.dtype) -> list[Geometry]:
        geometries: list[Geometry] = []
        for point, gradient, on_stiefel in zip(self.points, self._euclidean_gradients, self.on_stiefel, strict=True):
            point, gradient = _at(precision, point[:, None]), _at(precision, gradient)
            geometries.append(StiefelGeometry(point, gradient) if on_stiefel else FlatGeometry(gradient))
        return geometries

    @cached_property
    def _curvature_geometries(self) -> list[Geometry]:
        return self._geometries(self.curvature_dtype)

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Vectors (S, V, P) as one tensor (S, V, ...) per point."""
        parts = zip(vectors.split(self.sizes, -1), self.points, strict=True)
        return [from_real(part, point) for part, point in parts]

    @staticmethod
    def joined(tangents: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return torch.cat([as_real(tangent, 2) for tangent in tangents], 2)

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(self.geometries, self.split(vectors), strict=True)
        return [geometry.project(tangent).transpose(0, 1) for geometry, tangent in parts]

    def hessian_product(self, vector: Tensor) -> Tensor:
        return self.exact_products(vector[:, None])[:, 0]

    def exact_products(self, vectors: Tensor) -> Tensor:
        """The Riemannian Hessian times tangent vectors (S, V, P)."""
        tangents = self.split(vectors.to(self.curvature_dtype))
        parts = zip(self._curvature_geometries, tangents, self._euclidean_products(tangents), strict=True)
        return self.joined([geometry.hessian_product(tangent, product) for geometry, tangent, product in parts])

    def _euclidean_products(self, tangents: Sequence[Tensor]) -> list[Tensor]:
        """The module's equation, for tangents (S, V, ...)."""
        leaves, transfer, transfer_change = self._pushed_forward(tangents)
        gradient_change = self.in_transfer_space.gradient_change(
            transfer_change.map(lambda part: part.detach().transpose(0, 1)), gauss_newton=False
        )
        with recording():
            from_curvature = _pairing(transfer_change, self.in_transfer_space.gradient)
            from_loss = _pairing(transfer, gradient_change.map(lambda part: part.transpose(0, 1)))
            return [product.transpose(0, 1) for product in _gradients(from_curvature + from_loss, leaves)]

    def derivatives_of_map(self, tangents: Sequence[Tensor]) -> tuple[Transfer, list[Tensor]]:
        """Dφ[v] and the equation's first term, for tangents (S, V, ...). Neither needs a pass through the circuits."""
        leaves, _, transfer_change = self._pushed_forward(tangents)
        with recording():
            products = _gradients(_pairing(transfer_change, self.in_transfer_space.gradient), leaves)
        changes = transfer_change.map(lambda part: part.detach().transpose(0, 1))
        return changes, [product.transpose(0, 1) for product in products]

    def _pushed_forward(self, tangents: Sequence[Tensor]) -> tuple[list[Tensor], Transfer, Transfer]:
        """x, φ(x) and Dφ[v], recorded by autograd, with the leading dimensions (V, S)."""
        with recording():
            # Each direction gets a copy of the point, so one backward pass serves all of them.
            directions = [tangent.transpose(0, 1).contiguous().clone() for tangent in tangents]
            leaves = [
                point.to(direction.dtype).expand_as(direction).contiguous().clone().requires_grad_()
                for point, direction in zip(self.points, directions, strict=True)
            ]
            transfer, transfer_change = torch.func.jvp(self.parametrisation, tuple(leaves), tuple(directions))[:2]
        return leaves, transfer, transfer_change

    def exact_hessian(self, basis: Tensor) -> Tensor:
        """The Hessian (S, p, p) in a basis (S, p, P) of tangent vectors."""
        batches = basis.split(self.in_transfer_space.loss.directions_at_once, 1)
        images = torch.cat([self.exact_products(batch) for batch in batches], 1)
        hessian = images @ basis.mT.to(images.dtype)
        return (hessian + hessian.mT) / 2

    def dense(self) -> DenseSystem:
        """In the entries of the points. Directions that leave a manifold get no gradient and no curvature."""
        units = torch.eye(self.dimension, dtype=self.gradient.dtype, device=self.gradient.device)
        parts = zip(self.geometries, self.split(units.expand(len(self.value), -1, -1)), strict=True)
        projector = self.joined([geometry.project(unit) for geometry, unit in parts])
        return DenseSystem(self.exact_hessian(projector), self.gradient, lambda coordinates: coordinates)

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda vector: vector


@contextmanager
def recording() -> Iterator[None]:
    """Switch autograd on, inside an optimizer that has switched it off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _at(precision: torch.dtype, tensor: Tensor) -> Tensor:
    return tensor.to(precision.to_complex() if tensor.is_complex() else precision)


def _pairing(variable: Transfer, constant: Transfer) -> Tensor:
    """⟨constant, variable⟩. The copy lets autograd save a constant that was made in inference mode."""
    flat = variable.flat()
    return (flat * constant.flat().to(flat.dtype).clone()).sum()


def _gradients(scalar: Tensor, leaves: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch.autograd.grad(scalar, leaves, materialize_grads=True)
