"""The files of a run directory, and the rule that torchgst replaces only what it wrote itself."""

from __future__ import annotations

import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchgst.analysis.sections.corrections import Corrections
from torchgst.api import Analysis
from torchgst.errors import InputError
from torchgst.io.stored import checkpoints, storage
from torchgst.io.stored.estimates import ESTIMATE_FILE, save_estimate
from torchgst.reporting import plots
from torchgst.reporting.pictures import CREATOR, Rendered, render_plots
from torchgst.reporting.report import SIGNATURE, page

RUN, SUMMARY, REPORT, TARGET, START = "run.json", "summary.json", "report.html", "target.npz", "start.npz"
CORRECTIONS = "corrections.json"
FIGURES = "figures"
_FIGURE_FORMATS = ("svg", "pdf")
_RESULTS = (ESTIMATE_FILE, SUMMARY, TARGET, START, CORRECTIONS)
_CHECKPOINTS = (checkpoints.CURRENT, checkpoints.PREVIOUS, checkpoints.DAMAGED)
# What every release has written into each kind of file.
_SIGNATURES = {".json": '"format_version"', ".html": SIGNATURE, ".svg": f">{CREATOR}<", ".pdf": f"/Creator ({CREATOR})"}


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path

    def _report_files(self) -> Iterator[Path]:
        yield self.path / REPORT
        for name in plots.__all__:
            yield from (self.path / FIGURES / f"{name}.{kind}" for kind in _FIGURE_FORMATS)

    def stored_run(self, *, resume: bool) -> dict[str, Any] | None:
        """The content of `run.json` if there is a run to resume. Refuses a directory that a run must not write to."""
        path = self.path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; --out needs a directory")
        if not (path / RUN).exists():
            files = [*(path / name for name in (*_RESULTS, *_CHECKPOINTS)), *self._report_files()]
            if taken := next(filter(Path.exists, files), None):
                raise InputError(f"{path} already holds {taken.relative_to(path)}; choose another --out")
            return None
        if not resume:
            raise InputError(f"{path} already holds a run; choose another --out, or continue it with --resume")
        stored = storage.read_mapping(path / RUN, storage.RUN)
        kinds: dict[str, Any] = {"options": dict, "data": str | list, "data_sha256": str}
        if not all(isinstance(stored.get(key), kind) for key, kind in kinds.items()):
            raise InputError(f"{path / RUN}: the file is damaged, or is not torchgst's")
        require_ours([*(path / name for name in _RESULTS), *self._report_files()])
        return stored

    def read_summary(self) -> dict[str, Any]:
        if not (self.path / SUMMARY).is_file():
            raise InputError(f"{self.path} holds no finished run: {SUMMARY} is missing")
        return storage.read_mapping(self.path / SUMMARY, storage.SUMMARY)

    def write_results(self, analysis: Analysis) -> None:
        """The old report goes first, so that it never stands beside figures that it does not show."""
        require_ours([self.path / ESTIMATE_FILE, self.path / SUMMARY, self.path / CORRECTIONS])
        self._remove_report()
        save_estimate(analysis.model, self.path / ESTIMATE_FILE, overwrite=True)
        storage.write_json(self.path / SUMMARY, storage.SUMMARY, analysis.summary)
        (self.path / CORRECTIONS).unlink(missing_ok=True)
        if corrections := Corrections.from_json(analysis.summary):
            storage.write_json(self.path / CORRECTIONS, storage.CORRECTIONS, corrections.settings())

    def _remove_report(self) -> None:
        require_ours(self._report_files())
        for file in filter(Path.exists, self._report_files()):
            file.unlink()
        with suppress(OSError):  # it may hold files of the user's
            (self.path / FIGURES).rmdir()

    def write_report(self, analysis: Analysis, *, with_png: bool = False) -> Mapping[str, Rendered]:
        """The page, and each of its plots as files for papers."""
        pictures = render_plots(analysis, [*_FIGURE_FORMATS, "png"] if with_png else _FIGURE_FORMATS)
        content = page(analysis.sections, pictures)
        self._remove_report()
        for name, picture in pictures.items():
            for kind in _FIGURE_FORMATS:
                storage.write_file(self.path / FIGURES / f"{name}.{kind}", picture.files[kind])
        storage.write_file(self.path / REPORT, content)
        return pictures


def require_ours(paths: Iterable[Path]) -> None:
    """Refuse if one of these exists, and torchgst did not write it."""
    for path in paths:
        if path.exists() and not _is_ours(path):
            raise InputError(
                f"{path} was not written by torchgst, and would be replaced; move it, or choose another --out"
            )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.suffix == ".npz":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
        return False
    return _SIGNATURES[path.suffix].encode() in path.read_bytes()
