"""Einsum with opt_einsum paths that are planned once per equation and shapes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import opt_einsum
import torch
from torch import Tensor

Kernel = Callable[..., Tensor]


def contract(equation: str, *operands: Tensor) -> Tensor:
    """`torch.einsum(equation, *operands)` along the cached cheapest path."""
    if torch.compiler.is_compiling():
        return torch.einsum(equation, *operands)
    if len(operands) == 2:  # there is no order to choose, and planning for each new shape takes longer than the product
        return _kernel(_reversed_inputs(equation))(*operands[::-1])
    pending = list(operands)
    for positions, kernel in _planned(equation, *[operand.shape for operand in operands]):
        factors = [pending.pop(position) for position in positions]
        pending.append(kernel(*factors))
    return pending[0]


@lru_cache(maxsize=8192)
def _planned(equation: str, *shapes: torch.Size) -> list[tuple[tuple[int, ...], Kernel]]:
    """For each step, the places of its operands among those that are left, and what multiplies them."""
    _, info = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="optimal")
    return [(positions, _kernel(step)) for positions, _, step, *_ in info.contraction_list]


@cache
def _reversed_inputs(equation: str) -> str:
    """opt_einsum lists the later operand of a step first."""
    inputs, output = equation.split("->")
    return f"{','.join(inputs.split(',')[::-1])}->{output}"


@cache
def _kernel(equation: str) -> Kernel:
    """One pairwise step. A plain batched product skips einsum's reshaping, which costs more than it does."""
    inputs, output = equation.split("->")
    second, _, first = inputs.partition(",")
    if len(first) == len(second) == len(output) == 3:
        batch, row, column = tuple(output)
        if first[:2] == batch + row and second == batch + first[2] + column:
            return lambda right, left: torch.bmm(left, right)
        if first[:2] == batch + row and second == batch + column + first[2]:
            return lambda right, left: torch.bmm(left, right.mT)
    return lambda *operands: torch.einsum(equation, *operands)
