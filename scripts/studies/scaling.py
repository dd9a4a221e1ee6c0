"""How time and memory grow, and what a whole command costs."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchgst
from torchgst import noise, shadows
from torchgst.contraction import Layout, Sweep
from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.runtime.resources import resolve_device

from .cases import RECIPES, Recipe, simulate, two
from .race import FROM_TARGET, locate
from .tables import Row

TRAIN = str(Path(__file__).parents[1] / "train.py")
# A child's peak memory starts at its parent's, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
"""


def timed(action: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _process(*arguments: object) -> tuple[float, float]:
    """The wall time and peak memory, in GB, of a Python process."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run([sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(command)}\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak


def _train(*arguments: object, launcher: tuple[str, ...] = ()) -> tuple[float, float, dict]:
    with tempfile.TemporaryDirectory() as out:
        seconds, peak = _process(*launcher, TRAIN, *arguments, "--out", out)
        return seconds, peak, json.loads(next(Path(out).rglob("summary.json")).read_text())


def commands(reference: Path | None, out: Path, device: str) -> Iterator[Row]:
    """Whole processes, with analysis and report, against importing torch just before each."""
    runs = [(r.case, r.rank, "") for r in FROM_TARGET if r.case != "2q-mixed" or r.rank == 4]
    for case, rank, flag in [("--help", 0, ""), ("2q-mixed", 4, "--no-report"), *runs]:
        if rank and not (path := locate(case, reference, out)):
            continue
        baselines, measured = [], []
        for _ in range(1 if case.startswith("3q") else 3):
            baselines.append(_process("-c", "import torch")[0])
            measured.append(
                _train(path, "--rank", rank, "--device", device, *flag.split())[:2]
                if rank
                else _process("-m", "torchgst", case)
            )
        (seconds, peak), baseline = statistics.median_low(measured), statistics.median(baselines)
        yield {
            "command": f"{case} {flag}",
            "seconds": seconds,
            "peak_gb": peak,
            "import torch s": baseline,
            "ratio": seconds / baseline,
        }


def growth(out: Path, device: str) -> Iterator[Row]:
    for count, length, memory in (
        (1000, 14, "2G"),
        (10_000, 14, "2G"),
        (1000, 140, "2G"),
        (1000, 1400, "2G"),
        (100_000, 14, "2G"),
        (100_000, 14, "200M"),
    ):
        # Half of the circuits are short, as in a design, and the noise suits the long ones.
        lengths = [*range(1, 8), *np.linspace(length / 2, length, 7).astype(int).tolist()]
        gates = partial(two, depolarizing=0.1 / max(100, length), gamma=0.2 / max(100, length))
        data, _ = simulate(Recipe(gates, count, lengths), 0)
        torchgst.write_dataset(data, path := out / "growth.txt", overwrite=True)
        script = (
            "import sys, json, torchgst\n"
            "data = torchgst.read_dataset(sys.argv[1])\n"
            "torchgst.fit(data.select(range(30)), rank=1)\n"
            "result = torchgst.fit(data, memory=sys.argv[2], device=sys.argv[3])\n"
            "open(sys.argv[4], 'w').write(json.dumps([result.seconds, len(result.history), result.status]))"
        )
        _, peak = _process("-c", script, path, memory, device, report := out / "growth.json")
        figures = dict(zip(("fit s", "steps", "status"), json.loads(report.read_text()), strict=True))
        yield {"circuits": count, "longest": length, "--memory": memory, **figures, "peak_gb": peak}
    for case, rank, memory in ("2q-germs-full", 16, "2G"), ("2q-germs-full", 16, "200M"), ("1q-benchmarking", 4, "50M"):
        seconds, peak, _ = _train(locate(case, None, out), "--rank", rank, "--memory", memory, "--device", device)
        yield {"whole command": case, "rank": rank, "--memory": memory, "seconds": seconds, "peak_gb": peak}
    yield {"reading 100,000 rows, s": timed(partial(torchgst.read_dataset, path))}

    resident: list[float] = []

    def watch(_: torchgst.Step) -> None:
        resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20)
        if len(resident) == 500:
            raise StopIteration

    data, _ = simulate(RECIPES["2q-len7-200"], 0)
    with suppress(FileNotFoundError):  # no /proc
        while len(resident) < 500:
            torchgst.fit(data, tolerance=0, max_steps=500, device=device, seed=len(resident), callbacks=[watch])
        yield {"resident MB at step 50": resident[49], "at step 250": resident[249], "at step 500": resident[499]}

    data, truth = simulate(RECIPES["4q-mixed"], 0)
    result = torchgst.fit(data, rank=1, device=device)
    error = torchgst.mean_variation_error(result.model, truth, samples=1000)
    yield {
        "four qubits, rank 1, s": result.seconds,
        "status": result.status,
        "deviance": result.deviance,
        "frequencies": data.n_independent,
        "MVE": error,
    }


def contraction_rate(device: str) -> Iterator[Row]:
    """A forward pass in useful operations, after prefix sharing and without padding, against a large product."""
    where = resolve_device(device)
    for dtype in torch.float32, torch.float64:
        square = torch.randn(1500, 1500, dtype=dtype, device=where)
        peak = 2 * 1500**3 / timed(partial(torch.mm, square, square), 7) / 1e9
        for case in "2q-mixed", "3q-mixed", "4q-mixed":
            data, truth = simulate(RECIPES[case], 0)
            transfer = to_transfer(truth.double_factors().take(None)).map(
                partial(torch.Tensor.to, device=where, dtype=dtype)
            )
            plan = Layout(data.circuits.codes, len(data.labels), truth.dim).plan(1, where)
            prefixes = len({code[:end] for code in data.circuits.codes for end in range(1, len(code) + 1)})
            rate = 2 * prefixes * truth.dim**4 / timed(partial(Sweep, plan, transfer), 15) / 1e9
            yield {
                "case": case,
                "dtype": str(dtype)[6:],
                "GFLOP/s": rate,
                "matmul GFLOP/s": peak,
                "share": f"{rate / peak:.0%}",
            }


def batches(device: str) -> Iterator[Row]:
    for case, recipe in (
        ("1q-len7", RECIPES["1q-len7"]),
        ("1q, mixed lengths", Recipe(partial(noise.noisy_device, "1q-xyi", gamma=0.02), 200, range(15))),
    ):
        data, _ = simulate(recipe, 0)
        result = torchgst.fit(data, device=device)
        actions: list[Callable[[], object]] = [partial(torchgst.fit, data, device=device)]
        actions += [partial(torchgst.analyze, result, bootstrap=count) for count in (0, 100)]
        # In turns, so that a slow spell of the machine meets all three.
        single, plain, resampled = np.median([[timed(action) for action in actions] for _ in range(9)], 0)
        yield {
            "case": case,
            "one fit s": single,
            "100 resamples s": resampled - plain,
            "in single fits": (resampled - plain) / single,
        }
    random = np.random.default_rng(0)
    records = shadows.Records(*(random.integers(n, size=(10**6, 100), dtype=np.uint8) for n in (3, 2)))
    terms = {f"{axis}{q} {axis}{(q + 1) % 100}": 0.5 for q in range(100) for axis in "XYZ"} | {
        f"Z{q}": -0.5 for q in range(100)
    }
    calibration = shadows.Calibration(
        [noise.rotate_randomly(shadows.calibration_target(), 0.05, seed=i) for i in range(50)]
    )
    yield {
        "shadows: 1e6 shots, 100 qubits, 400 terms, s": timed(
            partial(shadows.estimate, records, terms, calibration, device=device)
        )
    }


def processes(out: Path, device: str) -> Iterator[Row]:
    """One process against two, with one thread each."""

    def saved(name: str, recipe: Recipe, seed: int = 0) -> Path:
        torchgst.write_dataset(simulate(recipe, seed)[0], path := out / "data" / f"{name}-{seed}.txt", overwrite=True)
        return path

    jobs: dict[str, list[object]] = {
        "circuits of one fit (40,000, two qubits)": [saved("large", Recipe(two, 40_000, range(1, 15)))],
        "1,000 bootstrap resamples": [saved("small", RECIPES["1q-len7"]), "--bootstrap", 1000],
        "6 data sets": [saved("pair", RECIPES["2q-mixed"], seed) for seed in range(6)],
    }
    threads, os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS", ""), "1"
    for name, arguments in jobs.items():
        one, both = (
            _train(
                *arguments,
                "--device",
                device,
                launcher=("-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={n}"),
            )
            for n in (1, 2)
        )
        # Rounding differs between the two, and so can the number of steps.
        steps = [summary["fit_seconds"] / len(summary["history"]) for _, _, summary in (one, both)]
        yield {
            "shared work": name,
            "one process s": one[0],
            "two s": both[0],
            "speed-up": one[0] / both[0],
            "per step": steps[0] / steps[1] if name.startswith("circuits") else None,
        }
    os.environ["OMP_NUM_THREADS"] = threads or str(torch.get_num_threads())
