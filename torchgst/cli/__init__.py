"""The command line. Only `commands` imports torch, so help and usage errors are instant."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from torchgst.cli.arguments import build_parser
from torchgst.errors import InputError, InputWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the system failed, 2 bad input, 3 no solution found, 128 + n on signal n."""
    options = vars(build_parser().parse_args(arguments))
    name, notes = options.pop("command"), set()
    show_others, thread_hook = warnings.showwarning, threading.excepthook

    def show(message: Any, category: Any, *rest: Any, **keywords: Any) -> None:
        if category is not InputWarning:
            show_others(message, category, *rest, **keywords)
        elif str(message) not in notes:
            notes.add(str(message))
            print(f"torchgst: warning: {message}", file=sys.stderr)

    # TensorBoard's thread hands a failed write to the main one, which reports it below.
    threading.excepthook = lambda info: None if issubclass(info.exc_type, OSError) else thread_hook(info)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("always", InputWarning)
            warnings.filterwarnings("ignore", ".*torch.jit.script")  # from geoopt
            from torchgst.cli import commands

            return getattr(commands, name)(**options) or 0
    except InputError as error:
        return _fail(error, 2)
    except KeyboardInterrupt as error:
        advice = "; continue with --resume" if name == "fit" else ""
        return _fail(f"interrupted{advice}", getattr(error, "exit_status", 130))
    except OSError as error:
        advice = "; the last checkpoint is intact, continue with --resume" if name == "fit" and error.errno else ""
        return _fail(
            f"cannot write {error.filename or 'output'}: {error.strerror}{advice}" if error.errno else error, 1
        )
    finally:
        threading.excepthook = thread_hook


def _fail(message: object, status: int) -> int:
    print(f"torchgst: error: {message}", file=sys.stderr)
    return status
