"""The experiments that people really run, against an earlier release of torchgst, and on a busy machine."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .race import locate
from .tables import Row

ROOT = Path(__file__).parents[2]


class Workload(NamedTuple):
    case: str
    rank: int
    goal: float  # the earlier release is stopped once it has taken a little more than this multiple of our time
    task: str = "fit"  # or "all", if reading and analysis count too
    threads: int | None = None


WORKLOADS = [
    *(Workload("2q-germs", rank, 5) for rank in (4, 16)),
    *(Workload("2q-germs-full", rank, 10) for rank in (4, 16)),
    Workload("2q-long", 4, 5, threads=1),
    Workload("1q-benchmarking", 4, 10, "all"),
    *(Workload("2q-mixed", rank, 1, "all") for rank in (1, 4, 16)),
]


def _checkout(commit: str, out: Path) -> Path:
    directory = out.resolve() / "releases" / commit
    if not directory.is_dir():
        archive = subprocess.run(["git", "archive", commit, "torchgst"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"--baseline: {archive.stderr.decode().strip()}")
        directory.mkdir(parents=True)
        subprocess.run(["tar", "x", "-C", str(directory)], input=archive.stdout, check=True)
    return directory


def _stopwatch(
    source: Path, path: Path, task: str, limit: float | None = None, threads: int | None = None, **options: Any
) -> Row:
    """What `stopwatch.py` has printed when it ends, or is stopped `limit` seconds after its warm-up."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment |= {"PYTHONPATH": str(source)} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    job = json.dumps({"path": str(path), "task": task, "options": options})
    command = [sys.executable, "-P", str(Path(__file__).with_name("stopwatch.py")), job]
    results: Row = {}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        child.stdout.readline()
        timer = threading.Timer(limit or threading.TIMEOUT_MAX, child.kill)
        timer.start()
        for line in child.stdout:
            results |= json.loads(line)
        timer.cancel()
    if child.returncode > 0:
        raise SystemExit(f"failed: {' '.join(command)}")
    return results


def against_release(commit: str, reference: Path | None, out: Path, device: str, patience: float) -> Iterator[Row]:
    release = _checkout(commit, out)
    for case, rank, goal, task, threads in WORKLOADS:
        if (path := locate(case, reference, out)) is None:
            continue
        counted = ("read_s", "fit_s", "analysis_s") if task == "all" else ("fit_s",)
        ours = _stopwatch(ROOT, path, "all", None, threads, rank=rank, device=device)
        our_time = sum(ours[name] for name in counted)
        limit = max(patience, 1.25 * goal * our_time)
        theirs = _stopwatch(release, path, task, limit, threads, rank=rank, device=device)
        has_finished = counted[-1] in theirs
        if not has_finished:
            theirs.pop("peak_gb", None)  # it was last printed before the work that was stopped
        their_time = sum(theirs[name] for name in counted) if has_finished else limit - 5 * theirs.get("read_s", 0)
        ratio = f"{'> ' * (not has_finished)}{their_time / our_time:.1f}"
        for name, results in ("now", ours), (commit, theirs):
            figures = {key: results.get(key) for key in ("read_s", "fit_s", "analysis_s", "deviance", "peak_gb")}
            yield {"case": case, "rank": rank, "release": name, **figures, "ratio": ratio * (results is theirs)}


def beside_busy_processes(reference: Path | None, out: Path, device: str) -> Iterator[Row]:
    """The default choice of threads against one thread."""
    for case, init, n_busy in ("2q-mixed", "target", 1), ("2q-germs", "target", 1), ("2q-len7-400", "random", 3):
        if (path := locate(case, reference, out)) is None:
            continue
        busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(n_busy)]
        try:
            default, one = (
                _stopwatch(ROOT, path, "fit", None, n, init=init, device=device)["fit_s"] for n in (None, 1)
            )
        finally:
            for process in busy:
                process.kill()
                process.wait()
        yield {
            "case": case,
            "init": init,
            "busy": n_busy,
            "default s": default,
            "one thread s": one,
            "ratio": default / one,
        }
