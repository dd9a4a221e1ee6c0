"""Compressive gate set tomography in PyTorch.

Names are imported on first use, so that `torchgst --help` does not wait for torch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from .analysis.design import Design, design
    from .analysis.diamond import diamond_distance
    from .analysis.distances import mean_squared_error, mean_variation_error
    from .analysis.gauge import fix_gauge
    from .analysis.summary import Analysis, analyze
    from .errors import InputError, InputWarning
    from .fitting.driver import fit
    from .fitting.losses import deviance
    from .fitting.options import FitOptions
    from .fitting.progress import Step
    from .fitting.result import FitResult
    from .geometry import ComplexStiefel
    from .io.datasets import read_dataset, write_dataset
    from .io.designs import load_design, save_design
    from .io.estimates import load_estimate, save_estimate
    from .io.targets import read_target
    from .model import noise
    from .model.circuits import Circuits, random_circuits
    from .model.dataset import Dataset
    from .model.gateset import GateSet
    from .model.noise import simulate
    from .model.standard import builtin, standard_target
    from .optim import SaddleFreeNewton
    from .reporting.report import write_report
    from .training.cluster import train
    from .training.results import compare_runs, rebuild_report

_MODULES = {
    ".errors": ("InputError", "InputWarning"),
    ".geometry": ("ComplexStiefel",),
    ".model.circuits": ("Circuits", "random_circuits"),
    ".model.dataset": ("Dataset",),
    ".model.gateset": ("GateSet",),
    ".model.noise": ("simulate",),
    ".model.standard": ("builtin", "standard_target"),
    ".optim": ("SaddleFreeNewton",),
    ".fitting.driver": ("fit",),
    ".fitting.losses": ("deviance",),
    ".fitting.options": ("FitOptions",),
    ".fitting.progress": ("Step",),
    ".fitting.result": ("FitResult",),
    ".analysis.design": ("Design", "design"),
    ".analysis.diamond": ("diamond_distance",),
    ".analysis.distances": ("mean_squared_error", "mean_variation_error"),
    ".analysis.gauge": ("fix_gauge",),
    ".analysis.summary": ("Analysis", "analyze"),
    ".io.datasets": ("read_dataset", "write_dataset"),
    ".io.designs": ("load_design", "save_design"),
    ".io.estimates": ("load_estimate", "save_estimate"),
    ".io.targets": ("read_target",),
    ".reporting.report": ("write_report",),
    ".training.cluster": ("train",),
    ".training.results": ("compare_runs", "rebuild_report"),
}
__all__ = [
    "Analysis",
    "Circuits",
    "ComplexStiefel",
    "Dataset",
    "Design",
    "FitOptions",
    "FitResult",
    "GateSet",
    "InputError",
    "InputWarning",
    "SaddleFreeNewton",
    "Step",
    "analyze",
    "builtin",
    "compare_runs",
    "design",
    "deviance",
    "diamond_distance",
    "fit",
    "fix_gauge",
    "load_design",
    "load_estimate",
    "mean_squared_error",
    "mean_variation_error",
    "noise",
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
    if name in ("noise", "shadows"):
        return importlib.import_module(".model.noise" if name == "noise" else ".shadows", __name__)
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
