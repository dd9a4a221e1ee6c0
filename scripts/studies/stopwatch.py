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

import torchgst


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


def main(job: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    options = job["options"]
    small = torchgst.noise.noisy_device("1q-xyi")
    warm_up = torchgst.simulate(small, torchgst.random_circuits(small.labels, 100, range(9)), 100)
    torchgst.analyze(torchgst.fit(warm_up, device=options["device"]))
    say(ready=os.getpid())
    data = timed("read_s", lambda: torchgst.read_dataset(job["path"]))

    def fit() -> torchgst.FitResult:
        data.circuits._plans.clear()
        return torchgst.fit(data, **options)

    result = timed("fit_s", fit)
    say(deviance=result.deviance)
    if job["task"] == "all":
        timed("analysis_s", lambda: torchgst.analyze(result))


if __name__ == "__main__":
    with torch.no_grad():
        main(json.loads(sys.argv[1]))
