"""The command as a process of its own, which may trade global settings for a quick start."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from torchgst.cli import main
from torchgst.signals import ignore_signals, interruptible


def run(arguments: Sequence[str] | None = None) -> NoReturn:
    # On import, geoopt compiles TorchScript for manifolds that we do not use.
    os.environ.setdefault("PYTORCH_JIT", "0")
    # Imports make a million lasting objects, which the collector would scan again and again, and at exit.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a legacy code page must not lose the table over one σ
        sys.stdout.reconfigure(errors="backslashreplace")
    # Launchers repeat a signal. That must cut short neither the last message nor torch's exit handlers.
    with interruptible() as interruptions:
        status = main(arguments)
        if interruptions:
            ignore_signals()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
