"""`train`: one data set or many, on one process or on all that torchrun started."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchgst import threads
from torchgst.api import FAILS_ALONE, Analysis, failed_analysis
from torchgst.data.dataset import Dataset
from torchgst.errors import InputError, InputWarning
from torchgst.fitting.batches import batch_limit, sharing_plans, waves
from torchgst.fitting.result import FAILED
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.session import Callback
from torchgst.lockstep import in_lockstep
from torchgst.signals import interruptible
from torchgst.training.config import read_config, with_absolute_paths
from torchgst.training.directory import RUN
from torchgst.training.lock import locked
from torchgst.training.messages import Finished, collect
from torchgst.training.overview import OVERVIEW, require_replaceable, write_overview
from torchgst.training.processes import process_group, together
from torchgst.training.run import Request, Run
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
    callbacks: Iterable[Callback] = (),
    **options: Any,
) -> Summaries:
    """Do what `torchgst fit` does, and return each run directory's summary.

    A `Dataset` is saved in its run directory, so that the run can be resumed like any other.
    Several data sets go to subdirectories of `out`, beside an overview table, unless `pool=True` joins them.
    One that is bad input is left out with a warning, and its summary has the status `"failed"`.
    Under torchrun every process makes this call and the work is shared; only process 0 writes, and the
    others return `{}`.

    Args:
        config: a TOML file of options, which `options` override.
        resume: continue the run in `out`, if there is one.
        quiet: show no progress.
        callbacks: called with a `Step` after every step, as in `fit`.
        **options: the flags of `torchgst fit`, such as `rank=2`, `report=False` or `model=Parametric(...)`.
    """
    with TemporaryDirectory() as scratch:
        sources = as_sources(data, Path(scratch))
        return train_and_announce(
            sources, Path(out), None, config=config, resume=resume, quiet=quiet, callbacks=callbacks, **options
        )


def train_and_announce(
    sources: list[Source],
    out: Path,
    announce: Callable[[Analysis], None] | None,
    *,
    config: PathLike | None = None,
    resume: bool = False,
    quiet: bool = False,
    callbacks: Iterable[Callback] = (),
    **options: Any,
) -> Summaries:
    """`train`, where `announce` gets the analysis of a single run as soon as there is one."""
    from_file = read_config(Path(config)) if config else {}
    requests = _requests(sources, out, from_file | with_absolute_paths(options, Path.cwd()), resume)
    with interruptible(), process_group(requests[0].config.fit.device) as group, ExitStack() as locks:
        with together(group):
            runs, failures = _checked_runs(requests)
        group.require_same("data or options", repr([run.describe() for run in runs]))
        states = [(list(run.progress.records), len(run.progress.history)) for run in runs]
        group.require_same("checkpoints, so they do not share a file system", repr(states))
        with together(group):
            if group.rank == 0:
                _claim(runs, out, locks)

        callbacks = list(callbacks)
        if len(requests) > 1:
            failures |= _share_runs(runs, group, quiet, callbacks)
        elif group.rank == 0:
            runs[0].execute(group, quiet=quiet, callbacks=callbacks, announce=announce)
        else:
            runs[0].compute(callbacks, group)
        if group.rank:
            return {}
        summaries = {}
        for directory in (request.directory for request in requests):
            if reason := failures.get(directory.path):
                warnings.warn(f"{directory.path.name} has failed: {reason}", InputWarning, stacklevel=3)
            summaries[str(directory.path)] = failed_analysis(reason).summary if reason else directory.read_summary()
        if len(requests) > 1:
            write_overview(out, summaries, with_page=requests[0].config.report)
    return summaries


def _checked_runs(requests: list[Request]) -> tuple[list[Run], dict[Path, str]]:
    """And why the others are bad input, by their directories. If all of them are, that is an error."""
    runs, errors = [], {}
    for request in requests:
        try:
            runs.append(Run(request))
        except InputError as error:
            errors[request.directory.path] = error
    if not runs:
        raise next(iter(errors.values()))
    for run, data in zip(runs, sharing_plans([run.setup.data for run in runs]), strict=True):
        run.setup = replace(run.setup, data=data)
    return runs, {path: str(error) for path, error in errors.items()}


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


def _share_runs(runs: list[Run], group: Group, quiet: bool, callbacks: list[Callback]) -> dict[Path, str]:
    """Each process fits and analyses whole data sets, and sends the results to process 0 to be written.

    Returns why some have failed, by their directories.
    """
    failures = {}
    for wave in waves(runs, [group.size * batch_limit(run.setup.data) for run in runs]):
        mine = wave[group.rank :: group.size]
        works: list[Callable[[], Any]] = [partial(run.compute, callbacks) for run in mine]
        if group.rank == 0:
            works = [partial(run.execute, quiet=quiet or run is not mine[0], callbacks=callbacks) for run in mine]
        with threads.managed() if len(works) > 1 else nullcontext():
            outcomes = in_lockstep(works)
        messages = []
        for run, outcome in zip(mine, outcomes, strict=True):
            if isinstance(outcome, FAILS_ALONE):
                failures[run.out] = str(outcome)
                outcome = failed_analysis(str(outcome))
            elif isinstance(outcome, Exception):
                raise outcome
            messages.append(Finished(run.progress, outcome))

        for place, first in enumerate(range(0, len(wave), group.size)):
            message = messages[place] if group.rank and place < len(messages) else None
            for run, finished in zip(wave[first + 1 : first + group.size], collect(message, group), strict=False):
                if finished.analysis.summary["status"] == FAILED:
                    failures[run.out] = finished.analysis.summary["reason"]
                else:
                    run.execute(quiet=True, finished=finished)
    return failures
