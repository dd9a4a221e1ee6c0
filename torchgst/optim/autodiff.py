"""Riemannian derivatives of any loss, from torch.func."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchgst.geometry import ComplexStiefel
from torchgst.optim.local_model import DenseSystem


def is_stiefel(parameter: Tensor) -> bool:
    """Real Stiefel matrices follow the same formulas as complex ones."""
    manifold = getattr(parameter, "manifold", None)
    if isinstance(manifold, ComplexStiefel | geoopt.Stiefel):
        return True
    if manifold is None or isinstance(manifold, geoopt.Euclidean):
        return False
    raise TypeError(f"SaddleFreeNewton supports Stiefel and Euclidean parameters, not {manifold}")


class Chart:
    """Real coordinates of the tangent space at `point`, orthonormal in the canonical metric."""

    def __init__(self, point: Tensor, stiefel: bool) -> None:
        self.point, self.stiefel = point, stiefel
        self.parts = 2 if point.is_complex() else 1
        self.size = self.parts * point.numel()
        if stiefel:
            columns = point.shape[-1]
            self.complement = torch.linalg.qr(point, mode="complete").Q[..., columns:]
            self.generators = _antihermitian_basis(point)
            self.size += point.shape[:-2].numel() * (len(self.generators) - self.parts * columns**2)

    def _numbers(self, coordinates: Tensor, *shape: int) -> Tensor:
        parts = coordinates.reshape(self.parts, *shape).to(self.point.dtype.to_real())
        return torch.complex(*parts) if self.parts == 2 else parts[0]

    def tangent(self, coordinates: Tensor) -> Tensor:
        point = self.point
        if not self.stiefel:
            return self._numbers(coordinates, *point.shape)
        batch, (rows, columns) = point.shape[:-2], point.shape[-2:]
        split = batch.numel() * len(self.generators)
        angles = coordinates[:split].reshape(*batch, len(self.generators)).to(point.dtype)
        normal = self._numbers(coordinates[split:], *batch, rows - columns, columns)
        return point @ torch.tensordot(angles, self.generators, 1) + self.complement @ normal

    def moved(self, coordinates: Tensor) -> Tensor:
        tangent = self.tangent(coordinates)
        return ComplexStiefel().expmap_taylor(self.point, tangent) if self.stiefel else self.point + tangent


def _antihermitian_basis(point: Tensor) -> Tensor:
    """Generators with tr A†A / 2 = 1."""
    size = point.shape[-1]
    units = torch.eye(size**2, dtype=point.dtype, device=point.device).view(size, size, size, size)
    above = units[tuple(torch.triu_indices(size, size, 1, device=point.device))]
    if not point.is_complex():
        return above - above.mT
    diagonal = units.diagonal(dim1=0, dim2=1).permute(2, 0, 1)
    return torch.cat([above - above.mT, 1j * (above + above.mT), 1j * math.sqrt(2) * diagonal])


class _Substitution(TorchFunctionMode):
    """Runs an ordinary closure as a pure function, by swapping its parameters for other tensors."""

    def __init__(self, parameters: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = {id(parameter): value for parameter, value in zip(parameters, values, strict=True)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            return None
        if getattr(func, "__self__", None) is not Tensor.grad:
            args, kwargs = tree_map_only(Tensor, lambda x: self.values.get(id(x), x), (args, kwargs))
        return func(*args, **(kwargs or {}))


class ClosureObjective:
    """Wraps `closure()` or `loss(*parameters)`, which must return a real scalar."""

    def __init__(self, closure: Callable[..., Tensor], parameters: Sequence[Tensor]) -> None:
        self.closure, self.parameters = closure, parameters
        arguments = inspect.signature(closure).parameters.values()
        self.functional = any(a.default is a.empty and a.kind is not a.VAR_KEYWORD for a in arguments)

    def loss(self, points: Sequence[Tensor]) -> Tensor:
        if self.functional:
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
        charts = [Chart(x.detach(), is_stiefel(p)) for x, p in zip(points, self.parameters, strict=True)]
        return AutodiffModel(self.loss, charts)


class AutodiffModel:
    """The loss pulled back to the tangent space, where the Riemannian Hessian is the ordinary one."""

    def __init__(self, loss: Callable[[Sequence[Tensor]], Tensor], charts: list[Chart]) -> None:
        self.charts, self.sizes = charts, [chart.size for chart in charts]
        self.dimension = sum(self.sizes)
        self.pulled_back = lambda flat: loss(
            [chart.moved(part) for chart, part in zip(charts, flat.split(self.sizes), strict=True)]
        )
        dtype = max((chart.point.dtype.to_real() for chart in charts), key=lambda dtype: dtype.itemsize)
        self.origin = torch.zeros(self.dimension, dtype=dtype, device=charts[0].point.device)
        gradient, value = torch.func.grad_and_value(self.pulled_back)(self.origin)
        self.gradient, self.value = gradient[None], value[None]

    def dense(self) -> DenseSystem:
        hessian = torch.func.jacrev(torch.func.grad(self.pulled_back), chunk_size=256)(self.origin)
        return DenseSystem(hessian[None], self.gradient, lambda coordinates: coordinates)

    @cached_property
    def _linearized_gradient(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(torch.func.grad(self.pulled_back), self.origin)[1]

    def hessian_product(self, vector: Tensor) -> Tensor:
        return self._linearized_gradient(vector[0])[0][None]

    def preconditioner(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda vector: vector

    def tangents(self, vectors: Tensor) -> list[Tensor]:
        parts = zip(self.charts, vectors[0].split(self.sizes, -1), strict=True)
        return [torch.stack([chart.tangent(row) for row in part]) for chart, part in parts]
