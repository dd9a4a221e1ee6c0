"""One run, from checked input to report."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from torchgst.api import Analysis, run_analysis
from torchgst.data.dataset import Dataset
from torchgst.data.outcomes import modelled_outcomes
from torchgst.errors import InputError, InputWarning, located
from torchgst.fitting.driver import run_fit
from torchgst.fitting.model import Setup
from torchgst.fitting.options import CHIP_MODELS
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Callback, Step, Stopped
from torchgst.heap import reusing_memory
from torchgst.io.counts.datasets import read_files
from torchgst.io.stored import storage
from torchgst.io.stored.checkpoints import load_checkpoint, save_checkpoint, set_aside_damaged
from torchgst.io.stored.estimates import load_estimate, save_estimate
from torchgst.models.kinds import checked_setup, users_module
from torchgst.monitoring import TensorBoardLog, hyperparameters
from torchgst.signals import uninterrupted
from torchgst.training.config import RunConfig, resumed_config
from torchgst.training.directory import RUN, START, TARGET, RunDirectory
from torchgst.training.display import display
from torchgst.training.messages import Finished
from torchgst.training.sources import Source
from torchgst.training.targets import TargetSources, chip_target, register_target


class Request:
    """What a run is asked to do. Building it reads no data and touches no device."""

    def __init__(self, sources: list[Source], out: Path, options: dict[str, Any], *, resume: bool) -> None:
        self.module, options = users_module(options)
        self.directory = RunDirectory(out)
        self.resume = resume
        self.stored = stored = self.directory.stored_run(resume=resume)
        if stored is None:
            if not sources:
                raise InputError(f"{out} holds no run to resume, so the data must be given")
            self.config = RunConfig.from_flat(options)
        else:
            self.config = resumed_config(stored["options"], options)
            stored_paths = [stored["data"]] if isinstance(stored["data"], str) else stored["data"]
            sources = sources or [Source(Path(str(path))) for path in stored_paths]
        self.sources = sources
        self.data_paths = [source.path_for(out) for source in sources]


class Run:
    """The constructor only reads, and raises every `InputError`, so bad input leaves nothing behind."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.directory = request.directory
        self.out = request.directory.path
        self.config = request.config
        self.data_name = ", ".join(map(str, request.data_paths))
        data = read_files([source.path for source in request.sources], self.config.reading)
        self.fingerprint = data.fingerprint()
        if request.stored and request.stored["data_sha256"] != self.fingerprint:
            raise InputError(f"{self.data_name} is not the data that the run in {self.out} was started with")
        if request.stored and request.stored.get("format_version", 1) == 1:
            self.config = _with_dimension_of_version_1(self.config, data)

        self.setup = self._checked_setup(data, self._init())
        self.progress = load_checkpoint(self.out) if request.stored else Progress()

    def _init(self) -> Any:
        init = self.config.init
        if init in ("target", "random"):
            return init
        if not self.config.fit.is_parametric:
            return load_estimate(self.own_copy(START) or init)
        if "parameter_values" not in (summary := RunDirectory(Path(init)).read_summary()):
            raise InputError(f"{init} is no fit of a model of your own, so it has no parameters to start from")
        return summary["parameter_values"]

    def _checked_setup(self, data: Dataset, init: Any) -> Setup:
        find_target = chip_target if self.config.fit.model in CHIP_MODELS else register_target
        target, options, notes = find_target(self.config, data, self._target_sources())
        with located(self.data_name):
            setup = checked_setup(data, target, init, options, self.request.module)
        return replace(setup, notes=(*notes, *setup.notes))

    def _target_sources(self) -> TargetSources:
        of_earlier_run = None
        if self.config.init not in ("target", "random") and (Path(self.config.init) / TARGET).exists():
            of_earlier_run = Path(self.config.init) / TARGET
        return TargetSources(self.own_copy(TARGET), of_earlier_run, self.request.data_paths[0], self.data_name)

    def own_copy(self, name: str) -> Path | None:
        """A resumed run uses its own copies, in case the originals have changed."""
        return self.out / name if self.request.stored and (self.out / name).exists() else None

    def describe(self) -> str:
        """What must be the same on every process."""
        options = self.config.flat() | dict.fromkeys(
            ("device", "memory", "target", "init", "coupling", "model", "checkpoint_seconds")
        )
        return repr((self.fingerprint, options))

    def start(self) -> None:
        """Claim the directory, which must be locked. From the moment that run.json exists, the run can be resumed."""
        request = self.request
        if self.directory.stored_run(resume=request.resume) != request.stored:
            raise InputError(f"another job has just written to {self.out}; choose another --out, or try again")
        for source in request.sources:
            source.keep_in(self.out)
        set_aside_damaged(self.out)
        paths = [str(path.resolve()) for path in request.data_paths]
        record = {"data": _one_or_all(paths), "data_sha256": self.fingerprint, "options": self.config.flat()}
        storage.write_json(self.out / RUN, storage.RUN, record)
        if self.setup.target is not None:
            save_estimate(self.setup.target, self.out / TARGET, overwrite=True)
        if self.setup.start is not None and self.config.init != "target" and not self.config.fit.is_parametric:
            save_estimate(self.setup.start, self.out / START, overwrite=True)

    @reusing_memory()
    def compute(self, callbacks: Iterable[Callback] = (), group: Group = ALONE) -> Analysis:
        """Fit and analyse, adding to `progress`, without writing anything."""
        callbacks = list(callbacks)
        result = run_fit(self.setup, callbacks, self.progress, group)
        analysis = None
        if result.status != "stopped":
            with suppress(Stopped):
                analysis = run_analysis(result, self.config.analysis(), callbacks, self.progress, group)
        if analysis is None:  # a callback has had enough, so there are no further fits
            result = replace(result, options=replace(result.options, diagnose=False))
            analysis = run_analysis(result, replace(self.config.analysis(), bootstrap=0), (), self.progress, group)
        inputs = {"data": _one_or_all(list(map(str, self.request.data_paths))), "options": self.config.flat()}
        return replace(analysis, summary=analysis.summary | inputs)

    def execute(
        self,
        group: Group = ALONE,
        *,
        quiet: bool = False,
        callbacks: Iterable[Callback] = (),
        finished: Finished | None = None,
        announce: Callable[[Analysis], None] | None = None,
    ) -> None:
        """Compute with checkpoints and logs, and write the results. Another process may have `finished` already.

        `announce` gets the analysis before the report is drawn, which takes longer than a small fit.
        """
        n_logged = len(self.progress.history)
        source = ", ".join(path.name for path in self.request.data_paths)
        settings = hyperparameters(self.setup, source, self.config.flat(), RunConfig().flat())
        # Events from this step on that an interrupted run left behind are superseded.
        writer = SummaryWriter(str(self.out), purge_step=n_logged, max_queue=1000)
        log = TensorBoardLog(writer, self.setup, settings, n_logged)
        with ExitStack() as stack:
            stack.callback(_quietly, writer.close)
            if finished:
                self.progress, analysis = finished
                for index, step in enumerate(self.progress.history[n_logged:], n_logged):
                    log(Step(index, step["stage"], {name: step[name] for name in step if name != "stage"}, None))
            else:
                analysis = self._compute_with_checkpoints(log, callbacks, group, quiet)
            with uninterrupted():
                self._save(log)
                self.directory.write_results(analysis)
            if announce:
                announce(analysis)
            pictures = self.directory.write_report(analysis, with_png=True) if self.config.report else {}
            log.finish(analysis.sections, pictures)

    @uninterrupted()
    def _save(self, log: TensorBoardLog) -> None:
        log.flush()  # first, so that the curves never have a gap before the checkpoint
        save_checkpoint(self.out, self.progress)

    def _compute_with_checkpoints(
        self, log: TensorBoardLog, callbacks: Iterable[Callback], group: Group, quiet: bool
    ) -> Analysis:
        last_saved = time.monotonic()

        def checkpoint(_: Step) -> None:
            nonlocal last_saved
            if time.monotonic() - last_saved >= self.config.checkpoint_seconds:
                self._save(log)
                last_saved = time.monotonic()

        try:
            with closing(display(len(self.progress.history), quiet=quiet)) as show:
                return self.compute([log, show, checkpoint, *callbacks], group)
        except OSError:
            raise  # the disk has failed, and the last checkpoint is the best that there will be
        except BaseException:
            with uninterrupted():
                _quietly(log.flush)
                save_checkpoint(self.out, self.progress)
            raise


def _one_or_all(paths: list[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else paths


def _with_dimension_of_version_1(config: RunConfig, data: Dataset) -> RunConfig:
    """With no target, version 1 gave every outcome a level, even one that never occurred. Its checkpoints have them."""
    is_blind = config.init == "random" and config.target is None and not config.fit.fix
    if not is_blind or config.fit.dim or modelled_outcomes(data, None, None)[0].outcomes == data.outcomes:
        return config
    message = "this run gives a level to an outcome that all but never occurs; a new run would not"
    warnings.warn(message, InputWarning, stacklevel=2)
    return replace(config, fit=replace(config.fit, dim=len(data.outcomes)))


def _quietly(action: Callable[[], None]) -> None:
    """A log that cannot be written must not hide the error that is being reported."""
    with suppress(OSError):
        action()
