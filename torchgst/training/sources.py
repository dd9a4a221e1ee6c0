"""Where a run's counts come from. A `Dataset` becomes a file, so that its run resumes like any other."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from torchgst.data.dataset import as_dataset
from torchgst.errors import InputError
from torchgst.io.counts.writing import write_dataset
from torchgst.io.stored.storage import write_file


class Source(NamedTuple):
    path: Path
    is_temporary: bool = False  # whether the run must keep a copy

    def path_for(self, run: Path) -> Path:
        """Where the run in this directory will find it later."""
        return run / self.path.name if self.is_temporary else self.path

    def keep_in(self, run: Path) -> None:
        if not self.is_temporary:
            return
        copy, content = self.path_for(run), self.path.read_bytes()
        if copy.exists() and copy.read_bytes() != content:
            raise InputError(f"{copy} holds other data, and would be replaced; choose another directory")
        write_file(copy, content)


def as_sources(data: Any, scratch: Path) -> list[Source]:
    """From paths or data sets, one or several."""
    is_several = isinstance(data, Iterable) and not isinstance(data, str)
    sources = []
    for index, each in enumerate(data if is_several else [data]):
        if isinstance(each, str | os.PathLike):
            sources.append(Source(Path(each)))
            continue
        dataset, path = as_dataset(each), scratch / (f"data-{index}.txt" if is_several else "data.txt")
        try:
            write_dataset(dataset, path)
        except InputError:  # a name is outside pyGSTi's grammar
            path = path.with_suffix(".csv")
            write_dataset(dataset, path)
        sources.append(Source(path, is_temporary=True))
    return sources
