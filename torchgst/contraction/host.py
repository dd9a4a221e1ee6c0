"""Planning runs on the host, in NumPy. `torch.compile` must not trace it, nor `torch.func` transform it."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Plan = TypeVar("Plan")


def untraced(plan: Callable[Arguments, Plan]) -> Callable[Arguments, Plan]:
    """`torch.compiler.disable`, but without its import of torch._dynamo, which takes longer than a small fit."""

    @wraps(plan)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Plan:
        return (torch.compiler.disable(plan) if torch.compiler.is_compiling() else plan)(*arguments, **keywords)

    return run


def magnitudes(values: Tensor) -> list[float]:
    """|values| (n,) on the host, inside any `torch.func` transform. Under `vmap`, the largest of the batch."""
    found: list[float] = []
    _Magnitudes.apply(values.detach(), found.extend)
    return found


class _Magnitudes(torch.autograd.Function):
    """Only inside such a function is a transformed tensor a plain one, whose numbers can be read."""

    @staticmethod
    def forward(values: Tensor, report: Callable[[list[float]], None]) -> Tensor:
        report(values.abs().tolist())
        return values.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, dimensions: Any, values: Tensor, report: Any) -> tuple[Tensor, None]:
        return _Magnitudes.apply(values.abs().amax(dimensions[0]), report), None
