"""Run many fits or analyses so that they share their numerical work.

Small tensors take as long one at a time as a hundred together. Each task runs the ordinary code for one data set, in
a thread of its own, but only one thread runs at a time. A task that calls a `batched` function waits there until all
others wait too. The calls that match are then made as one. So a task takes the branches that it would take alone,
keeps its own checkpoints, and fails alone.
"""

from __future__ import annotations

import contextvars
import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

from torchgst import threads
from torchgst.heap import reusing_memory
from torchgst.signals import is_interrupted, raise_if_interrupted, uninterrupted

Request = TypeVar("Request")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# Requests from which a shared call is large enough for further threads, on one qubit.
_MANY_REQUESTS = 8

_PLAIN = {int, float, bool, str, type(None)}

_current: contextvars.ContextVar[_Task | None] = contextvars.ContextVar("task", default=None)


class _Call(NamedTuple):
    function: Callable[[list[Any]], list[Any]]
    key: Hashable
    request: Any
    has_gradients: bool  # torch's modes belong to a thread
    is_inference: bool


class _Task(Generic[Result]):
    def __init__(self, work: Callable[[], Result], has_paused: threading.Semaphore) -> None:
        self.work, self.has_paused = work, has_paused
        self.may_run = threading.Semaphore(0)
        self.call: _Call | None = None  # the one that it waits in
        self.result: Any = None  # of its call, and in the end of its work. An exception stands for a failure.
        self.has_ended = False
        threading.Thread(target=contextvars.copy_context().run, args=[self._run], daemon=True).start()

    def _run(self) -> None:
        self.may_run.acquire()
        _current.set(self)
        try:
            threads.adapt()  # the count is kept for each thread
            raise_if_interrupted()
            self.result = self.work()
        except BaseException as error:
            self.result = error
        self.has_ended = True
        self.has_paused.release()

    def pause(self) -> None:
        self.has_paused.release()
        self.may_run.acquire()
        raise_if_interrupted()

    def result_of(self, call: _Call) -> Any:
        self.call = call
        self.pause()
        return self.result


def _serve(tasks: list[_Task]) -> None:
    """Make their calls as one. The caller's thread does, since each that computes gets a team of threads of its own."""
    calls = [task.call for task in tasks if task.call]
    with (
        torch.inference_mode(calls[0].is_inference),
        torch.set_grad_enabled(calls[0].has_gradients),
        threads.widened() if len(calls) >= _MANY_REQUESTS else nullcontext(),
    ):
        results = _results(calls[0].function, [call.request for call in calls])
    for task, result in zip(tasks, results, strict=True):
        task.call, task.result = None, result


def _results(function: Callable[[list[Any]], list[Any]], requests: list[Any]) -> list[Any]:
    """If the batch fails, each request is tried alone."""
    try:
        return function(requests)
    except Exception as error:
        if len(requests) == 1:
            return [error]
    return [_results(function, [request])[0] for request in requests]


@contextmanager
def _older_objects_frozen() -> Iterator[None]:
    """The tasks keep many objects alive, and each time the collector would also scan the million that imports made."""
    if gc.get_freeze_count():  # the caller has done so, and would not want it undone
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def in_lockstep(works: Sequence[Callable[[], Result]]) -> list[Result | Exception]:
    """The result of each, or the exception that ended it."""
    if len(works) == 1:
        return _results(lambda own: [own[0]()], list(works))
    with _older_objects_frozen(), reusing_memory(), uninterrupted() as interruptions:
        return _in_turns(works, interruptions)


