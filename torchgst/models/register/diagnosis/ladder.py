"""Fit the larger models, and decide which of them, if any, explains the misfit.

A higher rank comes first. If it helps, the others must help beyond it, since too low a rank can mimic each of them.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchgst.analysis.sections.fit_test import POOR_FIT
from torchgst.analysis.sections.results import Sections
from torchgst.analysis.stability import Entries, instability
from torchgst.caching import cached_property
from torchgst.data.dataset import Dataset
from torchgst.data.timeline import Timeline
from torchgst.models.register.diagnosis.bench import Bench, Null, Start, Trial
from torchgst.models.register.diagnosis.context import try_context
from torchgst.models.register.diagnosis.drift import Drift, try_drift
from torchgst.models.register.diagnosis.leakage import try_leakage
from torchgst.models.register.diagnosis.moments import Moments
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.models.register.gauge.fixing import in_gauge_of
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.factors import Factors, parameter_count

# The dimension up to which the full rank is tried. Beyond it, the rank is doubled.
_FULL_RANK_UP_TO = 4
# Up to so many parameters, a dense Gauss-Newton matrix takes a few hundred MB and some seconds.
_MOST_PARAMETERS = 5000
# A cause must explain this share of the misfit.
MOST = 0.5


class Rung(NamedTuple):
    """A trial, with what a higher rank below it has gained and added."""

    trial: Trial
    gain: float
    n_parameters: float
    rank: int

    @property
    def net_gain(self) -> float:
        """Beyond what as many useless parameters would gain."""
        return self.gain - self.n_parameters


class Ladder:
    def __init__(
        self, bench: Bench, data: Dataset, timeline: Timeline | None, target: GateSet, sections: Sections
    ) -> None:
        self.bench = bench
        self.target = target
        self.moments = timeline and Moments.of(data, timeline, bench.likelihood)
        stability, test = sections.stability.stability, sections.test
        self.instability = stability.excess_deviance if stability else 0.0
        self.null = Null(test.expected_deviance or 1.0, test.deviance_spread or 1.0, POOR_FIT)
        factors = bench.model.double_factors().to(bench.session.device)
        # Stored refits belong to one gauge, and to one set of times.
        times = b"" if timeline is None else timeline.times.tobytes() + timeline.bin.tobytes()
        name = f"diagnosis {zlib.crc32(repr(sections.gauge.gauge_weights).encode() + times):x}"
        self.start = Start(factors, bench.deviance(factors), self.null, name)
        self.rungs: dict[str, Rung] = {}
        self.not_tried: dict[str, str] = {}
        self.cause: str | None = None

    def in_gauge(self, factors: Factors) -> GateSet:
        return in_gauge_of(self.bench.model.with_factors(factors), self.target)

    def climb(self) -> None:
        start, rank = self.start, self._try_rank()
        is_raised = rank is not None and rank.trial.stands_out
        if (
            rank is not None
            and is_raised
            and rank.trial.factors is not None
            and self._is_affordable(rank.trial.factors)
        ):
            factors = self.in_gauge(rank.trial.factors).double_factors()
            null = self.null.after(rank.n_parameters)
            start = Start(factors, rank.trial.deviance, null, f"{start.name} at rank {rank.rank}")
        below = rank if start is not self.start else None

        beats_rank = {}
        for name, attempt in self._attempts().items():
            if (trial := attempt(start)) is None:
                self.not_tried[name] = "because no gate follows another"
                continue
            gain, n_parameters = (below.gain, below.n_parameters) if below else (0.0, 0.0)
            rung = Rung(trial, trial.gain + gain, trial.n_parameters + n_parameters, start.factors.ranks.kraus)
            self.rungs[name] = rung
            beats_rank[name] = trial.stands_out
            if below and trial.stands_out and rung.net_gain < 2 * below.net_gain:
                # The higher rank may have taken up part of this very cause.
                alone = attempt(self.start)
                beats_rank[name] = alone is not None and alone.gain - alone.n_parameters > below.net_gain
        causes = [name for name, beats in beats_rank.items() if beats]
        if is_raised and not causes:
            causes = ["rank"]
        self.cause = self._best(causes)

    def _best(self, causes: list[str]) -> str | None:
        if explaining := [name for name in causes if self.explained(name) >= MOST]:
            return max(explaining, key=lambda name: self.rungs[name].net_gain)
        if "drift" in causes and self.instability and self.explained_in_time() >= MOST:
            return "drift"
        has_misfit = self.null.excess(self.start.deviance) or self.instability
        return "unknown" if has_misfit else None

    def _is_affordable(self, factors: Factors) -> bool:
        size = parameter_count(self.bench.movable, factors.n_outcomes, factors.dim, factors.ranks)
        return size <= _MOST_PARAMETERS and 10 * 8 * size**2 <= self.bench.session.memory

    def _try_rank(self) -> Rung | None:
        dim, rank = self.bench.model.dim, self.bench.model.rank
        if rank == dim**2:
            self.not_tried["rank"] = "because the rank is full"
            return None
        higher = dim**2 if dim <= _FULL_RANK_UP_TO else min(dim**2, 2 * rank)
        trial = self.bench.at_rank(self.start, higher)
        self.rungs["rank"] = Rung(trial, trial.gain, trial.n_parameters, higher)
        return self.rungs["rank"]

    def _attempts(self) -> dict[str, Callable[[Start], Trial | None]]:
        bench, model = self.bench, self.bench.model
        attempts: dict[str, Callable[[Start], Trial | None]] = {
            "drift": partial(try_drift, bench, moments=self.moments),  # type: ignore[arg-type]
            "context": partial(try_context, bench),
            "leakage": partial(try_leakage, bench),
        }
        obstacles = {}
        if qubit_count(model.dim) not in (1, 2, 3) or 2 ** qubit_count(model.dim) != model.dim:
            obstacles["leakage"] = "which needs a model of one to three qubits with two levels"
        if isinstance(model, ExtendedGateSet) and model.roster.families:
            obstacles |= dict.fromkeys(attempts, "which does not combine with --family")
        if not self._is_affordable(self.start.factors):
            obstacles |= dict.fromkeys(attempts, "because the model is too large; lower --rank or raise --memory")
        if self.moments is None:
            obstacles["drift"] = "because the data have no times"
        self.not_tried |= obstacles
        return {name: attempt for name, attempt in attempts.items() if name not in obstacles}

    def misfit_after(self, name: str) -> float:
        """The deviance beyond shot noise that a model leaves in the counts summed over time."""
        rung = self.rungs[name]
        n_parameters = rung.n_parameters - rung.trial.n_parameters if name == "drift" else rung.n_parameters
        return self.null.after(n_parameters).excess(rung.trial.deviance)

    def explained(self, name: str) -> float:
        """Its share of the whole misfit."""
        gain = max(0.0, self.rungs[name].net_gain)
        in_time = self._instability_after_drift if name == "drift" else self.instability
        return gain / (gain + self.misfit_after(name) + in_time + 1e-300)

    def explained_in_time(self) -> float:
        """The share of the changes in time that drift explains."""
        trial = self.rungs["drift"].trial
        gain = max(0.0, trial.gain - trial.n_parameters)
        return gain / (gain + self._instability_after_drift + 1e-300)

    @cached_property
    def _instability_after_drift(self) -> float:
        if not isinstance(found := self.rungs["drift"].trial.found, Drift) or self.moments is None:
            return self.instability
        counts = self.moments.likelihood.counts.cpu().numpy()[:, found.is_kept]
        bins, rows, finals = np.indices(counts.shape).reshape(3, -1)
        circuits = self.bench.likelihood.circuit_of_rows[found.is_kept]
        # Rows are sorted by circuit, so this numbers each circuit's records.
        records = np.arange(len(circuits)) - np.searchsorted(circuits, circuits)
        outcomes = records[rows] * counts.shape[2] + finals
        left = instability(
            Entries(circuits[rows], outcomes, bins, counts.ravel(), found.residuals[:, found.is_kept].ravel())
        )
        return left.excess if left else 0.0
