"""Compressive gate set tomography in PyTorch.

Names are imported on first use, so that `torchgst --help` does not wait for torch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from torchgst.analysis.figures.diamond import diamond_distance
    from torchgst.analysis.figures.distances import mean_squared_error, mean_variation_error
    from torchgst.analysis.gauge.fixing import fix_gauge
    from torchgst.analysis.summary import Analysis, analyze
    from torchgst.errors import InputError, InputWarning
    from torchgst.fitting.driver import fit
    from torchgst.fitting.loss.circuit_loss import CircuitLoss
    from torchgst.fitting.loss.losses import deviance
    from torchgst.fitting.options import FitOptions
    from torchgst.fitting.result import FitResult
    from torchgst.fitting.runtime.session import Step
    from torchgst.geometry import ComplexStiefel
    from torchgst.io.counts.datasets import read_dataset
    from torchgst.io.counts.writing import write_dataset
    from torchgst.io.stored.designs import load_design, save_design
    from torchgst.io.stored.estimates import load_estimate, save_estimate
    from torchgst.io.stored.targets import read_target
    from torchgst.model import noise
    from torchgst.model.builtins import builtin
    from torchgst.model.circuits import Circuits, random_circuits
    from torchgst.model.dataset import Dataset
    from torchgst.model.extended.ideal import extend
    from torchgst.model.extended.module import ExtendedGateSet
    from torchgst.model.extended.needs import standard_target
    from torchgst.model.gateset import GateSet
    from torchgst.model.local.module import LocalGateSet
    from torchgst.model.noise import simulate
    from torchgst.optim import SaddleFreeNewton
    from torchgst.planning.design import Design, design
    from torchgst.reporting import plots
    from torchgst.reporting.report import write_report
    from torchgst.training.cluster import train
    from torchgst.training.results import compare_runs, load_analysis, rebuild_report

_MODULES = {
    ".errors": ("InputError", "InputWarning"),
    ".geometry": ("ComplexStiefel",),
    ".model.circuits": ("Circuits", "random_circuits"),
    ".model.dataset": ("Dataset",),
    ".model.extended.ideal": ("extend",),
    ".model.extended.module": ("ExtendedGateSet",),
    ".model.gateset": ("GateSet",),
    ".model.local.module": ("LocalGateSet",),
    ".model.noise": ("simulate",),
    ".model.builtins": ("builtin",),
    ".model.extended.needs": ("standard_target",),
    ".optim": ("SaddleFreeNewton",),
    ".fitting.driver": ("fit",),
    ".fitting.loss.circuit_loss": ("CircuitLoss",),
    ".fitting.loss.losses": ("deviance",),
    ".fitting.options": ("FitOptions",),
    ".fitting.runtime.session": ("Step",),
    ".fitting.result": ("FitResult",),
    ".planning.design": ("Design", "design"),
    ".analysis.figures.diamond": ("diamond_distance",),
    ".analysis.figures.distances": ("mean_squared_error", "mean_variation_error"),
    ".analysis.gauge.fixing": ("fix_gauge",),
    ".analysis.summary": ("Analysis", "analyze"),
    ".io.counts.datasets": ("read_dataset",),
    ".io.counts.writing": ("write_dataset",),
    ".io.stored.designs": ("load_design", "save_design"),
    ".io.stored.estimates": ("load_estimate", "save_estimate"),
    ".io.stored.targets": ("read_target",),
    ".reporting.report": ("write_report",),
    ".training.cluster": ("train",),
    ".training.results": ("compare_runs", "load_analysis", "rebuild_report"),
}
_SUBMODULES = {"noise": ".model.noise", "plots": ".reporting.plots", "shadows": ".shadows"}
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
    "SaddleFreeNewton",
    "Step",
    "analyze",
    "builtin",
    "compare_runs",
    "design",
    "deviance",
    "diamond_distance",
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
