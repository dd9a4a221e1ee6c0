"""How a result came about: the data, the options and the steps."""

from __future__ import annotations

import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import torch

from torchgst import __version__
from torchgst.analysis.sections.blocks import Block, Chapter, Picture, Table, note
from torchgst.analysis.sections.section import Section, plain
from torchgst.fitting.likelihood import Residuals
from torchgst.fitting.result import FitResult


@dataclass(frozen=True)
class PastStep:
    stage: str
    deviance: float | None  # the search's first-order steps do not compute it


@dataclass(frozen=True)
class RankRow:
    rank: int
    deviance: float
    parameters: int
    aic: float


@dataclass(frozen=True, kw_only=True)
class RunFacts(Section):
    status: str
    reason: str
    n_circuits: int
    n_shots: float
    max_length: int
    outcomes: tuple[str, ...]
    n_independent: int
    dim: int
    rank: int
    fixed: tuple[str, ...]
    fit_deviance: float
    fit_seconds: float
    search_rounds: int
    rank_comparison: tuple[RankRow, ...]
    seed: int
    options: dict[str, Any]
    versions: dict[str, str]
    history: tuple[PastStep, ...]

    @classmethod
    def of(cls, result: FitResult, residuals: Residuals) -> RunFacts:
        data, model = result.data, result.model
        return cls(
            status=result.status,
            reason=result.reason,
            n_circuits=len(data),
            n_shots=data.n_shots,
            max_length=int(data.circuits.lengths.max()),
            rank=model.rank,
            dim=model.dim,
            fixed=model.fixed,
            outcomes=residuals.outcomes,
            n_independent=int(residuals.n_independent.sum()),
            fit_deviance=result.deviance,
            fit_seconds=result.seconds,
            search_rounds=result.search_rounds,
            rank_comparison=tuple(RankRow(**row) for row in result.rank_comparison),  # type: ignore[arg-type]
            seed=result.options.seed,
            options=plain(result.options),
            versions=dict(_versions()),
            history=tuple(PastStep(step["stage"], step.get("deviance")) for step in result.history),
        )

    def headline(self) -> str:
        status = self.status.replace("_", " ")
        size = f"{self.n_circuits:,} circuits, {self.n_shots:,.0f} shots, {self._model()}"
        return f"{size}: {status} in {self.fit_seconds:.2f} s"

    def _model(self) -> str:
        if self.options.get("model") == "physical":
            return "physical model"
        noise, shared = self.options.get("noise", "free"), "shared " if self.options.get("share") else ""
        if noise == "free":
            return f"{shared}noise of rank {self.rank}" if shared else f"rank {self.rank}"
        return f"{shared}{'Pauli' if noise == 'pauli' else 'depolarising'} noise"

    def terminal(self) -> list[Block]:
        """The comparison of ranks, if there was one."""
        if not self.rank_comparison:
            return []
        lowest = min(row.aic for row in self.rank_comparison)
        rows = [
            [str(row.rank), str(row.parameters), f"{row.deviance:.1f}", f"{row.aic - lowest:.1f}"]
            for row in self.rank_comparison
        ]
        return [Table(["rank", "parameters", "deviance", "AIC above the best"], rows)]

    def chapters(self) -> list[Chapter]:
        versions = ", ".join(f"{name} {number}" for name, number in self.versions.items())
        convergence = Chapter(
            "Convergence",
            [
                Picture("convergence", "Early stages may use only the shorter circuits."),
                note(f"Stopped because: {self.reason}."),
                note(f"Seed {self.seed}; {versions}"),
            ],
        )
        if not self.rank_comparison:
            return [convergence]
        ranks = Chapter("Choice of rank", [*self.terminal(), note("AIC is the deviance plus twice the parameters.")])
        return [ranks, convergence]


@cache
def _versions() -> dict[str, str]:
    """Looking them up takes longer than the figures of a small gate set."""
    own = {"torchgst": __version__, "python": platform.python_version(), "torch": str(torch.__version__)}
    return own | {name: version(name) for name in ("geoopt", "numpy")}
