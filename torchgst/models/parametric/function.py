"""A user's module as a pure function, from a vector θ of P real numbers to transfer matrices in the Pauli basis.

It runs in double precision on the fit's device, whatever the module's own tensors are. A parameter on a geoopt
manifold has the coordinates of the space around it, and is retracted from the module's own value.
"""

from __future__ import annotations

import os
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchgst import errors
from torchgst.errors import InputError
from torchgst.fitting.tree.expansion import as_real, from_real, recording
from torchgst.geometry.batched import eye
from torchgst.models.parametric.module import copy_of
from torchgst.models.parametric.outputs import Outputs
from torchgst.models.parametric.slots import Slot
from torchgst.quantum.factors import Transfer

# Copies of the module that are differentiated at once.
_DIRECTIONS_AT_ONCE = 256
# A vector of up to so many numbers may mix its units.
_FEW = 12
_LIBRARIES = (os.path.dirname(errors.__file__) + os.sep, *(sysconfig.get_path(name) for name in ("stdlib", "purelib")))
# In natural scales. Rounding then costs 1e-9 of a first derivative, and a lifetime of a million gates 1e-2.
_STEP = 1e-7
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_TO_DOUBLE = {Tensor.float: Tensor.double, Tensor.cfloat: Tensor.cdouble}  # type: ignore[attr-defined]


class _InDouble(TorchFunctionMode):
    """Moves every tensor that an operation takes or makes to double precision, and to one device."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.has_moved = False

    def moved(self, value: Any) -> Any:
        if isinstance(value, Tensor) and (value.dtype in _DOUBLE or value.device != self.device):
            self.has_moved = True
            return value.to(self.device, _DOUBLE.get(value.dtype, value.dtype))
        if type(value) in (list, tuple):
            return type(value)(map(self.moved, value))
        if isinstance(value, torch.dtype) and value in _DOUBLE:
            self.has_moved = True
            return _DOUBLE[value]
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.has_moved |= func in _TO_DOUBLE
        keywords = {name: self.moved(value) for name, value in (kwargs or {}).items()}
        return self.moved(_TO_DOUBLE.get(func, func)(*self.moved(args), **keywords))


class Entry(NamedTuple):
    """One parameter of the module."""

    name: str
    start: Tensor
    manifold: Any
    is_free: bool

    @property
    def size(self) -> int:
        """Its real numbers."""
        return self.start.numel() * (2 if self.start.is_complex() else 1)

    def dimension(self) -> int:
        """Of its manifold."""
        if self.manifold is None:
            return self.size
        units = from_real(eye(self.size, self.start.real), self.start[None])
        return round(float(as_real(self.along_manifold(units), 1).trace()))

    def along_manifold(self, change: Tensor) -> Tensor:
        return change if self.manifold is None else self.manifold.proju(self.start, change)

    def at(self, numbers: Tensor) -> Tensor:
        value = from_real(numbers, self.start[None])
        if self.manifold is None:
            return value
        return self.manifold.retr(self.start, self.along_manifold(value - self.start))


class Differences(NamedTuple):
    """Central differences along each of P numbers, for S points. At a bound they are one-sided."""

    numbers: Tensor  # φ (S, T)
    slopes: Tensor  # φ′ (S, P, T)
    bends: Tensor  # φ″ (S, P, T)
    can_rise: Tensor  # (S, P), without making φ NaN
    can_fall: Tensor

    def growth_rates(self) -> Tensor:
        """κ = φ′·φ″/‖φ′‖² (S, P): the relative growth of each number's effect, per unit of it."""
        return ((self.slopes * self.bends).sum(-1) / self.slopes.square().sum(-1)).nan_to_num(0, 0, 0)


