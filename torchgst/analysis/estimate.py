"""What the analysis needs to know about a finished fit. Each kind of model implements it in its own folder."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchgst.analysis.figures.key import KeyFigures
from torchgst.analysis.linear import Linearisation
from torchgst.analysis.options import AnalysisOptions
from torchgst.analysis.posterior import Posterior
from torchgst.analysis.sections.fit_test import FitTest
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.sections.run import RunFacts
from torchgst.analysis.stability import Entries
from torchgst.data.dataset import Dataset
from torchgst.data.timeline import Timeline
from torchgst.fitting.curvature.base import ParameterCount
from torchgst.fitting.likelihood import Likelihood, Residuals
from torchgst.fitting.model import Model
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.records import Point
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.quantum.factors import Transfer

# So many deviations give a spread to 10%, which is enough to tell open from determined.
_OPEN_SAMPLES = 50


class Verdict(NamedTuple):
    run: RunFacts
    test: FitTest
    failing_qubits: tuple[str, ...]  # if the likelihood can tell


class Rival(NamedTuple):
    module: Any
    deviance: float
    angles: dict[str, list[float]]  # by gate, as `GateFigures.hamiltonian`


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
    def describe(self, posterior: Posterior, verdict: Verdict) -> Sections:
        """Every figure."""

    def reported_module(self) -> Any:
        """The estimate, as `Analysis.model` and `estimate.npz` hold it."""
        return self.model.module(self.point)

    def open_errors(self) -> Tensor | None:
        """Rows for `Posterior.open_errors`; None if there are none. By default, what is left of a wide prior."""
        if self.linearisation is None:
            self.notes.append("Without Hessian error bars, it is not checked which figures these circuits determine.")
            return None
        linearisation = self.linearisation
        curvature = linearisation.curvature(linearisation.wide_prior())
        _, samples = curvature.solve_and_sample(linearisation.score[None], _OPEN_SAMPLES)
        return self.without_gauge(linearisation.changes(samples / len(samples) ** 0.5))

    def rivals(self, sections: Sections) -> list[Rival]:
        """Other optima of the likelihood that might fit as well."""
        return []

    def n_to_outnumber(self, count: ParameterCount) -> int:
        """The parameters that the independent frequencies must exceed, for the fit to be testable."""
        return self.n_parameters()

    def fix_gauge(self, points: Point) -> Point:
        """For refits near the estimate."""
        return points

    def without_gauge(self, changes: Tensor) -> Tensor:
        """What `fix_gauge` would leave of small changes (C, T) of the channels."""
        return changes

    def key_figures(self, channels: Tensor) -> KeyFigures:
        """Of channels (..., T). Only a model that `design --optimize` serves needs this and the next method."""
        raise NotImplementedError

    def as_register(self, data: Dataset, changes: Tensor) -> tuple[TreeLikelihood, Transfer, Tensor]:
        """Other data under this model, its gate set, and changes (C, T) of the channels as those of the gate set."""
        raise NotImplementedError

    def bytes_to_fix_gauge(self) -> int:
        """For each point."""
        return 1

    def entries_in_time(self, timeline: Timeline) -> list[Entries]:
        """For the test of stability: all counts, and perhaps some parts of them."""
        return [Entries.of(self.result.data, timeline)]

    def diagnosed(self, sections: Sections, timeline: Timeline | None) -> Sections:
        """With what larger models say about the misfit. The dear ones are tried only if the options ask for it."""
        return sections
