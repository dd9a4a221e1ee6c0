"""Show a fit's progress: a bar on a terminal, and plain lines in a log file."""

from __future__ import annotations

import sys
import time

from tqdm import tqdm

from torchgst.fitting.runtime.session import Step

# A job of an hour then logs a few hundred lines.
_SECONDS_BETWEEN_LINES = 10.0


def _status(step: Step) -> str:
    name = "deviance" if "deviance" in step.metrics else "loss"
    return f"{name} {step.metrics[name]:.6g}"


class Silent:
    """A callback that shows nothing, and the base of those that do."""

    def __call__(self, step: Step) -> None:
        pass

    def close(self) -> None:
        pass


class Bar(Silent):
    def __init__(self, first_step: int) -> None:
        self.bar = tqdm(desc="fit", unit=" steps", initial=first_step, leave=False, mininterval=0.2)

    def __call__(self, step: Step) -> None:
        self.bar.set_description_str(step.stage, refresh=False)
        self.bar.set_postfix_str(_status(step), refresh=False)
        self.bar.update()

    def close(self) -> None:
        self.bar.close()


class Lines(Silent):
    """One when a stage first begins, and then one now and then."""

    def __init__(self) -> None:
        self.stages: set[str] = set()
        self.last_line = time.monotonic()

    def __call__(self, step: Step) -> None:
        if step.stage not in self.stages or time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES:
            print(f"step {step.index}: {step.stage}, {_status(step)}", file=sys.stderr, flush=True)
            self.stages.add(step.stage)
            self.last_line = time.monotonic()


def display(first_step: int, *, quiet: bool) -> Silent:
    if quiet or sys.stderr is None:
        return Silent()
    return Bar(first_step) if sys.stderr.isatty() else Lines()
