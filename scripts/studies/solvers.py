"""Time one solver on one file, in a process of its own: python -m studies.solvers JOB_AS_JSON.

Each solver first runs on a small part of the data, so that imports and compilation are not timed.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import logging
import math
import re
import subprocess
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchgst
from torchgst import Dataset, GateSet
from torchgst.io.pygsti import from_pygsti, to_pygsti
from torchgst.quantum.channels import reshuffle

from .cases import truth_beside

Job = dict[str, Any]
IQM_RELEASE = "iqm-benchmarks==3.0.0"


def solve_torchgst(data: Dataset, job: Job) -> Callable[[], GateSet]:
    options = {key: job[key] for key in ("rank", "init", "seed", "device")}
    torchgst.fit(data.select(range(min(30, len(data)))), rank=1, max_steps=3, device=job["device"])

    def run() -> GateSet:
        job["result"] = torchgst.fit(data, **options)
        return job["result"].model

    return run


def _analysis_seconds(result: torchgst.FitResult) -> float:
    times: list[float] = []
    while not times or (len(times) < 5 and sum(times) < 4):
        started = time.perf_counter()
        torchgst.analyze(result)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _import_iqm(directory: Path) -> tuple[Any, Any]:
    """The solver alone, without the hardware clients that its parent packages import."""
    if not (directory / "iqm").is_dir():
        command = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(directory), IQM_RELEASE]
        subprocess.run(command, check=True)
    package = "iqm.benchmarks.compressive_gst.mgst"
    parents = ["iqm", "iqm.benchmarks", "iqm.benchmarks.compressive_gst", package, f"{package}.reporting"]
    for name in [*parents, "iqm.benchmarks.logging_config", f"{package}.reporting.figure_gen"]:
        sys.modules[name] = types.ModuleType(name)
        path = [str(directory.joinpath(*name.split(".")))]
        vars(sys.modules[name]).update(__path__=path, qcvv_logger=logging.getLogger("iqm"), plot_objf=None)
    return importlib.import_module(f"{package}.algorithm"), importlib.import_module(f"{package}.additional_fns")


def solve_iqm(data: Dataset, job: Job) -> Callable[[], GateSet]:
    """IQM's solver with the defaults of its product."""
    algorithm, helpers = _import_iqm(Path(job["peers"]))
    dim, longest = len(data.outcomes), int(data.circuits.lengths.max())
    rows = [
        [-1] * (longest - len(circuit)) + [data.labels.index(g) for g in circuit[::-1]] for circuit in data.circuits
    ]
    frequencies = (data.counts / data.counts.sum(1, keepdim=True)).numpy()
    target = torchgst.read_target(job["target"], data) if job.get("target") else torchgst.standard_target(data)
    superoperators = reshuffle(target.choi()).detach().numpy()
    spam = [target.effects().detach().flatten(1).numpy(), target.rho().detach().flatten().numpy()]

    def run(count: int, iterations: int) -> GateSet:
        np.random.seed(job["seed"])
        sizes = (len(data.labels), dim**2, job["rank"], dim, min(count, 30 * dim), round(data.n_shots / len(data)))
        start = [helpers.perturbed_target_init(superoperators, job["rank"]), *spam] if job["init"] == "target" else None
        kraus, _, effects, rho, _ = algorithm.run_mGST(
            (np.ascontiguousarray(frequencies[:count].T), np.array(rows[:count]), longest, *sizes),
            method="GD",
            max_inits=20 if iterations > 2 else 1,
            max_iter=iterations,
            final_iter=iterations,
            threshold_multiplier=4,
            init=start,
        )
        gates = dict(zip(data.labels, kraus, strict=True))
        return GateSet.from_kraus(
            gates, rho=rho.reshape(dim, dim), effects=effects.reshape(-1, dim, dim), outcomes=data.outcomes
        )

    run(min(10, len(data)), 2)
    return lambda: run(len(data), 250)


def solve_pygsti(data: Dataset, job: Job) -> Callable[[], GateSet]:
    """pyGSTi's CPTP fit, on nested lists of circuits that double in length, without gauge optimisation."""
    pygsti = importlib.import_module("pygsti")
    copy = Path(job["peers"]) / "pygsti-data.txt"
    torchgst.write_dataset(data, copy, overwrite=True)
    counts = pygsti.io.StdInputParser().parse_datafile(str(copy), show_progress=False)

    def run(circuits: list[Any], optimizer: dict[str, int] | None) -> GateSet:
        model = to_pygsti(torchgst.standard_target(data), data.circuits.lines)
        model.set_all_parameterizations("CPTPLND")
        lists: list[list[Any]] = []
        while not lists or len(lists[-1]) < len(circuits):
            lists.append([circuit for circuit in circuits if len(circuit) <= 2 ** len(lists) + 6])
        design = pygsti.protocols.CircuitListsDesign(lists, nested=True)
        protocol = pygsti.protocols.GateSetTomography(model, gaugeopt_suite=None, optimizer=optimizer, verbosity=0)
        results = protocol.run(pygsti.protocols.ProtocolData(design, counts), disable_checkpointing=True)
        return from_pygsti(results.estimates["GateSetTomography"].models["final iteration estimate"])

    run(sorted(counts, key=len)[:10], {"maxiter": 2})
    return lambda: run(list(counts), None)


