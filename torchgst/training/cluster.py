"""`train`: one data set or many, on one process or on all that torchrun started."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchgst.api import Analysis
from torchgst.data.dataset import Dataset
from torchgst.errors import InputError
from torchgst.fitting.runtime.group import Group
from torchgst.training.config import read_config, with_absolute_paths
from torchgst.training.directory import RUN
from torchgst.training.lock import locked
from torchgst.training.messages import Finished, collect
from torchgst.training.overview import OVERVIEW, overview, require_replaceable, write_overview
from torchgst.training.processes import process_group, together
from torchgst.training.run import Request, Run
from torchgst.training.signals import interruptible
from torchgst.training.sources import Source, as_sources

PathLike = str | os.PathLike[str]
Summaries = dict[str, dict[str, Any]]


def train(
    data: PathLike | Dataset | Sequence[PathLike | Dataset],
    out: PathLike,
    *,
    config: PathLike | None = None,
    resume: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Summaries:
    """Do what `torchgst fit` does, and return each run directory's summary.

    A `Dataset` is saved in its run directory, so that the run can be resumed like any other.
    Several data sets go to subdirectories of `out`, beside an overview table, unless `pool=True` joins them.
    Under torchrun every process makes this call and the work is shared; only process 0 writes, and the
    others return `{}`.

    Args:
        config: a TOML file of options, which `options` override.
        resume: continue the run in `out`, if there is one.
        quiet: show no progress.
        **options: the flags of `torchgst fit`, such as `rank=2`, `init="random"` or `report=False`.
    """
    with TemporaryDirectory() as scratch:
        sources = as_sources(data, Path(scratch))
        return train_and_announce(sources, Path(out), None, config=config, resume=resume, quiet=quiet, **options)


def train_and_announce(
    sources: list[Source],
    out: Path,
    announce: Callable[[Analysis], None] | None,
    *,
    config: PathLike | None = None,
    resume: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Summaries:
    """`train`, where `announce` gets the analysis of a single run as soon as there is one."""
    from_file = read_config(Path(config)) if config else {}
    requests = _requests(sources, out, from_file | with_absolute_paths(options, Path.cwd()), resume)
    with interruptible(), process_group(requests[0].config.fit.device) as group, ExitStack() as locks:
        with together(group):
            runs = [Run(request) for request in requests]
        group.require_same("data or options", repr([run.describe() for run in runs]))
        states = [(list(run.progress.records), len(run.progress.history)) for run in runs]
        group.require_same("checkpoints, so they do not share a file system", repr(states))
        with together(group):
            if group.rank == 0:
                _claim(runs, out, locks)

        if len(runs) > 1:
            _share_runs(runs, group, quiet)
        elif group.rank == 0:
            runs[0].execute(group, quiet=quiet, announce=announce)
        else:
            runs[0].compute(group=group)
        if group.rank:
            return {}
        summaries = {str(run.out): run.directory.read_summary() for run in runs}
        if len(runs) > 1:
            write_overview(out, overview(summaries))
    return summaries


def _requests(sources: list[Source], out: Path, options: dict[str, Any], resume: bool) -> list[Request]:
    if len(sources) < 2 or options.get("pool") or (resume and (out / RUN).exists()):
        return [Request(sources, out, options, resume=resume)]
    require_replaceable(out)
    if (out / RUN).exists() or ((out / OVERVIEW).exists() and not resume):
        raise InputError(f"{out} already holds a run; choose another --out, or continue it with --resume")
    names = _names([source.path for source in sources])
    return [Request([source], out / name, options, resume=resume) for source, name in zip(sources, names, strict=True)]


def _names(paths: list[Path]) -> list[str]:
    """The shortest endings of the paths that tell them apart."""
    parts = []
    for path in map(Path.resolve, paths):
        own_name = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
        parts.append([*path.parent.parts[1:], own_name])
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["-".join(part[-depth:]) for part in parts]
        if len(set(names)) == len(names):
            return names
    raise InputError("two of the data sets have the same path, or differ only in their suffix")


def _claim(runs: list[Run], out: Path, locks: ExitStack) -> None:
    for directory in dict.fromkeys([out, *(run.out for run in runs)]):
        locks.enter_context(locked(directory))
    for run in runs:
        run.start()


def _share_runs(runs: list[Run], group: Group, quiet: bool) -> None:
    """Each process fits and analyses whole data sets, and sends the results to process 0 to be written."""
    for first in range(0, len(runs), group.size):
        wave = runs[first : first + group.size]
        mine = None
        if group.rank == 0:
            wave[0].execute(quiet=quiet)
        elif group.rank < len(wave):
            mine = Finished(wave[group.rank].progress, wave[group.rank].compute())
        for run, finished in zip(wave[1:], collect(mine, group), strict=False):
            run.execute(quiet=True, finished=finished)
