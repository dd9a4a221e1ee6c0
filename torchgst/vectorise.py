"""Let the tasks of `lockstep` share a call of any pure function of tensors, through `torch.func.vmap`.

The function is written for one data set. Tensors that differ between the tasks are stacked, and those that are equal
stay plain, so whatever follows from the target alone is computed once. The function must not read a stacked tensor on
the host, except through `everywhere` and `uniform`. Calls that differ in anything but the values of tensors are split
into groups that agree.
"""

from __future__ import annotations

import contextvars
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import is_dataclass
from functools import partial, wraps
from operator import attrgetter
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchgst.lockstep import batched, value_of

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_is_stacked = contextvars.ContextVar("is_stacked", default=False)


class Stackable:
    """Marks a class whose attributes may be stacked, as those of a dataclass or a tuple are."""


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def made(self) -> Any:
        return self.function(*self.arguments, **self.keywords)


class _Diverged(Exception):
    """Only calls with equal `keys` can be made together."""

    def __init__(self, keys: Sequence[Any]) -> None:
        self.keys = keys


def vectorised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Outside a list of data sets, this is `function` itself."""

    @wraps(function, updated=())
    def single(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return _together(_Call(function, arguments, keywords))

    return single


def everywhere(is_true: Tensor) -> bool:
    """`is_true.all()` over all data sets of the call: for a loop that may go on until the last one has ended."""
    return bool(_on_host(is_true.all(), Tensor.all))


def uniform(choice: Tensor) -> Tensor:
    """A tensor that the host may read. Data sets that differ in it start again, each group by itself."""
    return _on_host(choice, _common_row)


def _on_host(tensor: Tensor, reduce: Callable[[Tensor], Tensor]) -> Tensor:
    return _Reduced.apply(tensor, reduce) if _is_stacked.get() else tensor


def _common_row(rows: Tensor) -> Tensor:
    if not _are_equal(rows):
        raise _Diverged([value_of(row) for row in rows])
    return rows[0]


def _are_equal(rows: Tensor) -> bool:
    return torch.equal(rows, rows[:1].expand_as(rows))


class _Reduced(torch.autograd.Function):
    """Only inside such a function can the stacked dimension be seen."""

    @staticmethod
    def forward(tensor: Tensor, reduce: Any) -> Tensor:
        return tensor

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dimensions: Any, tensor: Tensor, reduce: Any) -> tuple[Tensor, None]:
        return reduce(tensor.movedim(dimensions[0], 0)), None


def _in_groups(calls: list[_Call]) -> list[Any]:
    if len(calls) == 1:
        return [calls[0].made()]
    try:
        return _stacked_call(calls)
    except _Diverged as diverged:
        groups = defaultdict(list)
        for index, key in enumerate(diverged.keys):
            groups[key].append(index)
    results: dict[int, Any] = {}
    for indices in groups.values():
        results.update(zip(indices, _in_groups([calls[index] for index in indices]), strict=True))
    return [results[index] for index in range(len(calls))]


_together = batched(attrgetter("function"))(_in_groups)


def _stacked_call(calls: list[_Call]) -> list[Any]:
    inputs: list[Tensor] = []
    build_call = _builder(calls, inputs)
    if not inputs:
        return [calls[0].made()] * len(calls)
    builders = []

    def tensors_of_result(*tensors: Tensor) -> list[Tensor]:
        outputs: list[Tensor] = []
        builders.append(_builder([build_call(iter(tensors)).made()], outputs))
        return outputs

    token = _is_stacked.set(True)
    try:
        with warnings.catch_warnings():
            # For a few operators, vmap falls back on a loop.
            warnings.filterwarnings("ignore", "There is a performance drop")
            outputs = torch.func.vmap(tensors_of_result, randomness="same")(*inputs)
    finally:
        _is_stacked.reset(token)
    # Each task gets memory of its own, also for what is equal in all of them.
    rows = [output.contiguous().unbind() for output in outputs]
    return [builders[0](own[index] for own in rows) for index in range(len(calls))]


def _builder(things: Sequence[Any], tensors: list[Tensor]) -> Callable[[Iterator[Tensor]], Any]:
    """Add the tensors in which `things` differ to `tensors`, stacked; of a single thing, all its tensors.

    The result builds such a thing again from an iterator over as many tensors.
    """
    first, is_single = things[0], len(things) == 1
    if not is_single:
        if all(thing is first for thing in things):
            return lambda _: first
        _require_equal([type(thing) for thing in things])
    if isinstance(first, Tensor):
        if not is_single:
            _require_equal([(thing.shape, thing.dtype, thing.device) for thing in things])
            if _are_equal(stacked := torch.stack(list(things))):
                return lambda _: first
        tensors.append(first if is_single else stacked)
        return next

    assemble = _assembler(first)
    if assemble is None:
        if not is_single:
            _require_equal([value_of(thing) for thing in things])
        return lambda _: first
    members = [_members(thing) for thing in things]
    _require_equal([len(own) for own in members])
    n_before = len(tensors)
    builders = [_builder(column, tensors) for column in zip(*members, strict=True)]
    if len(tensors) == n_before and not is_single:
        return lambda _: first
    return lambda supply: assemble([build(supply) for build in builders])


def _require_equal(keys: list[Any]) -> None:
    if keys.count(keys[0]) < len(keys):
        raise _Diverged(keys)


def _members(thing: Any) -> Sequence[Any]:
    if isinstance(thing, tuple | list):
        return thing
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, FunctionType):
        return [thing.__code__, thing.__defaults__, *(cell.cell_contents for cell in thing.__closure__ or ())]
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    named = thing if isinstance(thing, dict) else vars(thing)
    return [frozenset(enumerate(named)), *named.values()]


def _assembler(thing: Any) -> Callable[[list[Any]], Any] | None:
    """What undoes `_members`; None for a thing that is not taken apart."""
    kind = type(thing)
    if isinstance(thing, tuple | list):
        return getattr(kind, "_make", kind)
    if isinstance(thing, MethodType):
        return lambda members: MethodType(*members)
    if isinstance(thing, FunctionType):
        return partial(_closure, thing.__globals__)
    if isinstance(thing, partial):
        return lambda members: partial(members[0], *members[1], **members[2])
    if isinstance(thing, dict):
        return lambda members: dict(zip(thing, members[1:], strict=True))
    if isinstance(thing, Stackable) or (is_dataclass(thing) and not isinstance(thing, type)):
        return partial(_with_attributes, kind, list(vars(thing)))
    return None


def _closure(namespace: dict[str, Any], members: list[Any]) -> Callable[..., Any]:
    code, defaults, *variables = members
    return FunctionType(code, namespace, None, defaults, tuple(map(CellType, variables)))


def _with_attributes(kind: Any, names: list[str], members: list[Any]) -> Any:
    """Without the constructor, which would compute them anew."""
    thing = object.__new__(kind)
    vars(thing).update(zip(names, members[1:], strict=True))
    return thing
