"""A run of the local model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgst.analysis.local.analyst import refuse_unsupported
from torchgst.errors import InputError, located
from torchgst.fitting.local.driver import run_local_fit
from torchgst.fitting.local.setup import LocalSetup
from torchgst.fitting.result import FitResult
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.session import Callback
from torchgst.io.stored.chips import read_coupling, target_from_names
from torchgst.io.stored.estimates import load_estimate
from torchgst.model.dataset import Dataset
from torchgst.planning.local import is_chip_name
from torchgst.training.directory import TARGET
from torchgst.training.run import Run


class ChipRun(Run):
    def prepared(self, data: Dataset, init: Any) -> Any:
        config, first = self.config, self.request.data_paths[0]
        refuse_unsupported(config.analysis(), config.fit)
        own = self.own_copy(TARGET)
        # The run's own target holds the graph, in case its file has changed.
        options = replace(config.fit, coupling=None if own else read_coupling(config.fit.coupling))
        source = own or config.target or _design_target(first)
        target: Any = None
        if source and not is_chip_name(str(source)):
            if not (path := Path(source)).exists():
                raise InputError(f"{source}: no such file")
            is_saved = path.is_dir() or path.suffix == ".npz"
            target = load_estimate(path) if is_saved else target_from_names(path, data, options.coupling)
        with located(self.data_name):
            return LocalSetup.checked(data, target, init, options)

    def fitted(self, callbacks: Sequence[Callback], group: Group) -> FitResult:
        return run_local_fit(self.setup, callbacks, self.progress, group)


def _design_target(data_path: Path) -> Path | None:
    """That of the design whose template was filled in."""
    directory = data_path if data_path.is_dir() else data_path.parent
    is_template = data_path.is_dir() or data_path.name.partition(".")[0] == "counts"
    return (
        directory / TARGET
        if is_template and (directory / "design.json").exists() and (directory / TARGET).exists()
        else None
    )
