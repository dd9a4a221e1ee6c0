"""Time reading, fit and analysis of one file: python stopwatch.py JOB_AS_JSON.

It uses only the API of release 1, so that it can time any release. Each result is printed as soon as it is known.
"""

import json
import os
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgst


class Calls(TorchDispatchMode):
    """Counts the operators that compute something. On a GPU each is about one kernel launch."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.count += not function.is_view
        return function(*arguments, **(keywords or {}))


def say(**results: object) -> None:
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    print(json.dumps(results | {"peak_gb": peak and int(peak[1]) / 2**20}), flush=True)


def timed(name: str, action: Callable[[], Any]) -> Any:
    """What takes under a second or two is repeated, because one such timing is mostly noise."""
    times: list[float] = []
    while not times or (len(times) < 5 and sum(times) < 4):
        started = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - started)
    say(**{name: statistics.median(times)})
    return result


def count_calls(data: torchgst.Dataset, options: dict[str, Any]) -> None:
    """In the last step but one, which takes all circuits, finds its plans made, and need not yet confirm anything."""
    calls, marks = Calls(), []
    with calls:
        result = torchgst.fit(data, callbacks=[lambda _: marks.append(calls.count)], **options)
    say(levels=int(data.circuits._plans[result.model.dim].lengths.max()), calls=marks[-2] - marks[-3])


def main(job: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    options = job["options"]
    small = torchgst.noise.noisy_device("1q-xyi")
    warm_up = torchgst.simulate(small, torchgst.random_circuits(small.labels, 100, range(9)), 100)
    torchgst.analyze(torchgst.fit(warm_up, device=options["device"]))
    say(ready=os.getpid())
    data = timed("read_s", lambda: torchgst.read_dataset(job["path"]))
    if job["task"] == "calls":
        return count_calls(data, options)

    def fit() -> torchgst.FitResult:
        data.circuits._plans.clear()
        return torchgst.fit(data, **options)

    result = timed("fit_s", fit)
    say(deviance=result.deviance)
    if job["task"] == "all":
        timed("analysis_s", lambda: torchgst.analyze(result))
    return None


if __name__ == "__main__":
    with torch.no_grad():
        main(json.loads(sys.argv[1]))
