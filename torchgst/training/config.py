"""The options of a run: those of the fit, plus where its input comes from and what it reports."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from torchgst.analysis.gauge.group import DEFAULT_WEIGHTS
from torchgst.analysis.summary import check_analysis_options
from torchgst.errors import InputError, located
from torchgst.fitting.options import FitOptions
from torchgst.io.stored.storage import read_mapping
from torchgst.model.standard import BUILTIN_NAMES

# These change how a run is carried out or reported, not its estimate, so a resumed run may change them.
_ADJUSTABLE = (
    "device",
    "memory",
    "report",
    "bootstrap",
    "parametric",
    "gauge_weights",
    "checkpoint_seconds",
    "encoding",
)
_KEYWORDS = {"target": BUILTIN_NAMES, "init": ("target", "random")}


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    target: str | None = None
    init: str = "target"
    dataset: str | None = None
    bit_order: str = "pygsti"
    encoding: str | None = None
    bootstrap: int = 0
    parametric: bool = True
    gauge_weights: tuple[float, float, float] = DEFAULT_WEIGHTS
    report: bool = True
    checkpoint_seconds: float = 5.0
    fit: FitOptions = field(default_factory=FitOptions)

    @classmethod
    def from_flat(cls, options: dict[str, Any]) -> RunConfig:
        own = {f.name: options[f.name] for f in fields(cls) if f.name in options and f.name != "fit"}
        config = cls(**own, fit=FitOptions.from_keywords({k: v for k, v in options.items() if k not in own}))
        kinds: dict[str, Any] = dict.fromkeys(("target", "dataset", "encoding"), str | None)
        kinds |= {"init": str, "bit_order": str, "parametric": bool, "report": bool, "checkpoint_seconds": int | float}
        for name, kind in kinds.items():
            if not isinstance(getattr(config, name), kind):
                raise InputError(f"{name}: expected {getattr(kind, '__name__', kind)}, got {getattr(config, name)!r}")
        check_analysis_options(config.bootstrap, config.gauge_weights)
        return config

    def flat(self) -> dict[str, Any]:
        options = asdict(self)
        options |= options.pop("fit")
        return {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}


def with_absolute_paths(options: dict[str, Any], base: Path) -> dict[str, Any]:
    paths = {name: options.get(name) for name, keywords in _KEYWORDS.items() if options.get(name) not in keywords}
    return options | {
        name: str((base / path).resolve()) for name, path in paths.items() if isinstance(path, str | Path)
    }


def read_config(path: Path) -> dict[str, Any]:
    """The options in a TOML or JSON file. Paths in it are relative to the file."""
    options = {key.replace("-", "_"): value for key, value in read_mapping(path).items() if key != "format_version"}
    with located(path):
        RunConfig.from_flat(options)
    return with_absolute_paths(options, path.parent)


def resumed_config(stored: dict[str, Any], given: dict[str, Any]) -> RunConfig:
    before, config = RunConfig.from_flat(stored).flat(), RunConfig.from_flat(stored | given)
    for name, value in config.flat().items():
        if value != before[name] and name not in _ADJUSTABLE:
            raise InputError(f"the run was started with {name} = {before[name]}, so it cannot resume with {value}")
    return config
