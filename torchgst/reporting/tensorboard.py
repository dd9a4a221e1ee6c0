"""A run's TensorBoard log: curves while it fits, then the report's table and figures."""

from __future__ import annotations

import itertools
import time
from pathlib import Path
from typing import Any

import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchgst.analysis.gauge.choice import UnitaryGauge
from torchgst.analysis.gauge.group import DEFAULT_WEIGHTS
from torchgst.analysis.sections.text import gate_rows
from torchgst.fitting.loss.kraus import Movable
from torchgst.fitting.runtime.session import Step, log_scalars
from torchgst.model.factors import Factors
from torchgst.model.gateset import GateSet
from torchgst.reporting.plots import Plot
from torchgst.reporting.report import html_table

_FLUSH_SECONDS = 2.0
_RESULTS = ("deviance", "n_sigma", "fit_seconds")


class TensorBoardLog:
    """A callback. Events from `first_step` on that an interrupted run left behind are superseded.

    With `align`, estimates are rotated to the target's gauge before their infidelities are logged.
    """

    def __init__(
        self,
        directory: Path,
        options: dict[str, Any],
        labels: tuple[str, ...],
        target: GateSet | None,
        *,
        first_step: int,
        align: bool,
    ) -> None:
        self.writer = SummaryWriter(str(directory), purge_step=first_step, max_queue=1000)
        self.labels, self.target, self.align = labels, target, align
        self.pending: list[tuple[int, float, Factors]] = []
        self.flushed = time.monotonic()
        self.step = first_step
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in options.items()}
        *self.opening, self.closing = hparams(plain, {f"result/{name}": 0 for name in _RESULTS})
        for summary in self.opening:
            self._add(summary)

    def _add(self, summary: Any) -> None:
        self.writer._get_file_writer().add_summary(summary, self.step)

    def __call__(self, step: Step) -> None:
        self.step = step.index
        log_scalars(self.writer, step)
        if step.factors is not None:
            self.pending.append((step.index, time.time(), step.factors))
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self.flush()

    @torch.no_grad()
    def flush(self) -> None:
        """Infidelities are worked out here, for many steps at once, to keep them out of the fit's time."""
        pending, self.pending = self.pending, []
        for _, steps in itertools.groupby(pending, lambda item: item[2].ranks):
            indices, times, estimates = zip(*steps, strict=True)
            rows = self._infidelities(Factors.stack(estimates)).tolist()
            for index, taken, row in zip(indices, times, rows, strict=True):
                for label, infidelity in zip(self.labels, row, strict=True):
                    self.writer.add_scalar(f"average_infidelity/{label}", infidelity, index, taken)
        self.writer.flush()
        self.flushed = time.monotonic()

    def _infidelities(self, estimates: Factors) -> torch.Tensor:
        dim = estimates.dim
        if self.target is None:
            overlap = torch.linalg.svdvals(estimates.kraus.flatten(-2))[..., 0].square() * dim
        else:
            if self.align:
                target, everything = (
                    self.target.double_factors().map(lambda x: x.to(estimates.state)),
                    Movable(tuple(range(len(self.labels)))),
                )
                estimates = UnitaryGauge(target, everything, DEFAULT_WEIGHTS, target).fix(estimates, steps=2)
            unitaries = self.target.unitaries().to(estimates.kraus)
            overlap = (estimates.kraus * unitaries.conj()[:, None]).sum((-2, -1)).abs().square().sum(-1)
        return (1 - overlap / dim**2) * dim / (dim + 1)

    def finish(self, summary: dict[str, Any], plots: dict[str, Plot]) -> None:
        for name in _RESULTS:
            if summary[name] is not None:
                self.writer.add_scalar(f"result/{name}", summary[name], self.step)
        notes = [["verdict"], *([line] for line in (summary["verdict_text"], *summary["warnings"]))]
        self.writer.add_text("report/gates", f"{html_table(notes)}\n\n{html_table(gate_rows(summary))}", self.step)
        self.writer.add_text(
            "report/findings",
            html_table([["largest errors"], *([f["text"]] for f in summary["findings"][:12])]),
            self.step,
        )
        for name, plot in plots.items():
            image = Summary.Image(height=plot.height, width=plot.width, colorspace=3, encoded_image_string=plot.png)
            self._add(Summary(value=[Summary.Value(tag=f"report/{name}", image=image)]))
        self._add(self.closing)

    def close(self) -> None:
        self.flush()
        self.writer.close()
