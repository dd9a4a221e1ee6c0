"""The command line. Only `commands` imports torch, so help and usage errors are instant."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchgst.cli.arguments import build_parser
from torchgst.cli.startup import import_geoopt
from torchgst.errors import InputError, InputWarning
from torchgst.signals import interruptible


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the system failed, 2 bad input, 3 no solution found, 128 + n on signal n."""
    options = vars(build_parser().parse_args(arguments))
    name = options.pop("command")

    def with_advice(cause: str, advice: str) -> str:
        return f"{cause}; {advice}" if name == "fit" else cause

    try:
        with interruptible(), _plain_warnings(), _quiet_writer_thread():
            from torchgst.cli import commands

            import_geoopt()
            return getattr(commands, name)(**options) or 0
    except InputError as error:
        return _fail(error, 2)
    except KeyboardInterrupt as error:
        return _fail(with_advice("interrupted", "continue with --resume"), getattr(error, "exit_status", 130))
    except MemoryError:
        return _fail(with_advice("out of memory", "lower --memory, and continue with --resume"), 1)
    except OSError as error:
        if not error.errno:
            return _fail(error, 1)
        cause = f"cannot write {error.filename or 'output'}: {error.strerror}"
        return _fail(with_advice(cause, "the last checkpoint is intact, continue with --resume"), 1)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each `InputWarning` once, without a file name and line of our own source."""
    show_others = warnings.showwarning
    shown = set()

    def show(message: Any, category: Any, *rest: Any, **keywords: Any) -> None:
        if category is not InputWarning:
            show_others(message, category, *rest, **keywords)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"torchgst: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", InputWarning)
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # from geoopt
        yield


@contextmanager
def _quiet_writer_thread() -> Iterator[None]:
    """TensorBoard's thread hands a failed write to the main one, which reports it. It need not print it too."""
    previous_hook = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if not issubclass(failure.exc_type, OSError):
            previous_hook(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = previous_hook


def _fail(message: object, status: int) -> int:
    print(f"torchgst: error: {message}", file=sys.stderr)
    return status
