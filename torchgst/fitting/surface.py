"""The likelihood of a finished fit, to be explored: all that the analysis needs from this package."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.loss.transfer_loss import Prior
from torchgst.fitting.problem import Problem
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Callback, Session
from torchgst.fitting.second_look import PRIOR_WEIGHT, SAME_FIT
from torchgst.fitting.stages import final_stage, minimise
from torchgst.fitting.starts import FixedParts, prepared, with_ideal_spam
from torchgst.fitting.statistics.information import Lender, ParameterCount, count_parameters
from torchgst.fitting.statistics.linear import LinearEstimate, LinearModel
from torchgst.fitting.statistics.resampling import Resampler
from torchgst.fitting.statistics.shrinkage import shape_prior
from torchgst.fitting.statistics.tangent_model import AMPLITUDE_WIDTH, TangentModel, crossings, is_affordable
from torchgst.geometry import seeded
from torchgst.model.factors import Factors
from torchgst.model.gateset import movable_parts

__all__ = [
    "AMPLITUDE_WIDTH",
    "SAME_FIT",
    "Callback",
    "FitResult",
    "LikelihoodSurface",
    "LinearEstimate",
    "ParameterCount",
    "Prior",
    "TangentModel",
    "crossings",
    "with_ideal_spam",
]


class LikelihoodSurface:
    """Gate sets here are single ones, on `device`.

    An `anchor` is the centre of a weak prior, which holds whatever the data leave open.
    """

    def __init__(
        self,
        result: FitResult,
        callbacks: Iterable[Callback] = (),
        progress: Progress | None = None,
        *,
        distributed: bool = False,
    ) -> None:
        group = Group.world() if distributed else ALONE
        self._session = Session(result.options, callbacks, progress, group)
        self.device = self._session.device
        self.movable = movable_parts(result.model)
        self._problem = Problem.for_model(result.data, result.model, self.device)
        self._noise_widths = result.noise_widths
        self.counts = self._problem.counts[0]
        # With several processes, every branch and every gate set that steers the work goes through these.
        self.agree = group.agree
        self.require_same = group.require_same
        self.within_memory = self._session.within_memory

    @property
    def memory(self) -> int:
        """The budget in bytes, which `within_memory` may lower."""
        return self._session.memory

    def alone(self) -> tuple[Session, Problem]:
        """For work that each process does by itself, and that is reported and stored like the fit's."""
        session = Session(self._session.options, self._session.callbacks, self._session.progress)
        session.memory = self.memory
        return session, self._problem

    def shared(self, model: Factors) -> Factors:
        """Process 0's gate set."""
        return model.map(self._session.group.broadcast)

    def probabilities(self, model: Factors) -> Tensor:
        """Of shape (N, m)."""
        return predict(self._problem.circuits, model.take(None), self.memory)[0]

    def circuit_deviances(self, probabilities: Tensor) -> Tensor:
        """Of shape (N,)."""
        return self._problem.deviances(probabilities)[0]

    def refit(self, start: Factors, fixed_from: Factors, anchor: Factors | None = None) -> tuple[Factors, float]:
        """The optimum near `start` and its deviance. Fixed parts are taken from the gate set `fixed_from`."""
        return self.refit_under(self.prior(start, anchor), start, fixed_from)

    def refit_under(
        self, prior: Prior | None, start: Factors, fixed_from: Factors, *, confirm: bool = True
    ) -> tuple[Factors, float]:
        session = self._session.unrecorded()
        fixed = FixedParts(self.movable, fixed_from)
        # Just enough padding for a Kraus operator that was cut to zero to grow again.
        padded = prepared(start.take(None), start.ranks, 1e-7, seeded(0, "valley"), fixed)
        stage = final_stage(session)._replace(prior=prior, confirm=confirm)
        solution = minimise(session, "refit", self._problem, self.shared(padded), stage)
        return solution.factors.take(0), float(solution.deviance)

    def linear_model(self, model: Factors) -> LinearModel:
        """The data's response to small errors, which the next two methods share."""
        return LinearModel(self._problem, model, self.memory, self._session.group)

    def tangent_model(self, model: Factors, is_inside: Tensor) -> TangentModel | None:
        """The same for any Kraus operators; None if they are too many."""
        if not is_affordable(model, self.movable):
            return None
        return TangentModel(self._problem, model, self.memory, self._session.group, is_inside)

    def count_parameters(self, model: Factors, prior: Prior | None, linear: Lender | None) -> ParameterCount:
        return count_parameters(self._session, self._problem, model, prior, linear)

    def linear_estimate(self, linear: LinearModel, anchor: Factors | None, *, robust: bool) -> LinearEstimate:
        """How far positivity has pulled the model, and how uncertain it is."""
        return linear.estimate(robust=robust, width_limit=1.0 if anchor is None else PRIOR_WEIGHT**-0.5)

    def refit_resamples(
        self,
        model: Factors,
        source: Tensor,
        count: int,
        *,
        prior: Prior | None,
        finish: Callable[[Factors], Factors],
        finish_bytes: int,
        name: str,
    ) -> Factors:
        """The estimates that converged, of `count` data sets drawn from the probabilities `source` (N, m).

        Each batch goes through `finish`, which needs `finish_bytes` per model, and is stored under `name`.
        """
        resampler = Resampler(self._session, self._problem, model, source, prior, finish)
        refits = resampler.run(count, name, finish_bytes)
        return refits.factors.take(refits.converged > 0)

    def prior(self, model: Factors, anchor: Factors | None) -> Prior | None:
        """That of a shrunk fit holds the shape of the noise better than an anchor's would."""
        if self._noise_widths is not None:
            return shape_prior(model, self.counts.new_tensor(self._noise_widths))
        return None if anchor is None else Prior(to_transfer(anchor), PRIOR_WEIGHT)
