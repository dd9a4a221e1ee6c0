"""Compressive gate set tomography in PyTorch.

Names are imported on first use, so that `torchgst --help` does not wait for torch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from torchgst.analysis.figures.diamond import diamond_distance
    from torchgst.api import Analysis, analyze, fit
    from torchgst.data.circuits import Circuits, random_circuits
    from torchgst.data.dataset import Dataset
    from torchgst.errors import InputError, InputWarning
    from torchgst.fitting.losses import deviance
    from torchgst.fitting.options import FitOptions
    from torchgst.fitting.result import FitResult
    from torchgst.fitting.runtime.session import Step
    from torchgst.geometry import ComplexStiefel
    from torchgst.io.counts.datasets import read_dataset
    from torchgst.io.counts.writing import write_dataset
    from torchgst.io.stored.designs import load_design, save_design
    from torchgst.io.stored.estimates import load_estimate, save_estimate
    from torchgst.io.stored.targets import read_target
    from torchgst.models import noise
    from torchgst.models.chip.module import LocalGateSet
    from torchgst.models.distances import mean_squared_error, mean_variation_error
    from torchgst.models.kinds import extend, fix_gauge
    from torchgst.models.noise import simulate
    from torchgst.models.parametric.circuit_loss import CircuitLoss
    from torchgst.models.parametric.module import Parametric
    from torchgst.models.register.builtins import builtin
    from torchgst.models.register.extended.module import ExtendedGateSet
    from torchgst.models.register.extended.needs import standard_target
    from torchgst.models.register.gateset import GateSet
    from torchgst.optim import SaddleFreeNewton
    from torchgst.planning.design import design
    from torchgst.planning.records import Design
    from torchgst.quantum.lindblad import evolve
    from torchgst.reporting import plots
    from torchgst.reporting.report import write_report
    from torchgst.training.cluster import train
    from torchgst.training.results import compare_runs, load_analysis, rebuild_report

_MODULES = {
    ".errors": ("InputError", "InputWarning"),
    ".geometry": ("ComplexStiefel",),
    ".data.circuits": ("Circuits", "random_circuits"),
    ".data.dataset": ("Dataset",),
    ".models.register.extended.module": ("ExtendedGateSet",),
    ".models.register.gateset": ("GateSet",),
    ".models.chip.module": ("LocalGateSet",),
    ".models.noise": ("simulate",),
    ".models.register.builtins": ("builtin",),
    ".models.register.extended.needs": ("standard_target",),
    ".optim": ("SaddleFreeNewton",),
    ".models.parametric.circuit_loss": ("CircuitLoss",),
    ".models.parametric.module": ("Parametric",),
    ".quantum.lindblad": ("evolve",),
    ".fitting.losses": ("deviance",),
    ".fitting.options": ("FitOptions",),
    ".fitting.runtime.session": ("Step",),
    ".fitting.result": ("FitResult",),
    ".planning.design": ("design",),
    ".planning.records": ("Design",),
    ".analysis.figures.diamond": ("diamond_distance",),
    ".models.distances": ("mean_squared_error", "mean_variation_error"),
    ".models.kinds": ("extend", "fix_gauge"),
    ".api": ("Analysis", "analyze", "fit"),
    ".io.counts.datasets": ("read_dataset",),
    ".io.counts.writing": ("write_dataset",),
    ".io.stored.designs": ("load_design", "save_design"),
    ".io.stored.estimates": ("load_estimate", "save_estimate"),
    ".io.stored.targets": ("read_target",),
    ".reporting.report": ("write_report",),
    ".training.cluster": ("train",),
    ".training.results": ("compare_runs", "load_analysis", "rebuild_report"),
}
_SUBMODULES = {"noise": ".models.noise", "plots": ".reporting.plots", "shadows": ".shadows"}
__all__ = [
    "Analysis",
    "CircuitLoss",
    "Circuits",
    "ComplexStiefel",
    "Dataset",
    "Design",
    "ExtendedGateSet",
    "FitOptions",
    "FitResult",
    "GateSet",
    "InputError",
    "InputWarning",
    "LocalGateSet",
    "Parametric",
    "SaddleFreeNewton",
    "Step",
    "analyze",
    "builtin",
    "compare_runs",
    "design",
    "deviance",
    "diamond_distance",
    "evolve",
    "extend",
    "fit",
    "fix_gauge",
    "load_analysis",
    "load_design",
    "load_estimate",
    "mean_squared_error",
    "mean_variation_error",
    "noise",
    "plots",
    "random_circuits",
    "read_dataset",
    "read_target",
    "rebuild_report",
    "save_design",
    "save_estimate",
    "simulate",
    "standard_target",
    "train",
    "write_dataset",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(_SUBMODULES[name], __name__)
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