def _in_turns(works: Sequence[Callable[[], Result]], interruptions: list[BaseException]) -> list[Result | Exception]:
    """Anything among the `interruptions` ends all tasks."""
    has_paused = threading.Semaphore(0)
    tasks = [_Task(work, has_paused) for work in works]

    def run(task: _Task) -> None:
        task.may_run.release()
        has_paused.acquire()
        if isinstance(task.result, BaseException) and not isinstance(task.result, Exception):
            interruptions.append(task.result)

    while (unfinished := [task for task in tasks if not task.has_ended]) and not interruptions:
        if ready := [task for task in unfinished if task.call is None]:
            for task in ready:
                run(task)
            continue
        waiting = defaultdict(list)
        for task in unfinished:
            assert task.call is not None
            waiting[task.call.function, task.call.key].append(task)
        # The fewest go first. Those are mostly the ones that have taken a detour, and can then catch up.
        try:
            _serve(min(waiting.values(), key=len))
        except BaseException as interruption:  # any ordinary exception has gone to its task
            interruptions.append(interruption)

    for task in unfinished:
        run(task)  # each may save its work on the way out
    if interruptions:
        raise interruptions[0]
    return [task.result for task in tasks]


def batched(
    key: Callable[[Request], Hashable | None],
) -> Callable[[Callable[[list[Request]], list[Any]]], Callable[[Request], Any]]:
    """From a function of a list of requests, one of a single request. Requests with the same key, unless it is None,
    may be served together. An exception among the results is raised for its request."""

    def decorate(function: Callable[[list[Request]], list[Any]]) -> Callable[[Request], Any]:
        @wraps(function)
        def single(request: Request) -> Any:
            task = _current.get()
            # A task that is interrupted must save its work without waiting again.
            if task is None or is_interrupted() or (own := key(request)) is None:
                (result,) = function([request])
            else:
                result = task.result_of(
                    _Call(function, own, request, torch.is_grad_enabled(), torch.is_inference_mode_enabled())
                )
            if isinstance(result, Exception):
                raise result
            return result

        return single

    return decorate


def along_batch(*positions: int) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a function that treats the first dimension of the arguments at `positions`, and of its result, as a batch.

    Calls match if their other arguments have equal values. With no positions, they simply share one result.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        def key(request: tuple[tuple, dict]) -> Hashable:
            arguments, keywords = request
            own = (_layout(each) if place in positions else each for place, each in enumerate(arguments))
            return value_of([*own, keywords])

        @batched(key)
        def together(requests: list[tuple[tuple, dict]]) -> list[Any]:
            arguments, keywords = list(requests[0][0]), requests[0][1]
            if len(requests) == 1 or not positions:
                return [function(*arguments, **keywords)] * len(requests)
            for place in positions:
                arguments[place] = tree_map(lambda *parts: torch.cat(parts), *(own[place] for own, _ in requests))
            sizes = [len(tree_flatten(own[positions[0]])[0][0]) for own, _ in requests]
            tensors, structure = tree_flatten(function(*arguments, **keywords))
            return [
                tree_unflatten(parts, structure) for parts in zip(*(each.split(sizes) for each in tensors), strict=True)
            ]

        @wraps(function)
        def single(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            return together((arguments, keywords))

        return single

    return decorate


def _layout(batch: Any) -> tuple[Any, ...]:
    """Of a tensor or a tuple of them, without the first dimension."""
    return (*batch.shape[1:], batch.dtype) if isinstance(batch, Tensor) else tuple(map(_layout, batch))


def value_of(thing: Any) -> Hashable:
    """Equal for things with equal content. An object may give its own, as `batch_key`."""
    if type(thing) in _PLAIN:
        return thing
    if isinstance(thing, Tensor):
        return thing.shape, thing.dtype, thing.device, thing.detach().resolve_conj().cpu().numpy().tobytes()
    if isinstance(thing, torch.Generator):
        return value_of(thing.get_state())
    if hasattr(thing, "batch_key"):
        return thing.batch_key
    if isinstance(thing, list | tuple):
        return tuple(map(value_of, thing))
    if isinstance(thing, dict):
        return value_of(list(thing.items()))
    if is_dataclass(thing) and not isinstance(thing, type):
        return type(thing), value_of(vars(thing))
    return thing
