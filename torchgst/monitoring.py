"""A fit's TensorBoard log: curves while it runs, and then its figures, as numbers that compare runs and as tables."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from torchgst import threads
from torchgst.analysis.comparison import main_figures
from torchgst.analysis.sections.blocks import Table, html_table
from torchgst.analysis.sections.gates import EXTRA_TITLES
from torchgst.analysis.sections.results import Sections
from torchgst.fitting.model import Setup
from torchgst.fitting.runtime.session import STAGES, Step
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge.running import running_infidelities
from torchgst.quantum.factors import Factors
from torchgst.signals import uninterrupted

# About as often as TensorBoard reloads.
_FLUSH_SECONDS = 2.0
_RGBA = 4
# These options are always among the hyperparameters. Others are if they were changed, and can change a result.
_ALWAYS_SHOWN = ("model", "rank", "init", "seed")
_NEVER_SHOWN = ("report", "checkpoint_seconds", "encoding", "memory")
# Where the next fit goes on, in each writer of a user's.
_next_steps: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


class _Pending(NamedTuple):
    step: int
    time: float
    estimate: Factors


def hyperparameters(
    setup: Setup, source: str, options: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """`source` names the data."""
    shown = {
        name: value
        for name, value in options.items()
        if name in _ALWAYS_SHOWN or (value != defaults.get(name) and name not in _NEVER_SHOWN)
    }
    plain = {name: value if isinstance(value, int | float) else str(value) for name, value in shown.items()}
    return {"data": source, "circuits": len(setup.data), "shots": float(setup.data.n_shots), **plain}


class TensorBoardLog:
    """A callback. Of a `writer` that has only `add_scalar`, it uses just that.

    A `SummaryWriter` hands its events to a thread through a queue, so no signal may cut a write short.
    """

    def __init__(self, writer: Any, setup: Setup, settings: dict[str, Any], first_step: int = 0) -> None:
        self.writer, self.settings = writer, settings
        # A chip's steps bring no estimate, but a few figures of their own.
        target = setup.target if isinstance(setup.target, GateSet) else None
        self.labels = setup.data.labels if target is None else target.qubit_view().labels
        self.target = None if target is None else target.qubit_view().double_factors()
        self.view_of = target.view_of if target else lambda factors: factors
        self.is_full_writer = hasattr(writer, "_get_file_writer")
        self.offset = _next_steps.get(writer, 0) if self.is_full_writer else 0
        self.step = self.offset + first_step
        self.pending: list[_Pending] = []
        self.flushed = time.monotonic()

    @uninterrupted()
    def __call__(self, step: Step) -> None:
        self.step = self.offset + step.index
        if self.is_full_writer:
            _next_steps[self.writer] = self.step + 1
        section = "fit" if step.stage in ("least-squares", "likelihood") else step.stage
        self.writer.add_scalar("fit/stage", STAGES.index(step.stage), self.step)
        for name, value in step.metrics.items():
            self.writer.add_scalar(name if "/" in name else f"{section}/{name}", value, self.step)
        if step.factors is not None:
            self.pending.append(_Pending(self.step, time.time(), self.view_of(step.factors)))
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self.flush()

    @uninterrupted()
    @torch.no_grad()
    def flush(self) -> None:
        """Infidelities are worked out here, for many steps at once, which costs little more than for one."""
        pending, self.pending = self.pending, []
        for _, same_rank in itertools.groupby(pending, lambda item: item.estimate.ranks):
            steps = list(same_rank)
            with threads.managed():  # the last flush comes after the fit has given up its choice of threads
                rows = running_infidelities(Factors.stack([step.estimate for step in steps]), self.target).tolist()
            for step, row in zip(steps, rows, strict=True):
                when = (step.step, step.time) if self.is_full_writer else (step.step,)
                for label, infidelity in zip(self.labels, row, strict=True):
                    self.writer.add_scalar(f"average_infidelity/{label}", infidelity, *when)
        if self.is_full_writer:
            self.writer.flush()
        self.flushed = time.monotonic()

    @uninterrupted()
    def finish(self, sections: Sections, pictures: Mapping[str, Any]) -> None:
        """`pictures` are rendered plots, by name."""
        results = {f"result/{name}": value for name, value in _results(sections) if value is not None}
        for tag, value in [*results.items(), *_extra_figures(sections)]:
            self.writer.add_scalar(tag, value, self.step)
        if not self.is_full_writer:
            return
        from tensorboard.compat.proto.summary_pb2 import Summary
        from torch.utils.tensorboard.summary import hparams

        tables = [block for block in sections.tables() if isinstance(block, Table)]
        cause = [sections.diagnosis.diagnosis.text] if sections.diagnosis.diagnosis else []
        caveats = [*cause, sections.test.verdict_text, *sections.open_questions(), *sections.caveats.warnings]
        text = "\n\n".join([_column("verdict", caveats), *map(html_table, tables)])
        self.writer.add_text("report/gates", text, self.step)
        self.writer.add_text("report/findings", _column("largest errors", sections.findings.lines()), self.step)
        # `add_hparams` would open a run of its own, so its events are written here.
        summaries = list(hparams(self.settings, results))
        for name, (files, width, height) in pictures.items():
            image = Summary.Image(height=height, width=width, colorspace=_RGBA, encoded_image_string=files["png"])
            summaries.append(Summary(value=[Summary.Value(tag=f"report/{name}", image=image)]))
        for summary in summaries:
            self.writer._get_file_writer().add_summary(summary, self.step)


def _results(sections: Sections) -> Iterator[tuple[str, float | None]]:
    yield "deviance", sections.test.deviance
    yield "n_sigma", sections.test.n_sigma
    yield "fit_seconds", sections.run.fit_seconds
    infidelities = [gate.figures.average_infidelity.best for gate in sections.gates.gates]
    if None not in infidelities:
        yield "mean_average_infidelity", fmean(value or 0.0 for value in infidelities)
    if sections.has_many_figures:
        return
    for entry, figure in main_figures(sections).items():
        name = entry.name.replace(" ", "_")
        yield f"{name}/{entry.subject}", figure.best
        yield f"{name}_error/{entry.subject}", figure.standard_error and figure.error


def _extra_figures(sections: Sections) -> Iterator[tuple[str, float]]:
    """Those of instruments, leakage and families also have a section each."""
    for path, figure in [*sections.gates.figures(), *sections.instruments.figures()]:
        is_extra = path.startswith("instruments.") or path.rpartition(".")[2] in EXTRA_TITLES
        if is_extra and figure.best is not None:
            subject, _, name = path.partition(".")[2].rpartition(".")
            yield f"{name}/{subject}", figure.best


def _column(title: str, lines: list[str]) -> str:
    """In a table, TensorBoard does not read users' text as Markdown."""
    return html_table(Table([title], [[line] for line in lines]))
