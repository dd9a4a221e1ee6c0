"""The likelihood of a finished fit, to be explored: all that the analysis needs from this package."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgst.contraction.real_form import to_transfer
from torchgst.fitting.information import Information, information
from torchgst.fitting.loss.chunks import predict
from torchgst.fitting.loss.losses import Pearson, circuit_deviances
from torchgst.fitting.loss.transfer_loss import Prior, TransferExpansion, TransferLoss
from torchgst.fitting.problem import Problem
from torchgst.fitting.resampling import Resampler
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import ALONE, Group
from torchgst.fitting.runtime.records import Progress
from torchgst.fitting.runtime.session import Callback, Session
from torchgst.fitting.second_look import PRIOR_WEIGHT, SAME_FIT
from torchgst.fitting.stages import final_stage, minimise
from torchgst.fitting.starts import FixedParts, prepared, with_ideal_spam
from torchgst.geometry import seeded
from torchgst.model.factors import Factors, Transfer
from torchgst.model.gateset import movable_parts

__all__ = ["SAME_FIT", "Callback", "FitResult", "LikelihoodSurface", "Linearised", "with_ideal_spam"]


class Linearised(NamedTuple):
    """The weighted least-squares problem JᵀWJ x = JᵀW(y − p) of one gate set, with no constraint on x."""

    right_side: Transfer
    product: Callable[[Transfer], Transfer]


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
        self._problem = Problem.of(result.data, self.movable, self.device)
        self.counts = self._problem.counts[0]
        # With several processes, every branch and every gate set that steers the work goes through these.
        self.agree = group.agree
        self.require_same = group.require_same
        self.within_memory = self._session.within_memory

    @property
    def memory(self) -> int:
        """The budget in bytes, which `within_memory` may lower."""
        return self._session.memory

    def shared(self, model: Factors) -> Factors:
        """Process 0's gate set."""
        return model.map(self._session.group.broadcast)

    def probabilities(self, model: Factors) -> Tensor:
        """Of shape (N, m)."""
        return predict(self._problem.circuits, model.take(None), self.memory)[0]

    def circuit_deviances(self, probabilities: Tensor) -> Tensor:
        """Of shape (N,)."""
        return circuit_deviances(probabilities, self.counts)

    def refit(self, start: Factors, fixed_from: Factors, anchor: Factors | None = None) -> tuple[Factors, float]:
        """The optimum near `start` and its deviance. Fixed parts are taken from the gate set `fixed_from`."""
        session = self._session.unrecorded()
        fixed = FixedParts(self.movable, fixed_from)
        # Just enough padding for a Kraus operator that was cut to zero to grow again.
        padded = prepared(start.take(None), start.ranks, 1e-7, seeded(0, "valley"), fixed)
        stage = final_stage(session)._replace(prior=self._prior(anchor))
        solution = minimise(session, "refit", self._problem, self.shared(padded), stage)
        return solution.factors.take(0), float(solution.deviance)

    def information(self, model: Factors, *, covariance: bool, anchor: Factors | None) -> Information:
        weight = 0.0 if anchor is None else PRIOR_WEIGHT
        return information(self._session, self._problem, model, covariance=covariance, prior_weight=weight)

    def linearised(self, model: Transfer) -> Linearised:
        """In the operator basis of `model`. Each process works alone."""
        problem = self._problem
        loss = TransferLoss(problem.circuits, problem.counts, Pearson, dim=model.dim, n_models=1, memory=self.memory)
        expansion = TransferExpansion(loss, model.map(lambda part: part[None]), torch.float64)

        def product(direction: Transfer) -> Transfer:
            change = expansion.gradient_change(direction.map(lambda part: part[None, None]), gauss_newton=True)
            return change.map(lambda part: part[0, 0] / 2)

        return Linearised(expansion.gradient.map(lambda part: -part[0] / 2), product)

    def refit_resamples(
        self,
        model: Factors,
        source: Tensor,
        count: int,
        *,
        anchor: Factors | None,
        finish: Callable[[Factors], Factors],
        finish_bytes: int,
        name: str,
    ) -> Factors:
        """The estimates that converged, of `count` data sets drawn from the probabilities `source` (N, m).

        Each batch goes through `finish`, which needs `finish_bytes` per model, and is stored under `name`.
        """
        resampler = Resampler(self._session, self._problem, model, source, self._prior(anchor), finish)
        refits = resampler.run(count, name, finish_bytes)
        return refits.factors.take(refits.converged > 0)

    @staticmethod
    def _prior(anchor: Factors | None) -> Prior | None:
        return None if anchor is None else Prior(to_transfer(anchor), PRIOR_WEIGHT)
