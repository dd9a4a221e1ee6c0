"""The options of a run: those of the fit, plus where its input comes from and what it reports."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from torchgst.analysis.options import DEFAULT_WEIGHTS, AnalysisOptions
from torchgst.analysis.sections.section import plain
from torchgst.errors import InputError, located
from torchgst.fitting.options import FitOptions
from torchgst.io.counts.options import ReadOptions
from torchgst.io.stored import storage
from torchgst.models.register.builtins import BUILTIN_NAMES
from torchgst.planning.local import is_chip_name

# These change how a run is carried out or reported, not its estimate, so a resumed run may change them.
_ADJUSTABLE = (
    "device",
    "memory",
    "report",
    "bootstrap",
    "diagnose",
    "parametric",
    "gauge_weights",
    "checkpoint_seconds",
    "encoding",
)
# Options that are a path, unless they are one of these words.
_KEYWORDS = {"target": BUILTIN_NAMES, "init": ("target", "random"), "coupling": ("line",)}
_TYPES: dict[str, Any] = {
    "target": str | None,
    "init": str,
    "parametric": bool,
    "report": bool,
    "checkpoint_seconds": int | float,
}


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """In flags, files and `run.json`, all options stand side by side: that is the flat form."""

    target: str | None = None
    init: str = "target"
    bootstrap: int = 0
    parametric: bool = True
    gauge_weights: tuple[float, float, float] = DEFAULT_WEIGHTS
    report: bool = True
    checkpoint_seconds: float = 5.0
    reading: ReadOptions = field(default_factory=ReadOptions)
    fit: FitOptions = field(default_factory=FitOptions)

    def __post_init__(self) -> None:
        for name, kind in _TYPES.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name}: expected {getattr(kind, '__name__', kind)}, got {getattr(self, name)!r}")
        self.analysis()

    def analysis(self) -> AnalysisOptions:
        return AnalysisOptions.checked(self.bootstrap, self.parametric, self.gauge_weights)

    @classmethod
    def from_flat(cls, options: dict[str, Any]) -> RunConfig:
        remaining = dict(options)

        def taken(kind: type) -> dict[str, Any]:
            names = [member.name for member in fields(kind) if member.name not in ("reading", "fit")]
            return {name: remaining.pop(name) for name in names if name in remaining}

        return cls(**taken(cls), reading=ReadOptions(**taken(ReadOptions)), fit=FitOptions.from_keywords(remaining))

    def flat(self) -> dict[str, Any]:
        options = asdict(self)
        options |= options.pop("reading") | options.pop("fit")
        return plain(options)


def with_absolute_paths(options: dict[str, Any], base: Path) -> dict[str, Any]:
    """So that a run can be resumed from another directory."""
    resolved = dict(options)
    for name, keywords in _KEYWORDS.items():
        value = options.get(name)
        if (
            isinstance(value, str | Path)
            and value not in keywords
            and not (name == "target" and is_chip_name(str(value)))
        ):
            resolved[name] = str((base / value).resolve())
    if isinstance(model := options.get("model"), str) and ".py:" in model:
        file, _, name = model.rpartition(":")
        resolved["model"] = f"{(base / file).resolve()}:{name}"
    return resolved


def read_config(path: Path) -> dict[str, Any]:
    """The options in a TOML or JSON file. Paths in it are relative to the file."""
    content = storage.read_mapping(path, storage.OPTIONS)
    options = {key.replace("-", "_"): value for key, value in content.items() if key != "format_version"}
    with located(path):
        RunConfig.from_flat(options)
    return with_absolute_paths(options, path.parent)


def resumed_config(stored: dict[str, Any], given: dict[str, Any]) -> RunConfig:
    before = RunConfig.from_flat(stored).flat()
    config = RunConfig.from_flat(stored | given)
    for name, value in config.flat().items():
        if value != before[name] and name not in _ADJUSTABLE:
            raise InputError(f"the run was started with {name} = {before[name]}, so it cannot resume with {value}")
    return config
