"""Plain gate sets, which can also be searched for without a target, shrunk, and fitted as in the paper."""

from __future__ import annotations

from dataclasses import dataclass

from torchgst.fitting.model import Padding, Setup, Start
from torchgst.fitting.runtime.records import Iterate
from torchgst.fitting.runtime.session import Session
from torchgst.fitting.tree.likelihood import TreeLikelihood
from torchgst.models.register.model import KrausModel
from torchgst.models.register.search import paper
from torchgst.models.register.search.rounds import Search
from torchgst.models.register.search.second_look import second_look
from torchgst.models.register.shrinkage import shrink
from torchgst.quantum.factors import Factors

# Rounds that a second look may search for: the first cycle through the recipes, at low effort.
_SECOND_LOOK_ROUNDS = 8


@dataclass(frozen=True)
class PlainModel(KrausModel):
    def start(self, session: Session, setup: Setup, likelihood: TreeLikelihood) -> Start:
        if setup.start is not None:
            return super().start(session, setup, likelihood)
        if session.options.method == "newton":
            point, outcome = Search(session, self, likelihood).run(session.options.search_rounds)
        else:
            point, outcome = paper.search(session, self, likelihood)
        return Start(self, point, Padding.WARM, outcome)

    def refine(self, session: Session, likelihood: TreeLikelihood, start: Factors) -> Iterate[Factors]:
        if session.options.method == "newton":
            return super().refine(session, likelihood, start)
        return paper.refine(session, self, likelihood, start)

    def second_look(
        self, session: Session, likelihood: TreeLikelihood, solution: Iterate[Factors], start: Start
    ) -> Iterate[Factors]:
        if session.options.method != "newton":
            return solution

        def search(incumbent: Factors) -> Factors:
            n_rounds = min(_SECOND_LOOK_ROUNDS, session.options.search_rounds)
            return Search(session, self, likelihood).run(n_rounds, incumbent).point

        return second_look(session, self, likelihood, solution, start.point, None if start.search else search)

    def shrink(
        self, session: Session, likelihood: TreeLikelihood, solution: Iterate[Factors]
    ) -> tuple[Iterate[Factors], tuple[float, ...] | None]:
        return shrink(session, self, likelihood, solution)
