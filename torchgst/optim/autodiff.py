"""Riemannian derivatives of any closure, from torch.func.

The loss is pulled back to the tangent space, f̂(v) = f(exp_x(v)). The ordinary gradient and Hessian of f̂ at
v = 0 are the Riemannian ones of f, so `torch.func` needs to know nothing about manifolds.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchgst.caching import cached_property
from torchgst.geometry.batched import qr
from torchgst.optim.local_model import DenseSystem
from torchgst.optim.manifolds import STIEFEL, is_stiefel

# Rows of the Hessian per backward pass. It bounds the memory, and more rows are no faster.
_ROWS_AT_ONCE = 256


class FlatChart:
    """Real coordinates (size,) around a Euclidean parameter."""

    def __init__(self, point: Tensor) -> None:
        self.point = point
        self.reals_per_number = 2 if point.is_complex() else 1
        self.size = self.reals_per_number * point.numel()

    def _numbers(self, coordinates: Tensor, *shape: int) -> Tensor:
        parts = coordinates.reshape(self.reals_per_number, *shape).to(self.point.dtype.to_real())
        return torch.complex(*parts) if self.point.is_complex() else parts[0]

    def tangent(self, coordinates: Tensor) -> Tensor:
        return self._numbers(coordinates, *self.point.shape)

    def moved(self, coordinates: Tensor) -> Tensor:
        return self.point + self.tangent(coordinates)


class StiefelChart(FlatChart):
    """Coordinates of the tangents Δ = XA + X⊥B at X (..., D, d), orthonormal in the canonical metric.

    A is anti-Hermitian, X⊥ completes X to a unitary, and B is free.
    """

    def __init__(self, point: Tensor) -> None:
        super().__init__(point)
        n_columns = point.shape[-1]
        self.batch = point.shape[:-2]
        self.complement = qr(point, complete=True)[0][..., n_columns:]
        self.generators = _antihermitian_basis(point)
        self.n_angles = self.batch.numel() * len(self.generators)
        self.size = self.n_angles + self.reals_per_number * self.batch.numel() * self.complement.shape[-1] * n_columns

    def tangent(self, coordinates: Tensor) -> Tensor:
        angles = coordinates[: self.n_angles].reshape(*self.batch, len(self.generators)).to(self.point.dtype)
        rotation = torch.tensordot(angles, self.generators, 1)
        free_shape = (*self.batch, self.complement.shape[-1], self.point.shape[-1])
        return self.point @ rotation + self.complement @ self._numbers(coordinates[self.n_angles :], *free_shape)

    def moved(self, coordinates: Tensor) -> Tensor:
        return STIEFEL.expmap_taylor(self.point, self.tangent(coordinates))


def _antihermitian_basis(point: Tensor) -> Tensor:
    """Generators (count, d, d) with tr A†A / 2 = 1; real ones if the point is real."""
    size = point.shape[-1]
    units = torch.eye(size**2, dtype=point.dtype, device=point.device).view(size, size, size, size)
    above_diagonal = units[tuple(torch.triu_indices(size, size, 1, device=point.device))]
    antisymmetric = above_diagonal - above_diagonal.mT
    if not point.is_complex():
        return antisymmetric
    symmetric = above_diagonal + above_diagonal.mT
    diagonal = math.sqrt(2) * units.diagonal(dim1=0, dim2=1).permute(2, 0, 1)
    return torch.cat([antisymmetric, 1j * symmetric, 1j * diagonal])


class _Substitution(TorchFunctionMode):
    """Runs an ordinary closure as a pure function, by swapping its parameters for other tensors."""

    def __init__(self, parameters: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = {id(parameter): value for parameter, value in zip(parameters, values, strict=True)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            return None
        # zero_grad() must still reach the real parameters.
        touches_grad = getattr(func, "__self__", None) is Tensor.grad
        if not touches_grad:
            args, kwargs = tree_map_only(Tensor, lambda tensor: self.values.get(id(tensor), tensor), (args, kwargs))
        return func(*args, **(kwargs or {}))


class ClosureObjective:
    """The `Objective` of `closure()` or `loss(*parameters)`, which must return a real scalar."""

    def __init__(self, closure: Callable[..., Tensor], parameters: Sequence[Tensor]) -> None:
        self.closure = closure
        self.parameters = parameters
        self.takes_parameters = any(
            argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD
            for argument in inspect.signature(closure).parameters.values()
        )

    def loss(self, points: Sequence[Tensor]) -> Tensor:
        if self.takes_parameters:
            value = self.closure(*points)
        else:
            with _Substitution(self.parameters, points):
                value = self.closure()
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            raise ValueError(f"the closure must return a real scalar tensor, got {value!r}")
        return value.reshape(())

    def values(self, candidates: Sequence[Tensor]) -> Tensor:
        return torch.stack([self.loss(points) for points in zip(*candidates, strict=True)])[:, None]

    def expand(self, points: Sequence[Tensor]) -> AutodiffModel:
        charts = [(StiefelChart if is_stiefel(point) else FlatChart)(point.detach()) for point in points]
        return AutodiffModel(self.loss, charts)


class AutodiffModel:
    """The `LocalModel` of one problem (S = 1), in the coordinates of one chart per parameter."""

    def __init__(self, loss: Callable[[Sequence[Tensor]], Tensor], charts: list[FlatChart]) -> None:
        self.loss = loss
        self.charts = charts
        self.sizes = [chart.size for chart in charts]
        self.dimension = sum(self.sizes)
        widest_dtype = max((chart.point.dtype.to_real() for chart in charts), key=lambda dtype: dtype.itemsize)
        self.origin = torch.zeros(self.dimension, dtype=widest_dtype, device=charts[0].point.device)
        gradient, value = torch.func.grad_and_value(self._pulled_back)(self.origin)
        self.gradient = gradient[None]
        self.value = value[None]

    def _pulled_back(self, coordinates: Tensor) -> Tensor:
        parts = zip(self.charts, coordinates.split(self.sizes), strict=True)
        return self.loss([chart.moved(part) for chart, part in parts])

    def dense(self) -> DenseSystem:
        hessian = torch.func.jacrev(torch.func.grad(self._pulled_back), chunk_size=_ROWS_AT_ONCE)(self.origin)
        return DenseSystem(hessian[None], self.gradient, lambda coordinates: coordinates)

    @cached_property
    def _linearised_gradient(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(torch.func.grad(self._pulled_back), self.origin)[1]

    def hessian_product(self, vector: Tensor) -> Tensor:
        (image,) = self._linearised_gradient(vector[0])
        return image[None]

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda vector: vector

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(self.charts, vectors[0].split(self.sizes, -1), strict=True)
        return [torch.stack([chart.tangent(row) for row in part]) for chart, part in parts]
