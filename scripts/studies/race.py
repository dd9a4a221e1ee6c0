"""torchgst against its peers: the same files and the same cores, one solver at a time."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torchgst

from .cases import RECIPES, simulate
from .tables import Row


class Race(NamedTuple):
    case: str
    rank: int
    peer: str | None
    goal: float = 10  # a peer is stopped once it has taken a little more than this multiple of our time
    init: str = "target"


FROM_TARGET = [
    Race("1q-len7", 4, "iqm", 4),
    *(Race("2q-mixed", rank, "iqm", 15) for rank in (1, 4, 16)),
    Race("3q-len7-256", 1, "iqm", 30),
    Race("3q-mixed", 4, None),
    Race("2q-germs", 4, "pygsti", 40),
    Race("rigetti-aspen11-1q", 4, "pygsti", 30),
    Race("6d945c45-q0", 4, "pygsti", 20),
    Race("2015_03_30", 4, "pygsti", 10),
    Race("ionq-forte-2q", 4, "pygsti", 200),
]
FROM_RANDOM = [Race("2q-len7-400", 4, "iqm", 10, "random"), Race("2q-len7-200", 2, "iqm", 10, "random")]


def locate(case: str, reference: Path | None, out: Path) -> Path | None:
    """A path as given, the case's file in the reference folder, or else a simulation of it."""
    if Path(case).exists():
        return Path(case).resolve()
    for pattern in (f"{case}.txt", case, f"{case}-GST*.txt") if reference else ():
        if reference and (found := sorted(reference.rglob(pattern))):
            return found[0].resolve()
    if case not in RECIPES:
        return None
    data, truth = simulate(RECIPES[case], seed=0)
    path = (out / "data" / f"{case}.txt").resolve()
    torchgst.write_dataset(data, path, overwrite=True)
    torchgst.save_estimate(truth, path.with_suffix(".truth.npz"), overwrite=True)
    return path


def time_solver(job: Row, limit: float | None, out: Path) -> Row:
    command = [sys.executable, "-m", "studies.solvers", json.dumps({**job, "peers": str(out.resolve() / "peers")})]
    with (
        (out / "solvers.log").open("a") as log,
        subprocess.Popen(
            command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, stderr=log, text=True
        ) as child,
    ):
        assert child.stdout is not None
        child.stdout.readline()
        try:
            child.wait(limit)
        except subprocess.TimeoutExpired:
            child.kill()
            return {"seconds": limit, "stopped": True}
        if child.returncode:
            raise SystemExit(f"{job['solver']} failed; see {out / 'solvers.log'} (peers need the benchmark extra)")
        return json.loads(child.stdout.read())


def run(
    races: list[Race], *, reference: Path | None, out: Path, device: str, patience: float, seeds: int
) -> Iterator[Row]:
    for race in races:
        if (path := locate(race.case, reference, out)) is None:
            continue
        job = {"path": str(path), "rank": race.rank, "init": race.init, "device": device}
        ours: float | None = None
        analysis = 0.0
        for solver in filter(None, ("torchgst", race.peer)):
            limit = ours and max(patience, 1.25 * race.goal * ours)
            count = seeds if race.init == "random" else 1
            runs = [time_solver({**job, "solver": solver, "seed": seed}, limit, out) for seed in range(count)]
            seconds = statistics.median_high(result["seconds"] for result in runs)
            median = next(result for result in runs if result["seconds"] == seconds)
            ours = ours or seconds
            analysis = median.get("analysis_s") or analysis
            bound = "> " * bool(median.get("stopped"))
            ratios = {"ratio": seconds / ours, "with our analysis": seconds / (ours + analysis)}
            shown = {name: f"{bound}{ratio:.1f}" * (solver != "torchgst") for name, ratio in ratios.items()}
            figures = {key: median.get(key) for key in ("seconds", "analysis_s", "peak_gb", "deviance", "mve")}
            yield {"case": path.stem[:22], "rank": race.rank, "solver": solver, **figures, **shown}
