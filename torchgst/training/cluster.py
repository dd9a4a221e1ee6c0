"""`train`: one data set or many, on one process or on all that torchrun started."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchgst.analysis.sections.text import Table
from torchgst.errors import InputError
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.resources import resolve_device
from torchgst.io.stored.checkpoints import set_aside_damaged
from torchgst.io.stored.storage import write_file
from torchgst.io.text import spreadsheet_safe
from torchgst.training.config import read_config, with_absolute_paths
from torchgst.training.messages import Finished, collect
from torchgst.training.results import read_summary
from torchgst.training.run import Run
from torchgst.training.signals import interruptible

PathLike = str | os.PathLike[str]
OVERVIEW = "overview.csv"


def train(
    data: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    config: PathLike | None = None,
    resume: bool = False,
    quiet: bool = False,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """Do what `torchgst fit` does, and return each run directory's summary.

    Several data sets go to subdirectories of `out`, beside an overview table. Under torchrun every
    process makes this call and the work is shared; only process 0 writes, and the others return `{}`.

    Args:
        config: a TOML file of options, which `options` override.
        resume: continue the run in `out`, if there is one.
        quiet: show no progress bar.
        **options: the flags of `torchgst fit`, such as `rank=2`, `init="random"` or `report=False`.
    """
    paths = [Path(data)] if isinstance(data, str | os.PathLike) else list(map(Path, data))
    options = (read_config(Path(config)) if config else {}) | with_absolute_paths(options, Path.cwd())
    if len(paths) > 1:
        if (Path(out) / "run.json").exists() or ((Path(out) / OVERVIEW).exists() and not resume):
            raise InputError(f"{out} already holds a run; choose another --out, or continue it with --resume")
        runs = [
            Run(path, Path(out) / name, options, resume=resume) for path, name in zip(paths, _names(paths), strict=True)
        ]
    else:
        runs = [Run(paths[0] if paths else None, Path(out), options, resume=resume)]
    with interruptible(), _process_group(runs[0].config.fit.device) as (group, device):
        group.sum(torch.zeros(1, device=device)).tolist()  # nobody may write until everybody has read
        for run in runs if group.rank == 0 else ():
            set_aside_damaged(run.out)
            run.start()
        if len(runs) > 1:
            _share_runs(runs, group, device, quiet)
        elif group.rank == 0:
            runs[0].execute(group, quiet=quiet)
        else:
            runs[0].compute(group=group)
    if group.rank:
        return {}
    summaries = {str(run.out): read_summary(run.out) for run in runs}
    if len(runs) > 1:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            [spreadsheet_safe(row[0]), *row[1:-1], spreadsheet_safe(row[-1])] for row in overview_rows(summaries)
        )
        write_file(Path(out) / OVERVIEW, buffer.getvalue())
    return summaries


def _names(paths: list[Path]) -> list[str]:
    """The shortest endings of the paths that tell them apart."""
    parts = [[*path.resolve().parent.parts[1:], path.resolve().name if path.is_dir() else path.stem] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["-".join(part[-depth:]) for part in parts]
        if len(set(names)) == len(names):
            return names
    raise InputError("two of the data sets have the same path, or differ only in their suffix")


@contextmanager
def _process_group(device_name: str) -> Iterator[tuple[Group, torch.device]]:
    """Join the group that torchrun describes: over NCCL with one GPU per process, or over gloo."""
    device = resolve_device(device_name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or torch.distributed.is_initialized():
        yield Group.world(), device
        return
    if device.type == "cuda":
        if device.index is not None:
            raise InputError("under torchrun each process takes its own GPU; use --device cuda")
        torch.cuda.set_device(resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}"))
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Group.world(), device
    except RuntimeError as error:
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error):
            raise
        raise ConnectionError("lost contact with another process; continue with --resume") from error
    torch.distributed.destroy_process_group()


def _share_runs(runs: list[Run], group: Group, device: torch.device, quiet: bool) -> None:
    """Each process fits and analyses whole data sets, and sends the results to process 0 to be written."""
    for first in range(0, len(runs), group.size):
        wave, mine = runs[first : first + group.size], None
        if group.rank == 0:
            wave[0].execute(quiet=quiet)
        elif group.rank < len(wave):
            mine = Finished(wave[group.rank].progress, wave[group.rank].compute())
        for run, finished in zip(wave[1:], collect(mine, group, device), strict=False):
            run.execute(quiet=True, finished=finished)


def overview_rows(summaries: dict[str, dict[str, Any]]) -> Table:
    rows = [["run", "status", "fit", "n_sigma", "mean_average_infidelity", "largest_diamond_distance", "worst_gate"]]
    for directory, summary in summaries.items():
        gates = summary["gates"]
        worst = max(gates, key=lambda label: gates[label]["diamond_distance"])
        mean = sum(gate["average_infidelity"] for gate in gates.values()) / len(gates)
        n_sigma = "" if summary["n_sigma"] is None else f"{summary['n_sigma']:z.1f}"
        rows.append(
            [
                Path(directory).name,
                summary["status"],
                summary["verdict"],
                n_sigma,
                f"{mean:.3e}",
                f"{gates[worst]['diamond_distance']:.3e}",
                worst,
            ]
        )
    return rows
