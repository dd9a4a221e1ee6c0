"""Turn Ctrl-C and SIGTERM into an exception, so that a run can save before it exits.

Python raises it between any two instructions of the main thread. Numerical code bears that. Code that takes locks
does not: a queue that is left half way hangs at its next use. Such code runs in `uninterrupted`.
"""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], object]

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_interruptions: ContextVar[list[BaseException] | None] = ContextVar("interruptions", default=None)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.exit_status = 128 + number


def is_interrupted() -> bool:
    return bool(_interruptions.get())


def raise_if_interrupted() -> None:
    """Long work calls this now and then: signals reach only the main thread, and a finalizer swallows exceptions."""
    if interruptions := _interruptions.get():
        raise interruptions[0]


def ignore_signals() -> None:
    """For the rest of the process, beyond any block of this module."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def interruptible() -> Iterator[list[BaseException]]:
    """Within the block, the first signal raises `Interrupted`. Yields all interruptions, as they arrive."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        if not interruptions:  # launchers repeat signals, and the second must not cut the saving short
            interruptions.append(Interrupted(number))
            raise interruptions[0]

    with _recording() as interruptions, _quiet_finalizers(), _handled_by(dict.fromkeys(_SIGNALS, interrupt)):
        try:
            yield interruptions
        except OSError:
            raise  # the saving has failed, which matters more
        except Exception:
            raise_if_interrupted()  # a library that was cut short may fail in its own way
            raise


@contextmanager
def uninterrupted() -> Iterator[list[BaseException]]:
    """What a signal's handler raises waits for the end of the block. Yields all interruptions, as they arrive."""
    own_handlers = {int(number): handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
    postponed: list[BaseException] = []

    def postpone(number: int, frame: FrameType | None) -> None:
        try:
            own_handlers[number](number, frame)
        except BaseException as interruption:
            postponed.append(interruption)
            interruptions.append(interruption)

    with _recording() as interruptions, _handled_by(dict.fromkeys(own_handlers, postpone)):
        yield interruptions
    if postponed:
        raise postponed[0]


@contextmanager
def _recording() -> Iterator[list[BaseException]]:
    """Nested blocks share one list."""
    if (outer := _interruptions.get()) is not None:
        yield outer
        return
    interruptions: list[BaseException] = []
    token = _interruptions.set(interruptions)
    try:
        yield interruptions
    finally:
        _interruptions.reset(token)


@contextmanager
def _handled_by(handlers: Mapping[int, Handler]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items() if is_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, handler)


@contextmanager
def _quiet_finalizers() -> Iterator[None]:
    """An interruption that a finalizer swallows is raised again at the next step, so it needs no traceback."""
    previous_hook = sys.unraisablehook

    def hook(failure: Any) -> None:
        if not isinstance(failure.exc_value, Interrupted):
            previous_hook(failure)

    # Only the main thread gets signals, and other threads could restore the hooks in the wrong order.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous_hook
