"""One run directory, from checked input to report."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchgst.analysis.summary import Analysis, analyze_in
from torchgst.errors import InputError, located
from torchgst.fitting.driver import Fit
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.session import Callback, Progress, Session, Step
from torchgst.io.counts.datasets import read_dataset
from torchgst.io.stored.checkpoints import load_checkpoint, save_checkpoint
from torchgst.io.stored.estimates import ESTIMATE, load_estimate, save_estimate
from torchgst.io.stored.storage import read_mapping, write_file, write_json
from torchgst.io.stored.targets import read_target, target_beside
from torchgst.model.gateset import GateSet
from torchgst.reporting.plots import draw_plots
from torchgst.reporting.report import render
from torchgst.reporting.tensorboard import TensorBoardLog
from torchgst.training.config import RunConfig, resumed_config
from torchgst.training.messages import Finished

RUN, SUMMARY, REPORT, TARGET, START = "run.json", "summary.json", "report.html", "target.npz", "start.npz"


class Run:
    """The constructor only reads, and raises every `InputError`, so bad input leaves nothing behind."""

    def __init__(self, data_path: Path | None, out: Path, options: dict[str, Any], *, resume: bool) -> None:
        self.out = out
        stored = _stored_run(out, resume)
        if data_path is None and stored is None:
            raise InputError(f"{out} holds no run to resume, so the data must be given")
        self.data_path = data_path or Path(stored["data"] if stored else "")
        self.config = config = resumed_config(stored["options"], options) if stored else RunConfig.from_flat(options)
        data = read_dataset(
            self.data_path, dataset=config.dataset, bit_order=config.bit_order, encoding=config.encoding
        )
        if stored and stored["data_sha256"] != data.fingerprint():
            raise InputError(f"{self.data_path} is not the data that the run in {out} was started with")

        # A resumed run uses its own copies, in case the originals have changed.
        source = out / TARGET if stored and (out / TARGET).exists() else config.target
        if source is None and (beside := target_beside(self.data_path)):
            source = beside
        init: str | GateSet = config.init
        if config.init not in ("target", "random"):
            init = load_estimate(out / START if stored and (out / START).exists() else config.init)
            if source is None and (Path(config.init) / TARGET).exists():
                source = Path(config.init) / TARGET
        try:
            target = None if source is None else read_target(source, data)
        except InputError:
            if config.target or config.init == "target":
                raise
            target = None  # nobody asked for this one, and the fit can do without
        with located(self.data_path):
            self.fit = Fit(data, target, init, config.fit)
        self.progress = load_checkpoint(out) if stored else Progress()

    def start(self) -> None:
        """Claim the directory. From the moment that run.json exists, the run can be resumed."""
        try:
            self.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.out}: {error.strerror}") from None
        record = {
            "data": str(self.data_path.resolve()),
            "data_sha256": self.fit.data.fingerprint(),
            "options": self.config.flat(),
        }
        write_json(self.out / RUN, record)
        if self.fit.target is not None:
            save_estimate(self.fit.target, self.out / TARGET, overwrite=True)
        if self.fit.start is not None and self.config.init != "target":
            save_estimate(self.fit.start, self.out / START, overwrite=True)

    def compute(self, callbacks: Iterable[Callback] = (), group: Group = ALONE) -> Analysis:
        """Fit and analyse, adding to `progress`, without writing anything."""
        config, callbacks = self.config, list(callbacks)
        result = self.fit.run(callbacks, self.progress, group)
        session = Session(config.fit, callbacks, self.progress, group)
        analysis = analyze_in(session, result, config.bootstrap, config.parametric, config.gauge_weights)
        return replace(analysis, summary=analysis.summary | {"data": str(self.data_path), "options": config.flat()})

    def execute(self, group: Group = ALONE, *, quiet: bool = False, finished: Finished | None = None) -> Analysis:
        """Compute with checkpoints and logs, and write the results. Another process may have `finished` already."""
        logged = len(self.progress.history)
        self.progress = finished.progress if finished else self.progress
        history = self.progress.history
        log = TensorBoardLog(
            self.out,
            self.config.flat(),
            self.fit.data.labels,
            self.fit.target,
            first_step=logged,
            align=self.config.init != "target",
        )
        for index, step in enumerate(history[logged:], logged):
            log(Step(index, step["stage"], {name: x for name, x in step.items() if name != "stage"}, None))
        saved = time.monotonic()

        def checkpoint(_: Step) -> None:
            nonlocal saved
            if time.monotonic() - saved >= self.config.checkpoint_seconds:
                log.flush()  # first, so that the curves never have a gap before the checkpoint
                save_checkpoint(self.out, self.progress)
                saved = time.monotonic()

        with ExitStack() as stack:
            stack.callback(_quietly, log.close)
            bar = stack.enter_context(
                tqdm(desc="fit", unit=" steps", initial=len(history), leave=False, disable=quiet, mininterval=0.2)
            )
            try:
                callbacks: list[Callback] = [log, lambda step: _advance(bar, step), checkpoint]
                analysis = finished.analysis if finished else self.compute(callbacks, group)
            except BaseException as error:
                if not isinstance(error, OSError):
                    _quietly(log.flush)
                    save_checkpoint(self.out, self.progress)
                raise
            log.flush()
            save_checkpoint(self.out, self.progress)
            save_estimate(analysis.model, self.out / ESTIMATE, overwrite=True)
            plots = draw_plots(analysis.summary, analysis.model, analysis.reference) if self.config.report else {}
            if self.config.report:
                write_file(self.out / REPORT, render(analysis.summary, plots))
            write_json(self.out / SUMMARY, analysis.summary)
            log.finish(analysis.summary, plots)
        return analysis


def _quietly(action: Any) -> None:
    """A log that cannot be written must not hide the error that is being reported."""
    with suppress(OSError):
        action()


def _advance(bar: tqdm, step: Step) -> None:
    name = "deviance" if "deviance" in step.metrics else "loss"
    bar.set_description_str(step.stage, refresh=False)
    bar.set_postfix_str(f"{name} {step.metrics[name]:.6g}", refresh=False)
    bar.update()


def _stored_run(out: Path, resume: bool) -> dict[str, Any] | None:
    if (out / RUN).exists():
        if not resume:
            raise InputError(f"{out} already holds a run; choose another --out, or continue it with --resume")
        stored = read_mapping(out / RUN)
        if not isinstance(stored.get("options"), dict) or not all(
            isinstance(stored.get(key), str) for key in ("data", "data_sha256")
        ):
            raise InputError(f"{out / RUN}: the file is damaged")
        return stored
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out needs a directory")
    if taken := [
        name for name in (ESTIMATE, SUMMARY, REPORT, TARGET, START, "checkpoint.npz") if (out / name).exists()
    ]:
        raise InputError(f"{out} already holds {taken[0]}; choose another --out")
    return None