class UserFunction:
    """`usual` has the state and the effects that hold unless the module returns its own."""

    def __init__(self, module: nn.Module, slots: Sequence[Slot], outcomes: Sequence[str], usual: Transfer) -> None:
        self.slots, self.outcomes, self.usual = slots, outcomes, usual
        self.original = module
        self.module = copy_of(module).to(usual.state.device)
        self.mode = _InDouble(usual.state.device)
        self.entries = [
            Entry(name, self.mode.moved(own.detach().clone()), getattr(own, "manifold", None), own.requires_grad)
            for name, own in self.module.named_parameters()
        ]
        self.free = [entry for entry in self.entries if entry.is_free]
        self.start = self.joined([entry.start for entry in self.free])
        # The mode doubles the time of a call, so it is used only if the first call needs it.
        self.needs_mode = True
        with users_errors():
            self.at_start = self._one(self.start)
        self.needs_mode = self.mode.has_moved
        self.can_vmap = self._vmap_works()

    def joined(self, parameters: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.usual.state[:0], *(as_real(self.mode.moved(each), 0) for each in parameters)])

    def parameters_at(self, values: Tensor) -> dict[str, Tensor]:
        """The free ones, from θ (P,)."""
        parts = values.split([entry.size for entry in self.free]) if self.free else ()
        return {entry.name: entry.at(part) for entry, part in zip(self.free, parts, strict=True)}

    def module_at(self, values: Tensor) -> nn.Module:
        """A copy of the user's module, in its own precision and on its own device."""
        module = copy_of(self.original)
        for name, value in self.parameters_at(values).items():
            module.get_parameter(name).data.copy_(value)
        return module

    def outputs(self, parameters: dict[str, Tensor]) -> Outputs:
        with self.mode if self.needs_mode else nullcontext():
            return Outputs.of(torch.func.functional_call(self.module, parameters, ()))

    @staticmethod
    def outputs_of(module: nn.Module) -> Outputs:
        """At its own values, on the host."""
        with _InDouble(torch.device("cpu")):
            return Outputs.of(module())

    def loose_ends(self) -> tuple[list[str], list[str]]:
        """The gates that depend on no parameter, frozen or not, and the parameters on which nothing depends."""
        with recording():
            leaves = {entry.name: entry.start.clone().requires_grad_() for entry in self.entries}
            outputs = self.outputs(leaves)
            gates = zip(self.slots, outputs.chosen(self.slots), strict=True)
            constant = [str(slot) for slot, gate in gates if not gate.requires_grad]
            total = outputs.transfer(self.slots, self.outcomes, self.usual).flat().sum()
            if not total.requires_grad or not leaves:
                return constant, list(leaves)
            gradients = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
        return constant, [name for name, gradient in zip(leaves, gradients, strict=True) if gradient is None]

    def _one(self, values: Tensor) -> Tensor:
        return self.outputs(self.parameters_at(values)).transfer(self.slots, self.outcomes, self.usual).flat()

    def _vmap_works(self) -> bool:
        """It does not if the module fills a matrix entry by entry, or branches on a parameter."""
        try:
            torch.func.vmap(self._one)(self.start[None])
        except RuntimeError:
            return False
        return True

    def each(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """`function` of θ (P,), for rows (..., P)."""
        flat = rows.reshape(rows.shape[:-1].numel(), -1 if rows.numel() else 0)
        if self.can_vmap and len(flat) > 1:
            results = torch.func.vmap(function)(flat)
        else:
            results = torch.stack(list(map(function, flat)))
        return results.reshape(*rows.shape[:-1], results.shape[-1])

    def __call__(self, values: Tensor) -> Tensor:
        """From θ (..., P) to the numbers (..., T) of `Transfer.flat`."""
        return self.each(self._one, values)

    def like(self, flat: Tensor) -> Transfer:
        size = self.usual.state.shape[-1]
        return self.usual._replace(gates=flat.new_empty(len(self.slots), size, size)).like(flat)

    def derivatives(self, values: Tensor, directions: Tensor, slope: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """At θ (S, P) along directions (V, P): the changes (S, V, T), and the Hessian of ⟨slope, ·⟩ times each.

        That has the shape (S, V, P), and is zero without a `slope` (S, T).
        """
        changes, products = [], []
        for batch in directions.split(max(1, _DIRECTIONS_AT_ONCE // len(values))):
            with recording():
                tangents = batch.expand(len(values), -1, -1).clone(memory_format=torch.contiguous_format)
                leaves = values[:, None].expand_as(tangents).clone(memory_format=torch.contiguous_format)
                change = torch.func.jvp(self, (leaves.requires_grad_(slope is not None),), (tangents,))[1]
                product = torch.zeros_like(tangents)
                if slope is not None and change.requires_grad:
                    pairing = (change * slope[:, None].clone()).sum()
                    (product,) = torch.autograd.grad(pairing, leaves, materialize_grads=True)
            changes.append(change.detach())
            products.append(product)
        return torch.cat(changes, 1), torch.cat(products, 1)

    def differences(self, values: Tensor, scales: Tensor) -> Differences:
        """At θ (S, P), along each of θ/`scales`. This one batched call takes a tenth of the time of `derivatives`."""
        steps = (_STEP * scales).diag()
        offsets = torch.cat([steps.new_zeros(1, len(steps)), steps, -steps])
        centre, ahead, behind = self(values[:, None] + offsets).split([1, len(steps), len(steps)], 1)
        can_rise, can_fall = ahead.isfinite().all(-1), behind.isfinite().all(-1)
        ahead = torch.where(can_rise[..., None], ahead, 2 * centre - behind)
        behind = torch.where(can_fall[..., None], behind, 2 * centre - ahead)
        slopes, bends = (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * centre) / _STEP**2
        return Differences(centre[:, 0], slopes, bends, can_rise, can_fall)

    def jacobian(self, values: Tensor) -> Tensor:
        """(P, T) at θ (P,)."""
        if not len(values):
            return self.at_start[None][:0]
        return self.derivatives(values[None], eye(len(values), values))[0][0]

    def scales(self, jacobian: Tensor) -> Tensor:
        """(P,): the change of each number that moves the transfer matrices by 1. In these, units do not matter."""
        norms = jacobian.norm(dim=1).split([entry.size for entry in self.free]) if self.free else ()
        found = [jacobian.new_zeros(0)]
        for entry, own in zip(self.free, norms, strict=True):
            # The entries of a matrix, such as a layer's weights, share their unit, and some may have next to no effect.
            if entry.start.ndim > 1 or entry.manifold is not None or len(own) > _FEW:
                own = own.square().mean().sqrt().expand_as(own)
            found.append(torch.where(own > 0, 1 / own, 1.0))
        return torch.cat(found)


@contextmanager
def users_errors() -> Iterator[None]:
    """Report a failure in the user's code as bad input, with its file and line."""
    try:
        yield
    except Exception as error:
        own = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame.filename)]
        place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(place + cause) from error


def _is_library(filename: str) -> bool:
    return filename.startswith((*_LIBRARIES, "<frozen"))
