#!/usr/bin/env python3
"""Measure torchgst, and race it against IQM's solver and pyGSTi. The peers need the `benchmark` extra."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

SUITES = (
    "target",
    "random",
    "success",
    "workloads",
    "calls",
    "devices",
    "busy",
    "commands",
    "growth",
    "rate",
    "batches",
    "lists",
    "lbfgs",
    "parametric",
    "processes",
    "derivatives",
    "coverage",
    "honesty",
    "shrink",
    "cross-check",
    "design",
    "optimised",
    "design-race",
    "diagnosis",
    "chips",
    "transmons",
    "mirrors",
    "chip-simulator",
    "chip-race",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", nargs="*", metavar="DATA", help="race on these files or directories, in place of the built-in cases")
    add("--suite", nargs="+", choices=SUITES, help="default: target; on a GPU, devices")
    add("--reference", type=Path, metavar="DIR", help="take the built-in cases from files here, not from simulations")
    add("--rank", type=int, default=4, help="for DATA")
    add(
        "--peer",
        choices=("iqm", "pygsti", "none"),
        help="for DATA (default: iqm); none also skips the built-in cases' peers",
    )
    add("--patience", type=float, default=120, metavar="S", help="a peer always gets this long (default: 120)")
    add("--baseline", default="2b03b98", metavar="COMMIT", help="for workloads (default: release 1)")
    add(
        "--seeds",
        type=int,
        help="default: 3 in races, 100 for coverage and honesty, 20 for diagnosis, 6 for chips, 2 for shrink, else 10",
    )
    add("--device", default="cpu", help="for torchgst: cpu or cuda[:k]")
    add("--out", type=Path, default=Path("runs/benchmark"))
    options = parser.parse_args()

    from studies import (
        chips,
        derivatives,
        designs,
        devices,
        diagnosis,
        honesty,
        mirrors,
        pipelines,
        precision,
        race,
        reliability,
        scaling,
        tables,
        transmons,
        workloads,
    )

    from torchgst import InputError, read_dataset
    from torchgst.fitting.runtime.resources import resolve_device

    out, device, seeds = options.out, options.device, options.seeds

    def races(cases: list[race.Race]) -> Iterable[tables.Row]:
        cases = [
            race.Race(path, options.rank, options.peer or "iqm", 30, cases[0].init) for path in options.data
        ] or cases
        cases = [case._replace(peer=None) if options.peer == "none" else case for case in cases]
        return race.run(
            cases, reference=options.reference, out=out, device=device, patience=options.patience, seeds=seeds or 3
        )

    suites: dict[str, Callable[[], Iterable[tables.Row]]] = {
        "target": partial(races, race.FROM_TARGET),
        "random": partial(races, race.FROM_RANDOM),
        "success": partial(reliability.search_success, device, seeds or 10),
        "workloads": partial(
            workloads.against_release, options.baseline, options.reference, out, device, options.patience
        ),
        "calls": partial(devices.calls_per_step, device),
        "devices": partial(devices.against_cpu, device),
        "busy": partial(workloads.beside_busy_processes, options.reference, out, device),
        "commands": partial(scaling.commands, options.reference, out, device),
        "growth": partial(scaling.growth, out, device),
        "rate": partial(scaling.contraction_rate, device),
        "batches": partial(scaling.batches, device),
        "lists": partial(pipelines.list_against_loop, device),
        "lbfgs": partial(pipelines.against_lbfgs, device, seeds or 3),
        "parametric": partial(pipelines.coverage, device, seeds or 50),
        "processes": partial(scaling.processes, out, device),
        "derivatives": derivatives.derivatives,
        "coverage": partial(precision.precision, device, seeds or 100),
        "honesty": partial(honesty.honesty, device, seeds or 100),
        "shrink": partial(precision.shrinkage, device, seeds or 2),
        "cross-check": partial(precision.cross_check, device, seeds or 10),
        "design": partial(reliability.design_gain, device, seeds or 10),
        "optimised": partial(designs.optimised, device, seeds or 25),
        "design-race": partial(designs.race, device, seeds or 25),
        "diagnosis": partial(diagnosis.confusion, options.reference, device, seeds or 20),
        "chips": partial(chips.whole_commands, options.reference, out, device, seeds or 6),
        "transmons": partial(transmons.accuracy, seeds or 4, device),
        "mirrors": partial(mirrors.rows, range(seeds or 3), device),
        "chip-simulator": chips.against_state_vectors,
        "chip-race": partial(chips.race, options.reference, out, device, options.patience),
    }
    try:
        resolve_device(device)
        for path in options.data:
            read_dataset(path)
        out.mkdir(parents=True, exist_ok=True)
        is_gpu = device.startswith("cuda") and not options.data
        for name in options.suite or ["devices" if is_gpu else "target"]:
            tables.show(name, suites[name](), out / f"{name}.csv")
    except InputError as error:
        print(f"benchmark: error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
