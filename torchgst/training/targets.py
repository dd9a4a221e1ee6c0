"""Which target a run uses, and how it is read."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchgst.data.dataset import Dataset, require_narrow
from torchgst.errors import InputError, located
from torchgst.fitting.options import FitOptions
from torchgst.io.stored.chips import read_coupling, target_from_names
from torchgst.io.stored.estimates import load_estimate
from torchgst.io.stored.targets import read_target, target_beside
from torchgst.models.chip.analysis.description import refuse_unsupported
from torchgst.models.chip.fitting.setup import has_virtual_z
from torchgst.models.register.setup import levels_by_default
from torchgst.planning.local import is_chip_name
from torchgst.training.config import RunConfig
from torchgst.training.directory import TARGET


class TargetSources(NamedTuple):
    """In the order of precedence: the run's own copy, `--target`, one beside the data, and that of `--init`."""

    own_copy: Path | None
    of_earlier_run: Path | None
    data_path: Path
    data_name: str


class FoundTarget(NamedTuple):
    target: Any
    options: FitOptions
    notes: tuple[str, ...] = ()


def register_target(config: RunConfig, data: Dataset, sources: TargetSources) -> FoundTarget:
    with located(sources.data_name):
        require_narrow(data)
    source = sources.own_copy or config.target or target_beside(sources.data_path) or sources.of_earlier_run
    if source is None:
        return FoundTarget(None, config.fit)
    try:
        levels = config.fit.levels or levels_by_default(config.init, config.fit)
        return FoundTarget(read_target(source, data, levels=levels, family=config.fit.family), config.fit)
    except InputError as error:
        if config.target or config.init == "target" or config.fit.fix:
            raise
        # Nobody asked for this target and the fit can do without, but the figures will mean something else.
        return FoundTarget(None, config.fit, (f"The target that came with the data could not be used: {error}.",))


def chip_target(config: RunConfig, data: Dataset, sources: TargetSources) -> FoundTarget:
    refuse_unsupported(config.analysis())
    # The run's own target holds the graph, in case its file has changed.
    options = replace(config.fit, coupling=None if sources.own_copy else read_coupling(config.fit.coupling))
    source = sources.own_copy or config.target or _design_target(sources.data_path) or sources.of_earlier_run
    if not source or is_chip_name(str(source)):
        return FoundTarget(None, options)
    path = Path(source)
    if not path.exists():
        raise InputError(f"{source}: no such file")
    if path.is_dir() or path.suffix == ".npz":
        return FoundTarget(load_estimate(path), options)
    return FoundTarget(target_from_names(path, data, options.coupling, has_virtual_z(options)), options)


def _design_target(data_path: Path) -> Path | None:
    """That of the design whose template was filled in."""
    directory = data_path if data_path.is_dir() else data_path.parent
    is_template = data_path.is_dir() or data_path.name.partition(".")[0] == "counts"
    if is_template and (directory / "design.json").exists() and (directory / TARGET).exists():
        return directory / TARGET
    return None