def local_torchgst(data: Dataset, job: Job) -> Callable[[], float]:
    """Like the next one, its result is the deviance."""
    torchgst.fit(data.select(range(30)), model="local", rank=1, max_steps=1, device=job["device"])
    return lambda: torchgst.fit(data, model="local", coupling="line", device=job["device"]).deviance


def local_pygsti(data: Dataset, job: Job) -> Callable[[], float]:
    """One CPTP channel for each gate on its own qubits, with an idle on the others, fitted to all circuits at once."""
    pygsti = importlib.import_module("pygsti")
    copy, n_qubits = Path(job["peers"]) / "pygsti-data.txt", len(data.outcomes[0])
    torchgst.write_dataset(data, copy, overwrite=True)
    counts = pygsti.io.StdInputParser().parse_datafile(str(copy), show_progress=False)
    names, idle = ["Gxpi2", "Gypi2", "Gcphase", "{idle}"], {"{idle}": np.eye(2)}
    spec = pygsti.processors.QubitProcessorSpec(n_qubits, names, nonstd_gate_unitaries=idle, geometry="line")
    # Like ours, each qubit has a state and a readout of its own. One for the whole register has 8,000 parameters.
    kinds = {"ideal_gate_type": "CPTPLND", "ideal_spam_type": "tensor product CPTPLND"}

    def run(circuits: list[Any], optimizer: dict[str, int] | None) -> float:
        model = pygsti.models.create_crosstalk_free_model(
            spec, independent_gates=True, implicit_idle_mode="pad_1Q", **kinds
        )
        protocol = pygsti.protocols.GateSetTomography(
            model, gaugeopt_suite=None, optimizer=optimizer, badfit_options={"threshold": math.inf}, verbosity=0
        )
        design = pygsti.protocols.CircuitListsDesign([circuits])
        results = protocol.run(pygsti.protocols.ProtocolData(design, counts), disable_checkpointing=True)
        fitted = results.estimates["GateSetTomography"].models["final iteration estimate"]
        return float(pygsti.tools.two_delta_logl(fitted, counts, circuits))

    run(sorted(counts, key=len)[:3], {"maxiter": 1})
    return lambda: run(list(counts), None)


def _peak_gb() -> float | None:
    """From /proc, because getrusage would count the parent's memory too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 2**20 if found else None


def _deviance(model: GateSet, data: Dataset) -> float:
    circuits, records, counts = data.by_record()
    with torch.no_grad():
        probabilities = model(circuits, records) if data.has_records else model(circuits)
    shots = data.counts.sum(1)[torch.from_numpy(data.all_events().rows()[0])]
    return float(torchgst.deviance(probabilities, counts, shots))


def main(job: Job) -> None:
    path = Path(job["path"])
    data, truth = torchgst.read_dataset(path), truth_beside(path)
    solvers: dict[str, Any] = {"torchgst": solve_torchgst, "iqm": solve_iqm, "pygsti": solve_pygsti}
    solver = (solvers | {"torchgst-local": local_torchgst, "pygsti-local": local_pygsti})[job["solver"]]
    with contextlib.redirect_stdout(sys.stderr):
        run = solver(data, job)
    print("ready", flush=True)
    times: list[float] = []
    with contextlib.redirect_stdout(sys.stderr):
        # Short fits are repeated, because one timing of a fraction of a second is mostly noise.
        while not times or (len(times) < 5 and sum(times) < 6 and job["init"] == "target"):
            data.circuits._plans.clear()
            started = time.perf_counter()
            model = run()
            times.append(time.perf_counter() - started)
    if isinstance(model, float):
        print(json.dumps({"seconds": times[0], "deviance": model}), flush=True)
        return
    model = model.select(data.labels, data.outcomes).cpu()
    result = {
        "seconds": float(np.median(times)),
        "analysis_s": _analysis_seconds(job["result"]) if "result" in job else None,
        "peak_gb": _peak_gb(),
        "deviance": _deviance(model, data),
        "mve": truth and torchgst.mean_variation_error(model, truth),
    }
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    with torch.no_grad():
        main(json.loads(sys.argv[1]))
