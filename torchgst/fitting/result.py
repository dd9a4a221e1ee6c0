"""What a fit returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torchgst.data.dataset import Dataset
from torchgst.fitting.options import FitOptions

FAILED = "failed"


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """A finished fit. The gauge of `model` is arbitrary until `analyze` or `fix_gauge` fixes it.

    Attributes:
        model, target: two `GateSet`s or two `LocalGateSet`s. Without a target, that is None.
        status: `"converged"`, `"not_converged"`, `"search_failed"`, or `"stopped"` by a callback. In a list of results
            it may be `"failed"`, and then there is no model.
        reason: why the fit stopped and, if it fell short, what to change.
        deviance: 2 Σ k log(y/p).
        seconds: from loaded data to estimate, with every stage and restart.
        search_rounds: the rounds or restarts that a random start took, else 0.
        history: each step's stage and metrics.
        rank_comparison: with `rank="auto"`, each rank's `deviance`, `parameters` and `aic`.
        noise_widths: with `shrink=True`, the width of each gate's prior; None if the data asked for no prior.
    """

    model: Any
    data: Dataset
    target: Any
    options: FitOptions
    status: str
    reason: str
    deviance: float
    seconds: float
    search_rounds: int = 0
    history: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    rank_comparison: tuple[Mapping[str, float], ...] = ()
    warnings: tuple[str, ...] = ()
    noise_widths: tuple[float, ...] | None = None

    def __repr__(self) -> str:
        if self.status == FAILED:
            return f"FitResult: failed ({self.reason})"
        return (
            f"FitResult: {self.status} ({self.reason})\n"
            f"  model     {self.model.outline()}\n"
            f"  data      {len(self.data):,} circuits, {self.data.n_shots:,.0f} shots\n"
            f"  deviance  {self.deviance:.1f} after {len(self.history)} steps in {self.seconds:.2f} s"
        )
