"""Refits that choose among estimates which fit equally well. They are neither reported nor stored."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchgst.fitting.minimise import minimise
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.fitting.tree.transfer_loss import Prior
from torchgst.geometry import seeded
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search.starts import prepared
from torchgst.quantum.factors import Factors
from torchgst.vectorise import vectorised

# Just enough for a Kraus operator that was cut to zero to grow again.
_PADDING = 1e-7


class Refitter(NamedTuple):
    """Gate sets here are single ones. With several processes, whatever steers the work is taken from process 0."""

    session: Session
    model: KrausModel
    likelihood: TreeLikelihood

    def agree(self, decision: Tensor | bool) -> bool:
        return self.session.group.agree(decision)

    def shared(self, factors: Factors) -> Factors:
        return factors.map(self.session.group.broadcast)

    def refit(self, start: Factors, prior: Prior | None, *, confirm: bool = True) -> tuple[Factors, float]:
        """The optimum near `start`, and its deviance."""
        session = self.session.unrecorded()
        padded = vectorised(prepared)(start.take(None), start.ranks, _PADDING, seeded(0, "valley"), self.model.fixed)
        stage = self.model.final_stage(session)._replace(prior=prior, confirm=confirm)
        solution = minimise(session, "refit", self.model, self.likelihood, self.shared(padded), stage)
        return solution.point.take(0), float(solution.deviance)
