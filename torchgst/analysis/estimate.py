"""What the analysis needs to know about a finished fit. Each kind of model implements it in its own folder."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchgst.analysis.linear import LinearEstimate, Linearisation
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.stability import Entries
from torchgst.data.timeline import Timeline
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Likelihood, Residuals
from torchgst.fitting.model import Model
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import Point
from torchgst.fitting.runtime.session import Session


class Verdict(NamedTuple):
    run: RunFacts
    test: FitTest
    failing_qubits: tuple[str, ...]  # if the likelihood can tell


class Estimate(ABC, Generic[Point]):
    """A fitted model in its gauge. Its methods may add caveats to `notes`."""

    model: Model
    likelihood: Likelihood
    point: Point
    """A batch of one."""
    reference: Any
    """The module that the figures compare with."""
    linearisation: Linearisation | None
    """None if the fit has not converged, or the model is too large."""
    prior: Any = None
    """The `Stage.prior` of a refit, unless it is that of the final stage."""
    convention = ""
    """What, beside the options, decides the gauge. Stored resamples are reused only under the same one."""

    def __init__(self, session: Session, result: FitResult, options: AnalysisOptions) -> None:
        self.session = session
        self.result = result
        self.options = options
        self.notes: list[str] = []

    @abstractmethod
    def residuals(self) -> Residuals: ...

    @abstractmethod
    def n_parameters(self) -> int:
        """Of the model, without the gauge."""

    @abstractmethod
    def count_parameters(self) -> ParameterCount:
        """Those that the data determine."""

    @abstractmethod
    def open_errors(self, linear: LinearEstimate | None) -> Tensor | None:
        """Rows for `Posterior.open_errors`, given the linear estimate in the gauge. None if there are none."""

    @abstractmethod
    def describe(self, posterior: Posterior, verdict: Verdict) -> Sections:
        """Every figure."""

    def n_to_outnumber(self, count: ParameterCount) -> int:
        """The parameters that the independent frequencies must exceed, for the fit to be testable."""
        return self.n_parameters()

    def fix_gauge(self, points: Point) -> Point:
        """For refits near the estimate."""
        return points

    def without_gauge(self, changes: Tensor) -> Tensor:
        """What `fix_gauge` would leave of small changes (C, T) of the channels."""
        return changes

    def bytes_to_fix_gauge(self) -> int:
        """For each point."""
        return 1

    def entries_in_time(self, timeline: Timeline) -> list[Entries]:
        """For the test of stability: all counts, and perhaps some parts of them."""
        return [Entries.of(self.result.data, timeline)]

    def diagnosed(self, sections: Sections, timeline: Timeline | None) -> Sections:
        """With what larger models say about the misfit."""
        return sections
