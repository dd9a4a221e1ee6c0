"""A run's TensorBoard log: curves while it fits, then the report's table and figures."""

from __future__ import annotations

import itertools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchgst import threads
from torchgst.analysis.sections.blocks import Table
from torchgst.analysis.sections.gates import EXTRA_TITLES
from torchgst.analysis.sections.results import Sections
from torchgst.fitting.runtime.session import Step, log_scalars
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge.running import running_infidelities
from torchgst.quantum.factors import Factors
from torchgst.reporting.pictures import Rendered
from torchgst.reporting.report import html_table

# About as often as TensorBoard reloads.
_FLUSH_SECONDS = 2.0
_RESULTS = ("deviance", "n_sigma", "fit_seconds")
_RGBA = 4


class _Pending(NamedTuple):
    step: int
    time: float
    estimate: Factors


class TensorBoardLog:
    """A callback. Events from `first_step` on that an interrupted run left behind are superseded."""

    def __init__(
        self, directory: Path, options: dict[str, Any], labels: tuple[str, ...], target: GateSet | None, first_step: int
    ) -> None:
        self.writer = SummaryWriter(str(directory), purge_step=first_step, max_queue=1000)
        # A chip's steps bring no estimate, but a few figures of their own.
        target = target if isinstance(target, GateSet) else None
        self.labels = labels if target is None else target.qubit_view().labels
        self.target = None if target is None else target.qubit_view().double_factors()
        self.view_of = target.view_of if target else lambda factors: factors
        self.step = first_step
        self.pending: list[_Pending] = []
        self.flushed = time.monotonic()
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in options.items()}
        # `add_hparams` would open a run of its own, so its three events are written here.
        *opening, self.closing = hparams(plain, {f"result/{name}": 0 for name in _RESULTS})
        for summary in opening:
            self._add(summary)

    def _add(self, summary: Any) -> None:
        self.writer._get_file_writer().add_summary(summary, self.step)

    def __call__(self, step: Step) -> None:
        self.step = step.index
        log_scalars(self.writer, step)
        if step.factors is not None:
            self.pending.append(_Pending(step.index, time.time(), self.view_of(step.factors)))
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self.flush()

    @torch.no_grad()
    def flush(self) -> None:
        """Infidelities are worked out here, for many steps at once, which costs little more than for one."""
        pending, self.pending = self.pending, []
        for _, same_rank in itertools.groupby(pending, lambda item: item.estimate.ranks):
            steps = list(same_rank)
            with threads.managed():  # the last flush comes after the fit has given up its choice of threads
                rows = running_infidelities(Factors.stack([step.estimate for step in steps]), self.target).tolist()
            for step, row in zip(steps, rows, strict=True):
                for label, infidelity in zip(self.labels, row, strict=True):
                    self.writer.add_scalar(f"average_infidelity/{label}", infidelity, step.step, step.time)
        self.writer.flush()
        self.flushed = time.monotonic()

    def finish(self, sections: Sections, pictures: Mapping[str, Rendered]) -> None:
        results = sections.test.deviance, sections.test.n_sigma, sections.run.fit_seconds
        for name, value in zip(_RESULTS, results, strict=True):
            if value is not None:
                self.writer.add_scalar(f"result/{name}", value, self.step)
        for path, figure in [*sections.gates.figures(), *sections.instruments.figures()]:
            is_extra = path.startswith("instruments.") or path.rpartition(".")[2] in EXTRA_TITLES
            if is_extra and figure.best is not None:
                subject, _, name = path.partition(".")[2].rpartition(".")
                self.writer.add_scalar(f"{name}/{subject}", figure.best, self.step)
        tables = [block for block in sections.tables() if isinstance(block, Table)]
        cause = [sections.diagnosis.diagnosis.text] if sections.diagnosis.diagnosis else []
        verdict = _column(
            "verdict", [*cause, sections.test.verdict_text, *sections.open_questions(), *sections.caveats.warnings]
        )
        self.writer.add_text("report/gates", "\n\n".join([verdict, *map(html_table, tables)]), self.step)
        self.writer.add_text("report/findings", _column("largest errors", sections.findings.lines()), self.step)
        for name, (files, width, height) in pictures.items():
            image = Summary.Image(height=height, width=width, colorspace=_RGBA, encoded_image_string=files["png"])
            self._add(Summary(value=[Summary.Value(tag=f"report/{name}", image=image)]))
        self._add(self.closing)

    def close(self) -> None:
        self.flush()
        self.writer.close()


def _column(title: str, lines: list[str]) -> str:
    """In a table, TensorBoard does not read users' text as Markdown."""
    return html_table(Table([title], [[line] for line in lines]))
